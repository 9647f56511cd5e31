"""Pseudo-spectra with pure B modes (Smith 2006), from our own transforms or from NaMaster's."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import installed_version
from stripeless.spectra.bands import Bands
from stripeless.spectra.cap import Cap, cross_spectrum
from stripeless.spectra.master import Master
from stripeless.spectra.window import Window

#: How closely the engines must agree, by the measure of `compare_engines`.
LIMITS = {"pseudo": 1e-6, "decoupled": 1e-3}


class Engine(ABC):
    """Takes Q and U on a window's pixels, and no others, to pseudo-bandpowers."""

    def __init__(self, window: Window, bands: Bands, purify: bool = True, threads: int = 1) -> None:
        self.window, self.bands = window, bands.within(window.nside)
        self.purify, self.threads = purify, threads
        # Sharper derivatives leak less E into B, until HEALPix sums fail beyond 2 nside.
        self.window_lmax = min(2 * int(window.nside), max(2048, self.bands.lmax))
        if not purify:
            # No derivatives are taken, and a hard edge couples the last band to the first.
            self.window_lmax = max(self.window_lmax, self.bands.lmax)

    @abstractmethod
    def alm(self, qu: np.ndarray) -> np.ndarray:
        """Pseudo-E and B of `qu[pixel, 2]`, as [2, m, l] in a frame of the engine's choice.

        It is linear, so that sums of maps need no new transform.
        """

    @abstractmethod
    def _coupling(self) -> np.ndarray: ...

    @cached_property
    def coupling(self) -> np.ndarray:
        """The mean pseudo-bandpower that a unit C_l gives: [spectrum, band, spectrum, l]."""
        return self._coupling()

    def power(self, first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
        """Pseudo-bandpowers [spectrum, carried band] of one `alm`, or the cross power of two."""
        return self.bands.average(pseudo_cl(first, second))

    def pseudo(self, qu: np.ndarray) -> np.ndarray:
        """Pseudo-bandpowers [..., spectrum, carried band] of the maps `qu[..., pixel, 2]`."""
        powers = [self.power(self.alm(qu[index])) for index in np.ndindex(qu.shape[:-2])]
        return np.reshape(powers, (*qu.shape[:-2], 3, len(self.bands.edges) - 1))


def pseudo_cl(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """EE, BB and EB at each multipole. The cross power is symmetric in its two arguments."""
    other = first if second is None else second
    eb = cross_spectrum(first[0], other[1])
    if second is not None:
        eb = (eb + cross_spectrum(first[1], other[0])) / 2
    return np.array([cross_spectrum(first[0], other[0]), cross_spectrum(first[1], other[1]), eb])


def _ladder(lmax: int, spin: int) -> np.ndarray:
    """sqrt((l + spin)! / (l - spin)!): the factor that `spin` derivatives bring."""
    ell = np.arange(lmax + 1.0)
    return np.sqrt(np.prod([ell + step for step in range(1 - spin, spin + 1)], axis=0))


class FastEngine(Engine):
    """Works on the window's own cap of the sphere, and needs only wheels."""

    def __init__(self, window: Window, bands: Bands, purify: bool = True, threads: int = 1) -> None:
        super().__init__(window, bands, purify, threads)
        self._cap = cap = Cap(int(window.nside), window.pixels, threads)
        alm = cap.analyse(window.weights.astype(complex), 0, self.window_lmax)
        self._window_cl = cross_spectrum(alm, alm)
        self._weights = window.weights * cap.spin2_phase
        # Pure B adds the map times the window's first and second derivatives, fields of spin 1
        # and 0. The curl of a field is the gradient of -i times it.
        self._counterterms = []
        for order, factor in ((1, -2), (2, 1)) if purify else ():
            derivative = cap.synthesise(alm * _ladder(self.window_lmax, order), order)
            ladder = _ladder(self.bands.lmax, 2 - order) * factor
            scale = ladder / np.maximum(_ladder(self.bands.lmax, 2), 1)
            scale[:2] = 0
            self._counterterms.append((2 - order, -1j * derivative.conj() * cap.spin2_phase, scale))

    def alm(self, qu: np.ndarray) -> np.ndarray:
        field = np.ascontiguousarray(qu, float).view(complex)[:, 0]
        alm = self._cap.analyse(field * self._weights, 2, self.bands.lmax, both=True)
        for spin, weights, scale in self._counterterms:
            term = self._cap.analyse(field * weights, spin, self.bands.lmax)
            term *= scale
            alm[1] += term
        return alm

    def _coupling(self) -> np.ndarray:
        from stripeless.spectra.coupling import coupling_matrix

        return coupling_matrix(self._window_cl, self.bands, self.purify)


class PymasterEngine(Engine):
    """NaMaster on the full sky, with plain sums over pixels (`n_iter=0`)."""

    def alm(self, qu: np.ndarray) -> np.ndarray:
        # To purify, NaMaster needs one band limit for the map and the window.
        lmax, size = max(self.bands.lmax, self.window_lmax), self.bands.lmax + 1
        packed = self._field(self._full_sky(qu.T), lmax).get_alms()
        m, ell = np.triu_indices(size)
        alm = np.zeros((2, size, size), complex)
        alm[:, m, ell] = packed[:, m * (2 * lmax + 1 - m) // 2 + ell]
        return alm

    def _coupling(self) -> np.ndarray:
        import pymaster

        field = self._field(None, self.bands.lmax)
        edges, size = np.array(self.bands.edges), self.bands.lmax + 1
        bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:])
        matrix = pymaster.NmtWorkspace.from_fields(field, field, bins).get_coupling_matrix()
        # NaMaster's order is EE, EB, BE, BB, and a map's own EB and BE are equal.
        matrix = self.bands.average(matrix.reshape(size, 4, size, 4).transpose(1, 3, 2, 0))
        matrix[:, 1] += matrix[:, 2]
        return matrix[[0, 3, 1]][:, [0, 3, 1]].transpose(0, 3, 1, 2)

    def _field(self, maps: np.ndarray | None, lmax: int) -> Any:
        import healpy
        import pymaster

        lmax_mask = max(lmax, self.window_lmax)
        keep = np.arange(lmax_mask + 1) <= self.window_lmax

        class Field(pymaster.NmtField):
            def get_mask_alms(self) -> np.ndarray:
                return healpy.almxfl(super().get_mask_alms(), keep)

        limits = {"lmax": lmax, "lmax_mask": lmax_mask, "n_iter": 0, "n_iter_mask": 0}
        mask = self._full_sky(self.window.weights)
        return Field(mask, maps, spin=2, purify_b=self.purify, lite=True, **limits)

    def _full_sky(self, values: np.ndarray) -> np.ndarray:
        import healpy

        nside = int(self.window.nside)
        full = np.zeros((*values.shape[:-1], 12 * nside**2))
        full[..., healpy.nest2ring(nside, self.window.pixels)] = values
        return full


ENGINES: dict[str, type[Engine]] = {"fast": FastEngine, "pymaster": PymasterEngine}


def make_engine(
    window: Window, bands: Bands, name: str = "fast", threads: int = 1, purify: bool = True
) -> Engine:
    if name not in ENGINES:
        raise StripelessError(f"unknown spectrum engine {name!r}: use {' or '.join(ENGINES)}")
    if name == "pymaster" and not installed_version("pymaster"):
        raise StripelessError("pymaster is not installed: install it, or use the fast engine")
    return ENGINES[name](window, bands, purify, threads)


def compare_engines(
    window: Window, bands: Bands, qu: np.ndarray, purify: bool = True
) -> dict[str, float]:
    """The engines' largest relative difference on one map, before and after decoupling.

    Pseudo-spectra are compared at every multipole, and bandpowers in every reported band.
    """
    results = []
    for name in ENGINES:
        engine = make_engine(window, bands, name, purify=purify)
        cl = pseudo_cl(engine.alm(qu))
        decoupled = Master(engine.coupling, bands).decouple(engine.bands.average(cl))
        results.append({"pseudo": cl[:, 2:], "decoupled": decoupled})
    return {key: _largest_difference(*(result[key] for result in results)) for key in LIMITS}


def _largest_difference(ours: np.ndarray, reference: np.ndarray) -> float:
    """EB passes through zero, so it is measured against sqrt(EE BB)."""
    ee, bb, _ = np.abs(reference)
    return float(np.max(np.abs(ours - reference) / [ee, bb, np.sqrt(ee * bb)]))
