"""The pseudo-C_l estimator, which joins a window, bands, an engine's transforms and MASTER."""

from functools import cached_property

import numpy as np

from stripeless.spectra.bands import Bands
from stripeless.spectra.dipole import coupling_without_dipole
from stripeless.spectra.engines import Engine, make_engine
from stripeless.spectra.master import Master
from stripeless.spectra.window import Window

# The last multipole that is solved for, unless the reported bands go further.
SIMULATED_REACH = 1524  # simulated skies have no power much beyond this
MAP_REACH = 3071  # a user's map may have power at any l, but more needs over 5 GB for a large mask


class Estimator:
    """Takes maps to bandpowers. The commands and the workflow both use it.

    The lowest unreported band is subdivided as far as the window allows, so that less large-scale
    power spills into the reported bands. Bands are solved up to l = `reach` however few are
    reported, so that no bandpower depends on where the list stops.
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
        self.bands = bands.within(window.nside).finer_below(window.ell_resolution, purify)
        self.window, self._beam_arcmin = window, beam_arcmin
        self._engine_choices = engine, threads, purify

    @cached_property
    def engine(self) -> Engine:
        return make_engine(self.window, self.bands, *self._engine_choices)

    def master(self, coupling: np.ndarray | None = None) -> Master:
        """The `Master` that decouples the engine's pseudo-bandpowers.

        Passing a stored `coupling` matrix avoids building the engine.
        """
        if coupling is None:
            return self._own_master
        return Master(coupling, self.bands, self._beam_arcmin, self._without_dipole)

    @cached_property
    def _own_master(self) -> Master:
        return self.master(self.engine.coupling)

    def _without_dipole(self, block: np.ndarray, spin: int) -> np.ndarray:
        return coupling_without_dipole(block, self.window, self.bands, spin)

    def bandpowers(self, maps: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """The C_l of `maps[..., pixel, stokes]`, as [..., spectrum, reported band].

        The maps are on the window's pixels. With `others`, of the same shape, the result is their
        symmetrised cross-spectra.
        """
        return self.master().decouple(self.engine.pseudo(maps, others))
