"""The one pseudo-C_l estimator: a window, bands, an engine's transforms, and MASTER."""

from functools import cached_property

import numpy as np

from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import Engine, make_engine
from stripeless.spectra.master import Master
from stripeless.spectra.window import Window

# The last multipole that is solved for, unless the bands go further. Simulated skies end near
# the first. A user's map may hold power anywhere, but past the second a large mask needs over 5 GB.
SIMULATED_REACH, MAP_REACH = 1524, 3071


class Estimator:
    """From maps to bandpowers, for the commands and the workflow alike.

    The band below the first reported one is cut up as far as the window allows, so that less
    large-scale power spills into the reported bands. Bands are solved up to `reach` however few
    are reported, so that none depends on where the list stops.
    """

    def __init__(
        self,
        window: Window,
        bands: Bands,
        beam_arcmin: float = 0.0,
        *,
        engine: str = "fast",
        purify: bool = True,
        threads: int = 1,
        reach: int = SIMULATED_REACH,
    ) -> None:
        bands = bands.carried_to(min(reach, 3 * window.nside - 1))
        self.bands = bands.within(window.nside).finer_below(window.ell_resolution)
        self.window, self._beam_arcmin = window, beam_arcmin
        self._engine_choices = engine, threads, purify

    @cached_property
    def engine(self) -> Engine:
        return make_engine(self.window, self.bands, *self._engine_choices)

    def master(self, coupling: np.ndarray | None = None) -> Master:
        """What decouples the engine's pseudo-bandpowers. A stored `coupling` spares the engine."""
        coupling = self.engine.coupling if coupling is None else coupling
        return Master(coupling, self.bands, self._beam_arcmin)

    def bandpowers(self, maps: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """C_l as [..., spectrum, reported band], of `maps[..., pixel, stokes]` in the window.

        With `others`, of the same shape, they are the symmetrised cross-spectra.
        """
        return self.master().decouple(self.engine.pseudo(maps, others))
