"""Spherical harmonic transforms of a patch of sky, at a cost set by the patch's size.

Power spectra do not change under rotation, so the patch is rotated into a cap round the pole. There
the harmonics with m above l sin(radius) are negligible, and each of the others is a short Chebyshev
series in colatitude. A non-uniform FFT takes the pixels to a few Chebyshev nodes, and the Legendre
transform runs on those nodes alone. The result equals the plain sum over pixels, to about 1e-9.
"""

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import memory_bytes

_ACCURACY = 1e-10
_CHUNK = 1 << 16
_BYTES_PER_MODE = 80  # with the non-uniform FFT's oversampled grid


def _bessel_cutoff(x: float) -> int:
    """The order beyond which J_n(x) is negligible."""
    return int(x + 7 * np.cbrt(x)) + 5


def _dct(rows: np.ndarray, kind: int) -> np.ndarray:
    """The cosine transform of each complex column. It is ducc0's, as scipy's is slow to import."""
    return ducc0.fft.dct(np.ascontiguousarray(rows, complex).view(float), kind, [0]).view(complex)


def _frame(pole: np.ndarray) -> np.ndarray:
    """Rows x, y, z of a right-handed frame whose z lies along `pole`."""
    length = np.linalg.norm(pole)
    z = pole / length if length > 1e-9 else np.array([0.0, 0.0, 1.0])
    x = np.cross(np.eye(3)[np.argmin(np.abs(z))], z)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _south(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The unit vector that points south at each position, as (3, position)."""
    return np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])


def _turn(angles: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (theta, phi) rotated into `frame`, and the phase that a spin-1 field gains there."""
    turned = ducc0.healpix.vec2ang(ducc0.healpix.ang2vec(angles) @ frame.T)
    south, phi = frame.T @ _south(*turned.T), angles[:, 1]
    along = np.sum(south * _south(*angles.T), axis=0)
    across = south[1] * np.cos(phi) - south[0] * np.sin(phi)
    return turned, along - 1j * across


class Cap:
    """Transforms on a set of NESTED pixels, in a frame whose pole is at their centre.

    A field is one complex number per pixel: Q + iU for spin 2. Harmonic coefficients are indexed
    [m, l], with m >= 0. `radius` is the largest colatitude of a pixel in that frame, in radians.
    """

    def __init__(self, nside: int, pixels: np.ndarray, threads: int = 1) -> None:
        self._grid = grid = ducc0.healpix.Healpix_Base(nside, "NEST")
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(pixels), _CHUNK)]
        centre = np.sum([grid.pix2vec(pixels[rows]).sum(axis=0) for rows in chunks], axis=0)
        self._frame = _frame(centre)
        self._points = np.empty((len(pixels), 2))
        #: Multiplies Q + iU on the sky's axes to give Q + iU on the cap's.
        self.spin2_phase = np.empty(len(pixels), complex)
        for rows in chunks:
            self._points[rows], phase = _turn(grid.pix2ang(pixels[rows]), self._frame)
            self.spin2_phase[rows] = phase**2
        theta = self._points[:, 0]
        self.radius = max(float(theta.max()), 1 / nside)
        theta[:] = np.arccos(2 * theta / self.radius - 1)  # Chebyshev series become cosine series.
        self.pixel_area = np.pi / (3 * nside**2)
        self._threads = threads

    def spin1_phase(self, pixels: np.ndarray) -> np.ndarray:
        """As `spin2_phase`, for a field of spin 1 on any pixels."""
        return _turn(self._grid.pix2ang(pixels), self._frame)[1]

    def analyse(self, field: np.ndarray, spin: int, lmax: int, both: bool = False) -> np.ndarray:
        """The gradient (E) coefficients of a field. For spin 0, those of its real part.

        With `both`, the gradient and the curl (B) coefficients of a field with spin, as [2, m, l].
        """
        nodes, mmax = self._size(lmax)
        modes = np.empty((2 * nodes - 1, 2 * mmax + 1), complex)
        ducc0.nufft.nu2u(points=field, forward=True, out=modes, **self._nufft())
        even = modes[nodes - 1 :] + modes[nodes - 1 :: -1]
        rings = _dct(even, 3) * (self.pixel_area / (4 * nodes))
        plus, minus = rings[:, mmax:], rings[:, mmax::-1].conj()
        leg = np.array([plus + minus, (minus - plus) * 1j] if spin else [plus + minus])
        alm = np.zeros((2 if both else 1, mmax + 1, lmax + 1), complex)
        ducc0.sht.leg2alm(leg=leg, alm=alm.reshape(len(alm), -1), **self._sht(spin, lmax, both))
        return alm if both else alm[0]

    def synthesise(self, alm: np.ndarray, spin: int) -> np.ndarray:
        """The field that has the gradient coefficients `alm` and no curl."""
        lmax = alm.shape[1] - 1
        nodes, _ = self._size(lmax)
        leg = ducc0.sht.alm2leg(alm=alm.reshape(1, -1), **self._sht(spin, lmax))
        leg = np.concatenate([leg[..., :0:-1].conj(), leg], axis=-1)
        half = _dct(leg[0] + 1j * leg[1] if spin else leg[0], 2) / (2 * nodes)
        modes = np.concatenate([half[:0:-1], half])
        return ducc0.nufft.u2nu(grid=modes, forward=False, **self._nufft())

    def _size(self, lmax: int) -> tuple[int, int]:
        """The number of nodes in colatitude, and the largest m, that multipoles to `lmax` need."""
        mmax = _bessel_cutoff((lmax + 1) * np.sin(min(self.radius, np.pi / 2)))
        nodes, mmax = _bessel_cutoff((lmax + 1) * self.radius / 2), min(mmax, lmax)
        needed = _BYTES_PER_MODE * 4 * nodes * mmax
        if needed > memory_bytes():
            raise StripelessError(
                f"this mask needs {needed / 1e9:,.0f} GB to reach l = {lmax}, which is more "
                "memory than this machine has: end the bands at a lower l, or use a smaller mask"
            )
        return nodes, mmax

    def _nufft(self) -> dict:
        return {"coord": self._points, "epsilon": _ACCURACY, "nthreads": self._threads}

    def _sht(self, spin: int, lmax: int, both: bool = False) -> dict:
        nodes, mmax = self._size(lmax)
        orders = np.arange(mmax + 1, dtype=np.uintp)
        return {
            "theta": self.radius / 2 * (1 + np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)),
            "spin": spin,
            "lmax": lmax,
            "mval": orders,
            "mstart": orders * (lmax + 1),
            "mode": "GRAD_ONLY" if spin and not both else "STANDARD",
            "nthreads": self._threads,
        }


def cross_spectrum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """C_l of two real fields from their coefficients, each indexed [m, l] with m >= 0."""
    first, second = (np.ascontiguousarray(alm, complex).view(float) for alm in (first, second))
    total = 2 * np.einsum("ml,ml->l", first, second) - first[0] * second[0]
    return (total[::2] + total[1::2]) / (np.arange(0, len(total), 2) + 1)
