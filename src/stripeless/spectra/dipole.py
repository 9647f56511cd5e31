"""Taking the monopole and the dipole out of I, and what that does to TT and TE.

Destriping leaves the mean of I arbitrary, and the solar dipole dwarfs the CMB. A window would
spread both over l. On part of the sky their fit also takes some of the other large scales, so the
coupling matrix and the noise bias must allow for it.
"""

import ducc0
import numpy as np

from stripeless.spectra.bands import Bands
from stripeless.spectra.cap import cross_spectrum
from stripeless.spectra.sphere import Transforms, transforms
from stripeless.spectra.window import Window

_LEAST_VARIANCE = 1e-12  # the solar dipole is 0.003 uK in a shape that varies less
_REACH = 10  # times the window's resolution: the fit takes nothing from higher multipoles
# The share of each multipole's coupling that is left whatever the fit takes. It keeps a band that
# the fit empties, far below the resolution, from magnifying the errors of this calculation.
_LEFT = 0.01


class Dipole:
    """The four shapes of a monopole and a dipole, orthonormal under a window's weights."""

    def __init__(self, window: Window) -> None:
        self._weights = window.weights * np.pi / (3 * window.nside**2)
        total = self._weights.sum()
        vectors = ducc0.healpix.Healpix_Base(int(window.nside), "NEST").pix2vec(window.pixels)
        vectors -= self._weights @ vectors / total
        variance, axes = np.linalg.eigh((vectors.T * self._weights) @ vectors / total)
        kept = variance > _LEAST_VARIANCE
        slopes = (axes[:, kept] / np.sqrt(variance[kept])).T @ vectors.T
        #: As [shape, pixel].
        self.shapes = np.vstack([np.ones(len(vectors)), slopes]) / np.sqrt(total)

    def removed_from(self, intensity: np.ndarray) -> np.ndarray:
        # The mean goes first, as it may be 2.7 K and the shapes are orthogonal only to rounding.
        intensity = intensity - np.average(intensity, weights=self._weights)
        return intensity - (self.shapes @ (self._weights * intensity)) @ self.shapes


def coupling_without_dipole(
    block: np.ndarray, window: Window, bands: Bands, spin: int
) -> np.ndarray:
    """The coupling `block` [band, l] of TT (`spin` 0) or TE (2), for an I that has lost its fit.

    With u the pseudo-a_lm of a shape, the fit takes u (u . a) from those of a sky a.
    """
    top = int(np.clip(_REACH * window.ell_resolution, 3, bands.lmax))
    rows = int(np.searchsorted(bands.edges, top, side="left"))
    lmax = min(2 * top, bands.lmax)
    window = window.coarser(top)  # sums over pixels hold to l = 2 nside
    sums = transforms(window.nside, window.pixels, iterate=False)
    shapes = _pseudo_alm(sums, window.weights * Dipole(window).shapes, lmax)
    modes, taken = 2 * np.arange(lmax + 1) + 1, np.zeros((rows, lmax + 1))
    widths = np.diff(bands.edges)[:rows]
    band = np.searchsorted(bands.edges, np.arange(lmax + 1), side="right") - 1
    binning = (band == np.arange(rows)[:, None]) / widths[:, None]
    for shape in shapes:
        for row, weights in zip(taken, binning / modes, strict=True):
            seen = sums.analyse(window.weights * sums.synthesise(shape * weights, spin), spin, lmax)
            row += (1 if spin else 2) * modes * cross_spectrum(seen, shape)
        for other in () if spin else shapes:
            overlap = cross_spectrum(shape, other)
            taken -= np.outer(binning @ overlap, modes * overlap)
    block, counts = block.copy(), bands.total(2 * np.arange(bands.lmax + 1.0) + 1)[:rows]
    taken[:, :2] = 0
    taken *= 1 - _LEFT
    # A rough window scatters a multipole to higher bands too, in proportion to what is left of it.
    before = np.abs(counts @ block[:rows, 2 : top + 1]) + np.finfo(float).tiny
    block[rows:, 2 : top + 1] *= np.clip(1 - counts @ taken[:, 2 : top + 1] / before, _LEFT, 1)
    block[:rows, : lmax + 1] -= taken
    return block


def noise_in_dipole(
    sums: Transforms, window: Window, variance: np.ndarray, lmax: int
) -> np.ndarray:
    """The pseudo-C_l that the fit takes from white noise with this `variance` in each pixel."""
    shapes = Dipole(window).shapes
    weighted = shapes * window.weights * variance * sums.pixel_area
    covariance = (weighted * window.weights) @ shapes.T * sums.pixel_area
    fields = window.weights * np.array([shapes, 2 * weighted - covariance @ shapes])
    pairs = (_pseudo_alm(sums, pair, lmax) for pair in fields.swapaxes(0, 1))
    return np.sum([cross_spectrum(*pair) for pair in pairs], axis=0)


def _pseudo_alm(sums: Transforms, fields: np.ndarray, lmax: int) -> list[np.ndarray]:
    return [sums.analyse(field.astype(complex), 0, lmax) for field in fields]
