"""The MASTER mode-coupling matrix of a window, with or without pure B modes.

Every Wigner 3j symbol that it needs has a closed form in g(n) = (2n)! / (2^n n!)^2. The sums then
have no negative terms to cancel, which matters because pure B multiplies them by (l'/l)^4.
"""

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._runtime.progress import track
from stripeless.spectra.bands import Bands

_ROWS = 64


def coupling_matrix(window_cl: np.ndarray, bands: Bands, purify: bool = True) -> np.ndarray:
    """The binned coupling matrix P M, as [block, carried band, l].

    Each element is the mean pseudo-bandpower of a sky with unit C_l at that l alone. `window_cl` is
    the window's own power spectrum. The blocks are those of `master.BLOCKS`, and all others are
    zero.
    """
    ell = np.arange(bands.lmax + 1.0)
    even, odd, pure_bb, pure_eb, tt, te = _binned_sums(window_cl, bands) * (2 * ell + 1)
    bb, eb, bb_from_ee = (pure_bb, pure_eb, 0 * odd) if purify else (even, even - odd, odd)
    return np.array([even, bb, eb, tt, te, odd, bb_from_ee])


def _binned_sums(window_cl: np.ndarray, bands: Bands) -> np.ndarray:
    size = bands.lmax + 1
    order = np.arange(1, 2 * size + 2)
    g = np.concatenate([[1.0], np.cumprod(1 - 0.5 / order)])
    h = 1 / (g * (2 * np.arange(len(g)) + 1))
    weight = window_cl * (2 * np.arange(len(window_cl)) + 1) / (4 * np.pi)
    widths = np.diff(bands.edges)
    band = np.concatenate([[0, 0], np.repeat(np.arange(len(widths)), widths)])
    sums = np.zeros((6, len(widths), size))
    for first in track(range(2, size, _ROWS), "coupling matrix"):
        _add_rows(sums, first, min(first + _ROWS, size), band, weight, g, h)
    return sums / widths[:, None]


@kernel
def _add_rows(
    sums: np.ndarray,
    first: int,
    last: int,
    band: np.ndarray,
    weight: np.ndarray,
    g: np.ndarray,
    h: np.ndarray,
) -> None:
    """Add to `sums[6, band, l']` the terms of all pairs l <= l' with `first` <= l < `last`.

    Each term is summed over the window's multipoles L. With the 3j symbol J_s = (l l' L; s -s 0),
    the six sums are of:

        0, 1: J_2^2, for even and for odd l + l' + L
        2, 3: J_0^2 and J_0 J_2, with pure B's factors of sqrt((l'+2)! (l-2)! / ((l'-2)! (l+2)!))
        4, 5: J_0^2 and J_0 J_2, without those factors
    """
    backwards = g[::-1].copy()
    by_parity = (weight[::2].copy(), weight[1::2].copy())
    for low in range(first, last):
        for high in range(low, min(len(band), low + len(weight))):
            a, b, gap = low * (low + 1.0), high * (high + 1.0), high - low
            even = odd = scalar = mixed = 0.0
            # Contiguous slices that all start at k = 0 let the loops vectorise.
            g_low, g_gap, h_high = backwards[len(g) - 1 - low :], g[gap:], h[high:]
            weights = by_parity[gap % 2][gap // 2 :]
            for k in range(min(low + 1, len(weights))):
                ell = gap + 2.0 * k
                x = a + b - ell * (ell + 1)
                term = weights[k] * g[k] * g_low[k] * g_gap[k] * h_high[k]
                ratio = x * (x - 2) / 2 - a * b
                scalar += term
                mixed += term * ratio
                even += term * ratio * ratio
            weights = by_parity[(gap + 1) % 2][(gap + 1) // 2 :]
            g_gap, h_high = g_gap[1:], h_high[1:]
            for k in range(min(low, len(weights))):
                ell = gap + 2.0 * k + 1
                x = a + b - ell * (ell + 1)
                term = weights[k] * g[k] * g_low[k] * g_gap[k] * h_high[k]
                area = (
                    (low + high + ell + 2) * (ell - gap) * (ell + gap + 1) * (low + high - ell + 1)
                )
                odd += term * area * (x - 2) ** 2 / 4
            a, b = a * (a - 2), b * (b - 2)
            for row, column, own, other in ((low, high, a, b), (high, low, b, a)):
                sums[0, band[row], column] += even / (a * b)
                sums[1, band[row], column] += odd / (a * b)
                sums[2, band[row], column] += scalar * other / own
                sums[3, band[row], column] += mixed / own
                sums[4, band[row], column] += scalar
                sums[5, band[row], column] += mixed / np.sqrt(a * b)
                if gap == 0:
                    break
