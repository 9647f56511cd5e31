"""Convert pointing angles to NESTED HEALPix pixels and polarisation weights.

The C library's trigonometry would take most of the time of reading a scan, because a loop that
calls it cannot be vectorised. The series here can be, and are accurate to 1e-15.
"""

from __future__ import annotations

import math

import numpy as np

from stripeless._kernels.jit import inline, kernel

_BLOCK = 1 << 15  # samples: any converted copy stays in the processor's cache
_POLE_SLACK = 1e-6  # pi in single precision lies just beyond the pole
_LARGEST_ANGLE = 1e12  # radians; much beyond this, a double does not resolve an arcminute

# Taylor coefficients in x², highest first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))
# The arctangent's even and odd terms, in x⁴: as one series it is too long to be vectorised.
_ARCTANGENT_EVEN = tuple(1 / (4 * k + 1) for k in reversed(range(9)))
_ARCTANGENT_ODD = tuple(1 / (4 * k + 3) for k in reversed(range(9)))


@inline
def _series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inline
def sincos(angle: float) -> tuple[float, float]:
    """The sine and cosine of any angle, without a branch."""
    quarters = angle * (2 / np.pi)
    nearest = np.floor(quarters + 0.5)
    rest = (quarters - nearest) * (np.pi / 2)
    sine, cosine = rest * _series(_SINE, rest * rest), _series(_COSINE, rest * rest)
    quadrant = nearest - 4 * np.floor(nearest / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    first, second = (cosine if odd else sine), (-sine if odd else cosine)
    sign = -1.0 if quadrant >= 2 else 1.0
    return sign * first, sign * second


@inline
def arctan2(y: float, x: float) -> float:
    """`math.atan2` without a branch."""
    steep = abs(y) > abs(x)
    short, long = (abs(x) if steep else abs(y)), (abs(y) if steep else abs(x))
    # Measuring from the diagonal keeps the tangent below tan(pi/8), where the series is quick.
    diagonal = short > (np.sqrt(2) - 1) * long
    above, below = (short - long if diagonal else short), (short + long if diagonal else long)
    tangent = above / (1.0 if below == 0 else below)
    square = tangent * tangent
    even, odd = _series(_ARCTANGENT_EVEN, square**2), _series(_ARCTANGENT_ODD, square**2)
    angle = tangent * (even - square * odd) + (np.pi / 4 if diagonal else 0.0)
    angle = np.pi / 2 - angle if steep else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle


@inline
def _spread_bits(value: float) -> np.int32:
    """Move bit n of a whole number below 2**16 to bit 2n."""
    bits = np.int32(value)
    bits = np.int32((bits | (bits << 8)) & 0x00FF00FF)
    bits = np.int32((bits | (bits << 4)) & 0x0F0F0F0F)
    bits = np.int32((bits | (bits << 2)) & 0x33333333)
    return np.int32((bits | (bits << 1)) & 0x55555555)


@inline
def _belt_cell(side: float, z: float, quarters: float) -> tuple[float, float, float]:
    """The base pixel, and x and y within it, for |z| <= 2/3. `quarters` is phi over 90 degrees."""
    rising, falling = quarters + 0.5 + 0.75 * z, quarters + 0.5 - 0.75 * z
    up, down = np.floor(rising), np.floor(falling)
    on_equator = 4.0 if up == 4 else up + 4
    face = on_equator if up == down else (down if down < up else up + 8)
    return face, np.floor(side * (rising - up)), side - 1 - np.floor(side * (falling - down))


@inline
def _cap_cell(side: float, z: float, polar: float, quarters: float) -> tuple[float, ...]:
    """As `_belt_cell`, for the polar caps, |z| > 2/3."""
    face = np.floor(quarters)
    from_pole = side * polar
    east = min(np.floor((quarters - face) * from_pole), side - 1)
    west = min(np.floor((face + 1 - quarters) * from_pole), side - 1)
    north = z > 0
    x, y = (side - 1 - west if north else east), (side - 1 - east if north else west)
    return (face if north else face + 8), x, y


@inline
def _pixel(nside: int, z: float, polar: float, phi: float) -> np.int32:
    """The NESTED pixel at z = cos(theta) and phi.

    `polar` is sqrt(3 (1 - |z|)). It is passed separately because z loses its precision at a pole.
    """
    side = float(nside)
    turns = phi * (0.5 / np.pi)
    quarters = 4 * (turns - np.floor(turns))
    quarters = quarters if (quarters >= 0) & (quarters < 4) else 0.0  # phi may round up to 2 pi
    belt, cap = _belt_cell(side, z, quarters), _cap_cell(side, z, polar, quarters)
    face, x, y = belt if abs(z) < 2 / 3 - 1e-12 else cap  # only the cap is safe on the border
    return np.int32(np.int32(face * side * side) + _spread_bits(x) + 2 * _spread_bits(y))


@inline
def nested_pixel(nside: int, z: float, sin_theta: float, phi: float) -> np.int32:
    """The HEALPix pixel (Górski et al. 2005) of one finite direction, for use in kernels."""
    return _pixel(nside, z, abs(sin_theta) * np.sqrt(3 / (1 + abs(z))), phi)


@kernel
def _fill_pixels(nside: int, theta: np.ndarray, phi: np.ndarray, pixel: np.ndarray) -> None:
    for i in range(len(pixel)):
        good = (abs(theta[i] - np.pi / 2) <= np.pi / 2 + _POLE_SLACK) & (
            abs(phi[i]) < _LARGEST_ANGLE
        )
        # One series, the sine of half the angle to the nearer pole, gives all that is needed.
        north = theta[i] < np.pi / 2
        half = abs(theta[i] if north else np.pi - theta[i]) / 2 if good else 0.0
        sine = half * _series(_SINE, half * half)
        z = 1 - 2 * sine * sine
        found = _pixel(nside, z if north else -z, np.sqrt(6) * sine, phi[i] if good else 0.0)
        pixel[i] = found if good else np.int32(-1)


@kernel
def _fill_weights(psi: np.ndarray, pixel: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> None:
    for i in range(len(pixel)):
        good = abs(psi[i]) < _LARGEST_ANGLE
        sin[i], cos[i] = sincos(2 * psi[i] if good else 0.0)
        pixel[i] = pixel[i] if good else np.int32(-1)


def pixelise(
    nside: int,
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    pixel: np.ndarray,
    cos2psi: np.ndarray,
    sin2psi: np.ndarray,
) -> int:
    """Fill one horn's rows of a `Pointing` from its angles, which may be of any real type.

    A sample whose angles are not finite, or whose theta is outside [0, pi], gets pixel -1 and
    finite weights. Returns how many there are.
    """
    for start in range(0, len(pixel), _BLOCK):
        part = slice(start, start + _BLOCK)
        angles = [
            np.require(angle[part], float, ["C", "A", "W", "E"]) for angle in (theta, phi, psi)
        ]
        _fill_pixels(int(nside), angles[0], angles[1], pixel[part])
        _fill_weights(angles[2], pixel[part], cos2psi[part], sin2psi[part])
    return int(np.count_nonzero(pixel < 0))
