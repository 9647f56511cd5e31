"""A check of our fast pure-B engine against NaMaster (pymaster), on a coarse copy of the window.

At full resolution, pymaster's coupling matrix alone would take a minute or more.
"""

import pandas as pd

from stripeless._kernels.random import Draw
from stripeless._runtime.machine import installed_version
from stripeless._runtime.progress import log
from stripeless.analysis.products import FiducialSpectra
from stripeless.simulate.sky import draw_sky
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import LIMITS, compare_engines
from stripeless.spectra.window import Window

_COLUMNS = ["quantity", "difference", "limit", "pymaster_version", "nside"]
_QUANTITIES = {"pseudo": "pseudo_spectra", "decoupled": "bandpowers"}
_NSIDE = 128
_FEWEST_PIXELS = 200


def engine_check(window: Window, theory: FiducialSpectra, seed: int) -> pd.DataFrame:
    """The engines' relative differences on one sky. Without pymaster there are no rows."""
    version, rows = installed_version("pymaster"), []
    if version is not None:
        window = _coarse(window)
        nside, draw = window.nside, Draw(seed, "engine_check", 0)
        sky = draw_sky(theory.cl[:, : 3 * nside], draw, nside, window.pixels, 0.0)
        bands = Bands.regular(nside // 2, 2 * nside, nside // 2)
        for name, difference in compare_engines(window, bands, sky.values[:, 1:]).items():
            rows.append((_QUANTITIES[name], difference, LIMITS[name], version, nside))
            if not difference <= LIMITS[name]:
                log.warning(
                    f"the fast engine's {_QUANTITIES[name]} differ from pymaster's by "
                    f"{difference:.1e}, above the limit of {LIMITS[name]:g}: to use pymaster's, "
                    "set spectra.engine to pymaster"
                )
    return pd.DataFrame(rows, columns=_COLUMNS)


def _coarse(window: Window) -> Window:
    while window.nside > _NSIDE and len(window.pixels) > 4 * _FEWEST_PIXELS:
        window = window.coarser(window.nside // 2)
    return window
