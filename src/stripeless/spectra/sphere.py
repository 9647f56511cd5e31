"""Spherical harmonic transforms that correct the errors of a plain sum over HEALPix pixels.

Those errors lie mostly at the poles of the grid. Pure B magnifies them, since it takes the window's
second derivatives and then divides by l^2.
"""

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import memory_bytes
from stripeless.spectra.cap import Cap
from stripeless.spectra.window import raised_cosine

ITERATIONS = 3  # as in NaMaster and healpy
_BYTES_PER_PIXEL = 400  # of the whole sky: the maps, and the coefficients up to 3 nside
_NEAR_POLE = 8  # rings. Iterating gains nothing on a patch that stays further away.
_MODEL_NSIDE = _MODEL_RINGS = 32  # the whole of its polar zone
_FADING_RINGS = 12


class Sphere:
    """`Cap`'s transforms on the whole sky and in its own frame, with an iterated analysis."""

    spin2_phase = 1.0

    def __init__(
        self, nside: int, pixels: np.ndarray, threads: int = 1, iterations: int = ITERATIONS
    ) -> None:
        grid = ducc0.healpix.Healpix_Base(nside, "RING")
        if (needed := _BYTES_PER_PIXEL * grid.npix()) > memory_bytes():
            raise StripelessError(
                f"a mask wider than a hemisphere needs {needed / 1e9:,.0f} GB at nside {nside}, "
                "which is more memory than this machine has: lower the nside, or use a smaller mask"
            )
        self._rows, self._size = grid.nest2ring(pixels), grid.npix()
        self._geometry, self._iterations = {**grid.sht_info(), "nthreads": threads}, iterations
        self.pixel_area = 4 * np.pi / self._size

    def analyse(self, field: np.ndarray, spin: int, lmax: int, both: bool = False) -> np.ndarray:
        alm = self._refined(self._sum(self._placed(field, spin), spin, lmax), spin, lmax)
        alm = alm.reshape(-1, lmax + 1, lmax + 1)
        return alm if both else alm[0]

    def synthesise(self, alm: np.ndarray, spin: int) -> np.ndarray:
        mode = "GRAD_ONLY" if spin else "STANDARD"
        return self._taken(self._maps(alm.reshape(1, -1), spin, len(alm) - 1, mode))

    def correction(self, field: np.ndarray, spin: int, lmax: int) -> np.ndarray:
        """What to add to a field so that its plain sum gives its iterated coefficients."""
        plain = self._sum(self._placed(field, spin), spin, lmax)
        missing = self._refined(plain, spin, lmax) - plain
        return self._taken(self._maps(self._refined(missing, spin, lmax), spin, lmax))

    def _refined(self, plain: np.ndarray, spin: int, lmax: int) -> np.ndarray:
        """The coefficients of the map whose plain sum is `plain`, by Jacobi iteration."""
        alm = plain.copy()
        for _ in range(self._iterations):
            alm -= self._sum(self._maps(alm, spin, lmax), spin, lmax)
            alm += plain
        return alm

    def _placed(self, field: np.ndarray, spin: int) -> np.ndarray:
        maps = np.zeros((2 if spin else 1, self._size))
        maps[:, self._rows] = (field.real, field.imag) if spin else field.real
        return maps

    def _taken(self, maps: np.ndarray) -> np.ndarray:
        return maps[0, self._rows] + (1j * maps[1, self._rows] if len(maps) == 2 else 0j)

    def _sum(self, maps: np.ndarray, spin: int, lmax: int) -> np.ndarray:
        alm = np.zeros((len(maps), (lmax + 1) ** 2), complex)
        ducc0.sht.adjoint_synthesis(map=maps, alm=alm, **self._sht(spin, lmax))
        alm *= self.pixel_area
        return alm

    def _maps(self, alm: np.ndarray, spin: int, lmax: int, mode: str = "STANDARD") -> np.ndarray:
        return ducc0.sht.synthesis(alm=alm, mode=mode, **self._sht(spin, lmax))

    def _sht(self, spin: int, lmax: int) -> dict:
        starts = np.arange(lmax + 1, dtype=np.uintp) * (lmax + 1)
        return {"spin": spin, "lmax": lmax, "mstart": starts, **self._geometry}


class PolarCap(Cap):
    """A `Cap` over a pole of the grid, which iterates only the rings round that pole.

    Those rings have the same layout at every nside, so their correction is found on a coarse
    sphere, at a cost that does not grow with nside.
    """

    def __init__(self, nside: int, pixels: np.ndarray, threads: int = 1) -> None:
        pole = _reached_pole(nside, pixels)
        polar = _round_pole(nside, pole, _MODEL_RINGS)
        self._all = np.union1d(pixels, polar)  # the correction spreads beyond the window
        super().__init__(nside, self._all, threads)
        self._own, self._polar = (np.searchsorted(self._all, part) for part in (pixels, polar))
        self.spin2_phase, self._phase = self.spin2_phase[self._own], self.spin1_phase(polar)
        self._model = Sphere(_MODEL_NSIDE, _round_pole(_MODEL_NSIDE, pole, _MODEL_RINGS))
        rings = np.arange(1, _MODEL_RINGS + 1)
        self._fade = raised_cosine((_MODEL_RINGS + 1 - rings) / _FADING_RINGS).repeat(4 * rings)

    def analyse(self, field: np.ndarray, spin: int, lmax: int, both: bool = False) -> np.ndarray:
        whole, phase = np.zeros(len(self._all), complex), self._phase**spin
        whole[self._own] = field
        near = whole[self._polar] * self._fade / phase
        correction = self._model.correction(near, spin, 3 * _MODEL_NSIDE - 1)
        whole[self._polar] += correction * self._fade * phase
        return super().analyse(whole, spin, lmax, both)

    def synthesise(self, alm: np.ndarray, spin: int) -> np.ndarray:
        return super().synthesise(alm, spin)[self._own]


Transforms = Cap | Sphere


def transforms(
    nside: int, pixels: np.ndarray, threads: int = 1, iterate: bool = True
) -> Transforms:
    """The quickest accurate transforms on sorted NESTED pixels. Without `iterate`, plain sums."""
    polar = iterate and _reached_pole(nside, pixels)
    # A sphere this coarse is as quick as the model of its pole.
    if _is_wide(nside, pixels) or (polar and nside <= 2 * _MODEL_NSIDE):
        return Sphere(nside, pixels, threads, ITERATIONS * iterate)
    return (PolarCap if polar else Cap)(nside, pixels, threads)


def needs_iterations(nside: int, pixels: np.ndarray) -> bool:
    return _is_wide(nside, pixels) or bool(_reached_pole(nside, pixels))


def _is_wide(nside: int, pixels: np.ndarray) -> bool:
    """Whether the pixels spread beyond a hemisphere, where a `Cap` saves little."""
    vectors = ducc0.healpix.Healpix_Base(nside, "NEST").pix2vec(pixels[:: len(pixels) // 4096 | 1])
    both_poles = all(_is_near(nside, pixels, pole) for pole in (1, -1))
    return both_poles or bool(np.min(vectors @ vectors.sum(axis=0)) <= 0)


def _reached_pole(nside: int, pixels: np.ndarray) -> int:
    """1 if the pixels come near the north pole, else -1 if near the south pole, else 0."""
    return next((pole for pole in (1, -1) if _is_near(nside, pixels, pole)), 0)


def _is_near(nside: int, pixels: np.ndarray, pole: int) -> bool:
    near = _round_pole(nside, pole, min(_NEAR_POLE, nside))
    return bool(np.any(pixels[np.searchsorted(pixels, near).clip(max=len(pixels) - 1)] == near))


def _round_pole(nside: int, pole: int, rings: int) -> np.ndarray:
    """The NESTED pixels of the first `rings` from a pole, ring by ring."""
    count = np.arange(2 * rings * (rings + 1))
    grid = ducc0.healpix.Healpix_Base(nside, "RING")
    return grid.ring2nest(count if pole > 0 else grid.npix() - 1 - count)
