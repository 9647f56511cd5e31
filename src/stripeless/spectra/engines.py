"""Pseudo-spectra with pure B modes (Smith 2006), from our own transforms or from NaMaster's."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import installed_version
from stripeless.spectra.bands import Bands
from stripeless.spectra.cap import cross_spectrum
from stripeless.spectra.dipole import Dipole, noise_in_dipole
from stripeless.spectra.master import BB, BLOCKS, EB, EE, HELD, TE, TT, Master
from stripeless.spectra.sphere import ITERATIONS, needs_iterations, transforms
from stripeless.spectra.window import Window

#: The order of the spectra. Q and U give the first three, I alone gives TT, and IQU gives all five.
SPECTRA = ("EE", "BB", "EB", "TT", "TE")
#: The two fields of each spectrum, as rows of `Engine.alm`.
_FIELDS = {EE: (0, 0), BB: (1, 1), EB: (0, 1), TT: (-1, -1), TE: (-1, 0)}
_SPECTRA_OF_COLUMNS = {1: HELD[1], 2: HELD[3], 3: HELD[5]}
#: How closely the engines must agree, by the measure of `compare_engines`.
LIMITS = {"pseudo": 1e-6, "decoupled": 1e-3}


class Engine(ABC):
    """Computes the pseudo-bandpowers of maps that are given on a window's pixels.

    A map is `[pixel, stokes]`. Its columns are Q and U, or I, Q and U, or I alone. With `iterate`,
    the transforms are iterated if the window needs it.
    """

    def __init__(
        self,
        window: Window,
        bands: Bands,
        purify: bool = True,
        threads: int = 1,
        iterate: bool = True,
    ) -> None:
        self.window, self.bands = window, bands.within(window.nside)
        self.purify, self.threads, self.iterate = purify, threads, iterate
        # The higher the band limit of the window's derivatives, the less E leaks into B. But sums
        # over HEALPix pixels are inaccurate beyond 2 nside.
        self.window_lmax = min(2 * int(window.nside), max(2048, self.bands.lmax))
        if not purify:
            # No derivatives are taken, and a hard edge couples the last band to the first.
            self.window_lmax = max(self.window_lmax, self.bands.lmax)
        self._prepare()

    def alm(self, sky: np.ndarray) -> np.ndarray:
        """The map's pseudo-a_lm, as [field, m, l] in the engine's own frame.

        The fields are E and B if the map has Q and U, then T if it has I, less its monopole and
        dipole. The transform is linear, so a sum of maps needs no new one.
        """
        if sky.shape[1] == 2:
            return self._polarisation(sky)
        t = self._temperature(self._dipole.removed_from(sky[:, 0].astype(float)))
        return t if sky.shape[1] == 1 else np.concatenate([self._polarisation(sky[:, 1:]), t])

    @cached_property
    def _dipole(self) -> Dipole:
        return Dipole(self.window)

    @abstractmethod
    def _prepare(self) -> None: ...

    @abstractmethod
    def _polarisation(self, qu: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _temperature(self, intensity: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _coupling(self) -> np.ndarray: ...

    @cached_property
    def coupling(self) -> np.ndarray:
        """The binned coupling matrix P M, as [block of `master.BLOCKS`, carried band, l]."""
        return self._coupling()

    def power(self, first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
        """Pseudo-bandpowers [spectrum, carried band] of one `alm`, or the cross power of two."""
        return self.bands.average(pseudo_cl(first, second))

    def pseudo(self, maps: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Pseudo-bandpowers [..., spectrum, carried band] of `maps[..., pixel, stokes]`.

        With `others`, of the same shape, they are the symmetrised cross-spectra.
        """
        if others is not None and others.shape != maps.shape:
            raise ValueError(f"maps of shapes {maps.shape} and {others.shape} cannot be crossed")
        powers = [
            self.power(self.alm(maps[index]), None if others is None else self.alm(others[index]))
            for index in np.ndindex(maps.shape[:-2])
        ]
        count = len(_SPECTRA_OF_COLUMNS[maps.shape[-1]])
        return np.reshape(powers, (*maps.shape[:-2], count, len(self.bands.edges) - 1))


def pseudo_cl(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """Pseudo-C_l [spectrum, l] of one `Engine.alm`, or the symmetrised cross-spectra of two."""

    def spectrum(a: int, b: int) -> np.ndarray:
        cl = cross_spectrum(first[a], (first if second is None else second)[b])
        return cl if second is None or a == b else (cl + cross_spectrum(first[b], second[a])) / 2

    return np.array([spectrum(*_FIELDS[index]) for index in _SPECTRA_OF_COLUMNS[len(first)]])


def _ladder(lmax: int, spin: int) -> np.ndarray:
    """sqrt((l + spin)! / (l - spin)!): the factor that `spin` derivatives bring."""
    ell = np.arange(lmax + 1.0)
    return np.sqrt(np.prod([ell + step for step in range(1 - spin, spin + 1)], axis=0))


class FastEngine(Engine):
    """Our own transforms, which cover no more sky than they must and do not need NaMaster."""

    def _prepare(self) -> None:
        window = self.window
        self.sums = sums = transforms(int(window.nside), window.pixels, self.threads, self.iterate)
        alm = sums.analyse(window.weights.astype(complex), 0, self.window_lmax)
        self._window_cl = cross_spectrum(alm, alm)
        self._weights = window.weights * sums.spin2_phase
        # Pure B adds two counterterms: the map times the window's first derivative, a product of
        # spin 1, and times its second derivative, a product of spin 0. The curl coefficients of a
        # field are the gradient coefficients of -i times that field.
        self._counterterms = []
        for order, factor in ((1, -2), (2, 1)) if self.purify else ():
            derivative = sums.synthesise(alm * _ladder(self.window_lmax, order), order)
            ladder = _ladder(self.bands.lmax, 2 - order) * factor
            scale = ladder / np.maximum(_ladder(self.bands.lmax, 2), 1)
            scale[:2] = 0
            weights = -1j * derivative.conj() * sums.spin2_phase
            self._counterterms.append((2 - order, weights, scale))

    def white_noise(self, covariance: np.ndarray) -> np.ndarray:
        """The mean pseudo-bandpowers of noise with `covariance[pixel, stokes, stokes]`.

        Harmonics of different spins are uncorrelated at one point, so each term adds its own power,
        and EB and TE have none.
        """
        stokes, lmax, squares = covariance.shape[1], self.bands.lmax, self.window.weights**2
        cl, per_pixel = np.zeros((5, lmax + 1)), self.sums.pixel_area**2 / (4 * np.pi)
        if stokes != 2:
            cl[TT] = per_pixel * squares @ covariance[:, 0, 0]
            cl[TT] -= noise_in_dipole(self.sums, self.window, covariance[:, 0, 0], lmax)
        if stokes != 1:
            qq, qu, uu = covariance[:, -2, -2], covariance[:, -2, -1], covariance[:, -1, -1]
            cl[[EE, BB]] = per_pixel * squares @ (qq + uu) / 2
            for spin, weights, scale in self._counterterms:
                variance = np.abs(weights) ** 2 @ (qq + uu) / 2
                if spin == 0:  # only the real part of this product is transformed
                    variance += (weights**2 @ ((qq - uu) / 2 + 1j * qu)).real
                cl[BB] += per_pixel * variance * scale**2
        return self.bands.average(cl[list(_SPECTRA_OF_COLUMNS[stokes])])

    def _temperature(self, intensity: np.ndarray) -> np.ndarray:
        field = (intensity * self.window.weights).astype(complex)
        return self.sums.analyse(field, 0, self.bands.lmax)[None]

    def _polarisation(self, qu: np.ndarray) -> np.ndarray:
        field = np.ascontiguousarray(qu, float).view(complex)[:, 0]
        alm = self.sums.analyse(field * self._weights, 2, self.bands.lmax, both=True)
        for spin, weights, scale in self._counterterms:
            term = self.sums.analyse(field * weights, spin, self.bands.lmax)
            term *= scale
            alm[1] += term
        return alm

    def _coupling(self) -> np.ndarray:
        from stripeless.spectra.coupling import coupling_matrix

        return coupling_matrix(self._window_cl, self.bands, self.purify)


class PymasterEngine(Engine):
    """NaMaster on the full sky, with plain sums over pixels (`n_iter=0`) where those suffice."""

    def _prepare(self) -> None:
        import healpy

        needed = self.iterate and needs_iterations(int(self.window.nside), self.window.pixels)
        self._iterations, self._mask = ITERATIONS * needed, self._full_sky(self.window.weights)
        self._mask_alm = healpy.map2alm(self._mask, self.window_lmax, iter=self._iterations)

    def _temperature(self, intensity: np.ndarray) -> np.ndarray:
        return self._transform(intensity[None], 0)

    def _polarisation(self, qu: np.ndarray) -> np.ndarray:
        return self._transform(qu.T, 2)

    def _transform(self, rows: np.ndarray, spin: int) -> np.ndarray:
        # To purify, NaMaster needs one band limit for the map and the window.
        lmax, size = max(self.bands.lmax, self.window_lmax), self.bands.lmax + 1
        packed = self._field(self._full_sky(rows), lmax, spin).get_alms()
        m, ell = np.triu_indices(size)
        alm = np.zeros((len(rows), size, size), complex)
        alm[:, m, ell] = packed[:, m * (2 * lmax + 1 - m) // 2 + ell]
        return alm

    def _coupling(self) -> np.ndarray:
        import pymaster

        t, p = (self._field(None, self.bands.lmax, spin) for spin in (0, 2))
        edges, size = np.array(self.bands.edges), self.bands.lmax + 1
        bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:])

        def binned(first: Any, second: Any) -> np.ndarray:
            matrix = pymaster.NmtWorkspace.from_fields(first, second, bins).get_coupling_matrix()
            matrix = matrix.reshape(2 * (size, len(matrix) // size)).transpose(1, 3, 2, 0)
            return self.bands.average(matrix).swapaxes(2, 3) * (np.arange(size) >= 2)

        # NaMaster's order is EE, EB, BE, BB, and our EB is the mean of EB and BE.
        pp, place = binned(p, p), {EE: 0, BB: 3}
        blocks = {(a, b): pp[place[a], place[b]] for a in place for b in place}
        blocks[EB, EB] = pp[1, 1] + pp[1, 2]
        blocks[TT, TT], blocks[TE, TE] = binned(t, t)[0, 0], binned(t, p)[0, 0]
        return np.array([blocks[pair] for pair in BLOCKS])

    def _field(self, maps: np.ndarray | None, lmax: int, spin: int) -> Any:
        import healpy
        import pymaster

        own, lmax_mask = self.window_lmax, max(lmax, self.window_lmax)
        mask_alm = healpy.resize_alm(self._mask_alm, own, own, lmax_mask, lmax_mask)

        class Field(pymaster.NmtField):
            def get_mask_alms(self) -> np.ndarray:
                return mask_alm

        limits = {"lmax": lmax, "lmax_mask": lmax_mask, "n_iter": self._iterations}
        purify = self.purify and spin > 0
        return Field(self._mask, maps, spin=spin, purify_b=purify, lite=True, **limits)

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
    window: Window, bands: Bands, sky: np.ndarray, purify: bool = True
) -> dict[str, float]:
    """The engines' largest relative difference on one map, before and after decoupling.

    Pseudo-spectra are compared at every multipole, and bandpowers in every reported band. Neither
    engine iterates, since over a pole they do so in different ways.
    """
    results = []
    for kind in ENGINES.values():
        engine = kind(window, bands, purify, iterate=False)
        cl = pseudo_cl(engine.alm(sky))
        decoupled = Master(engine.coupling, bands).decouple(engine.bands.average(cl))
        results.append({"pseudo": cl[:, 2:], "decoupled": decoupled})
    return {key: _largest_difference(*(result[key] for result in results)) for key in LIMITS}


def _largest_difference(ours: np.ndarray, reference: np.ndarray) -> float:
    """EB and TE pass through zero, so they are measured against sqrt(EE BB) and sqrt(TT EE)."""
    held = HELD[len(reference)]
    auto = {_FIELDS[index]: np.abs(cl) for index, cl in zip(held, reference, strict=True)}
    scale = [np.sqrt(auto[a, a] * auto[b, b]) for a, b in auto]
    return float(np.max(np.abs(ours - reference) / scale))
