"""Gaussian CMB skies on the observed pixels, and the TOD that they give."""

import functools
from dataclasses import dataclass

import ducc0
import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.random import Draw, fill_gaussian
from stripeless._runtime.errors import StripelessError
from stripeless.data.beam import beam_power
from stripeless.data.scan import ScanLayout
from stripeless.simulate.tod import SimulatedTOD

_TILE_BITS = 8  # a tile is 16 by 16 NESTED pixels
_TILE_MASK = (1 << _TILE_BITS) - 1
_BLOCK = 1024  # samples


@dataclass(frozen=True)
class Sky:
    """I, Q and U in uK on some NESTED pixels."""

    nside: int
    pixels: np.ndarray
    values: np.ndarray  # float32 (pixel, 3)

    @classmethod
    def of(cls, nside: int, pixels: np.ndarray, values: np.ndarray) -> "Sky":
        """A sky from `values` that are (pixel, 3) for I, Q and U, or (pixel, 2) for Q and U."""
        return cls(nside, pixels, np.pad(values, ((0, 0), (3 - values.shape[1], 0))))

    @functools.cached_property
    def tiles(self) -> tuple[np.ndarray, np.ndarray]:
        """A pixel look-up table that needs no full-sky map: each tile's first row, and the rows.

        Pixels that the sky lacks hold NaN.
        """
        used, tile = np.unique(self.pixels >> _TILE_BITS, return_inverse=True)
        first_row = np.zeros((12 * self.nside**2 >> _TILE_BITS) + 1, np.uint32)
        first_row[used] = np.arange(1, len(used) + 1) << _TILE_BITS
        table = np.full(((len(used) + 1) << _TILE_BITS, 3), np.nan, np.float32)
        table[((tile + 1) << _TILE_BITS) + (self.pixels & _TILE_MASK)] = self.values
        return first_row, table


def draw_sky(
    cl: np.ndarray,
    draw: Draw,
    nside: int,
    pixels: np.ndarray,
    beam_fwhm_arcmin: float,
    modes: str = "EB",
    threads: int = 1,
) -> Sky:
    """Draw a Gaussian sky, smooth it with the beam, and evaluate it at the centres of `pixels`.

    `cl` has the rows TT, EE, BB and TE. `modes` chooses among T, E and B. The realisation of each
    does not depend on which others are chosen.
    """
    pixels = np.asarray(pixels, np.int64)
    alm = draw_alm(cl, draw, beam_fwhm_arcmin, modes)
    values = np.zeros((len(pixels), 3), np.float32)
    if len(pixels):
        rings, place = _rings_through(nside, pixels)
        synthesis = functools.partial(
            ducc0.sht.synthesis, lmax=cl.shape[1] - 1, nthreads=threads, **rings
        )
        if "T" in modes:
            values[:, 0] = synthesis(alm=alm[:1], spin=0)[0, place]
        values[:, 1:] = synthesis(alm=alm[1:], spin=2)[:, place].T
    return Sky(nside, pixels, values)


def draw_alm(cl: np.ndarray, draw: Draw, beam_fwhm_arcmin: float, modes: str) -> np.ndarray:
    """Draw the beam-smoothed a_lm of T, E and B, in HEALPix order: (3, coefficient)."""
    lmax = cl.shape[1] - 1
    ell = _multipoles(lmax)
    tt, ee, bb, te = cl * beam_power(beam_fwhm_arcmin, lmax)

    def coloured(name: str, amplitude: np.ndarray) -> np.ndarray:
        unit = fill_gaussian(draw.rng("sky", name), np.empty(len(ell), np.complex64))
        unit[: lmax + 1] = np.sqrt(2) * unit[: lmax + 1].real  # m = 0
        return np.multiply(unit, amplitude.astype(np.float32)[ell], out=unit)

    alm = np.zeros((3, len(ell)), np.complex64)
    if "T" in modes:
        shared = np.divide(te, np.sqrt(ee), out=np.zeros(lmax + 1), where=ee > 0)
        alm[0] = coloured("E", shared) + coloured("T", np.sqrt(np.maximum(tt - shared**2, 0)))
    if "E" in modes:
        alm[1] = coloured("E", np.sqrt(ee))
    if "B" in modes:
        alm[2] = coloured("B", np.sqrt(bb))
    return alm


@functools.lru_cache(1)
def _multipoles(lmax: int) -> np.ndarray:
    """The l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def _rings_through(nside: int, pixels: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rings that hold `pixels`, as ducc0 takes them, and each pixel's place among them."""
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    sphere, index = base.sht_info(), base.nest2ring(pixels)
    starts = sphere["ringstart"].astype(np.int64)
    ring = np.searchsorted(starts, index, side="right") - 1
    used, row = np.unique(ring, return_inverse=True)
    rings = {name: values[used] for name, values in sphere.items()}
    rings["ringstart"] = np.cumsum(rings["nphi"]) - rings["nphi"]
    return rings, rings["ringstart"].astype(np.int64)[row] + index - starts[ring]


class SkyTOD(SimulatedTOD):
    """The TOD of a sky, `P x` (eq. 6), times each detector's `gain`.

    A sample with no valid pointing is zero. So is a flagged sample on a pixel that the sky lacks.
    """

    def __init__(self, layout: ScanLayout, sky: Sky, gain: np.ndarray | float = 1.0) -> None:
        super().__init__(layout)
        self._pointing = layout.fine or layout.pointing
        if sky.nside != self._pointing.nside:
            raise StripelessError(
                f"the sky has nside {sky.nside}, but the pointing of {layout.name} has "
                f"nside {self._pointing.nside}"
            )
        self._sky = sky
        self._response = (layout.detectors.response() * np.c_[gain]).astype(np.float32)

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        pointing, horns = self._pointing, self.layout.detectors.horn[rows]
        for horn in np.unique(horns):
            seen = pointing.pixel[horn], pointing.cos2psi[horn], pointing.sin2psi[horn]
            targets = np.flatnonzero(horns == horn)
            total = _project(*self._sky.tiles, *seen, self._response[rows], targets, streams)
            for k in targets if np.isnan(total) else ():
                lacking = np.isnan(streams[k])
                if np.any(lacking & ~self.layout.bad(rows[k])):
                    raise StripelessError(f"{self.layout.name} crosses pixels that the sky lacks")
                streams[k, lacking] = 0


@kernel
def _project(
    first_row: np.ndarray,
    table: np.ndarray,
    pixel: np.ndarray,
    cos2psi: np.ndarray,
    sin2psi: np.ndarray,
    response: np.ndarray,
    targets: np.ndarray,
    streams: np.ndarray,
) -> np.float32:
    """Fill the `targets` rows of `streams` for one horn. Return their sum, to reveal any NaN."""
    i, q, u = np.empty((3, _BLOCK), np.float32)
    total = np.float32(0)
    for start in range(0, len(pixel), _BLOCK):
        part = slice(start, start + _BLOCK)
        cos, sin = cos2psi[part], sin2psi[part]
        for t, p in enumerate(pixel[part]):
            if p < 0:
                i[t] = q[t] = u[t] = 0
            else:
                row = first_row[np.uint32(p >> _TILE_BITS)] + np.uint32(p & _TILE_MASK)
                i[t], q[t], u[t] = table[row, 0], table[row, 1], table[row, 2]
        for d in targets:
            out, (to_i, to_q, to_u) = streams[d][part], response[d]
            for t in range(len(out)):
                horn_q, horn_u = q[t] * cos[t] + u[t] * sin[t], u[t] * cos[t] - q[t] * sin[t]
                out[t] = to_i * i[t] + to_q * horn_q + to_u * horn_u
                total += out[t]
    return total
