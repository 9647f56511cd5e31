"""The fast engine against pymaster, on a coarse copy of the run's window.

At full resolution pymaster's coupling matrix alone would take a minute or more.
"""

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import log
from stripeless.io.tables import write_csv
from stripeless.pipeline.task import Arrays, Task
from stripeless.simulate.sky import draw_sky
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import LIMITS, compare_engines
from stripeless.spectra.window import Window

_COLUMNS = ("quantity", "difference", "limit", "pymaster_version", "nside")
_QUANTITIES = {"pseudo": "pseudo_spectra", "decoupled": "bandpowers"}
_NSIDE = 128
_FEWEST_PIXELS = 200


def engine_check(task: Task) -> None:
    """With no pymaster the table has no rows, so that no earlier run's result stays."""
    version, rows = task.settings["pymaster_version"], []
    if version is not None:
        window = _coarse(task.read(task.settings["window"]))
        for name, difference in _differences(task, window).items():
            rows.append((_QUANTITIES[name], difference, LIMITS[name], version, window.nside))
            if not difference <= LIMITS[name]:
                log.warning("the engines' %s differ by %.1e", _QUANTITIES[name], difference)
    write_csv(task.outputs[0], [dict(zip(_COLUMNS, row, strict=True)) for row in rows], _COLUMNS)


def _coarse(saved: Arrays) -> Window:
    nside, pixels, weights = int(saved["nside"]), saved["pixels"], saved["weights"]
    while nside > _NSIDE and len(pixels) > 4 * _FEWEST_PIXELS:
        pixels, parent = np.unique(pixels // 4, return_inverse=True)
        nside, weights = nside // 2, np.bincount(parent, weights) / 4
    return Window(nside, pixels, weights)


def _differences(task: Task, window: Window) -> dict[str, float]:
    nside = window.nside
    cl = task.array(task.settings["theory"], "cl")[:, : 3 * nside]
    sky = draw_sky(cl, Draw(task.settings["seed"], "engine_check", 0), nside, window.pixels, 0.0)
    bands = Bands.regular(nside // 2, 2 * nside, nside // 2)
    return compare_engines(window, bands, sky.values[:, 1:])
