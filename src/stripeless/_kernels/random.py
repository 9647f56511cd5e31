"""Random numbers that are seeded by their purpose, never by the MPI rank or the order of use."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from stripeless._kernels.jit import inline, kernel

_LANES, _STEPS = 128, 8  # a block of raw bits stays in the processor's cache

# Taylor coefficients in x², highest first, enough for single precision.
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in reversed(range(6)))
_COSINE = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in reversed(range(7)))
_LOGARITHM = tuple(np.float32(2 / (2 * k + 1)) for k in reversed(range(5)))
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


@dataclass(frozen=True)
class Draw:
    """Identifies one realisation in one set of simulations. Different draws are independent."""

    seed: int
    kind: str
    realisation: int

    def rng(self, *labels: str | int) -> np.random.Generator:
        """A new generator, seeded by this draw and `labels`. Equal labels give equal numbers."""
        identity = [str(part) for part in (self.seed, self.kind, self.realisation, *labels)]
        digest = hashlib.sha256(ascii(identity).encode()).digest()
        return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))


def fill_gaussian(rng: np.random.Generator, out: np.ndarray) -> np.ndarray:
    """Fill a contiguous complex64 vector with Gaussian numbers of unit mean square."""
    _fill_gaussian(rng.bit_generator.random_raw((4, _LANES)), out.view(np.float32))
    return out


@kernel
def _fill_gaussian(state: np.ndarray, out: np.ndarray) -> None:
    bits = np.empty((_STEPS, _LANES), np.uint64)
    halves = bits.ravel().view(np.int32)
    for start in range(0, len(out), len(halves)):
        sfc64(state, bits)
        _box_muller(halves, out[start : start + len(halves)])


@kernel
def sfc64(state: np.ndarray, bits: np.ndarray) -> None:
    """NumPy's SFC64 generator, in many lanes at once so that vector instructions can run it.

    Advances `state`, uint64 (4, lane), and fills `bits`, uint64 (step, lane).
    """
    a, b, c, count = state[0], state[1], state[2], state[3]
    for step in range(len(bits)):
        out = bits[step]
        for lane in range(len(out)):
            x, y, z, n = a[lane], b[lane], c[lane], count[lane]
            drawn = x + y + n
            a[lane], b[lane] = y ^ (y >> np.uint64(11)), z + (z << np.uint64(3))
            c[lane] = ((z << np.uint64(24)) | (z >> np.uint64(40))) + drawn
            count[lane], out[lane] = n + np.uint64(1), drawn


@inline
def _series(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@inline
def _log(x: np.float32) -> np.float32:
    """The natural logarithm of a positive number, in a form that can be vectorised."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)  # within sqrt(2) of 1
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    return np.float32(exponent) * np.float32(math.log(2)) + ratio * _series(
        _LOGARITHM, ratio * ratio
    )


@kernel
def _box_muller(bits: np.ndarray, out: np.ndarray) -> None:
    """Turn each pair of random int32 into a complex Gaussian number, out to 6.6 sigma."""
    # Three loops, because the processor can overlap the iterations of a short loop.
    radius = np.empty(len(out) // 2, np.float32)
    for i in range(len(radius)):
        uniform = np.float32(np.int32(bits[2 * i] & 0x7FFFFFFF)) + np.float32(0.5)
        radius[i] = _log(uniform * np.float32(2**-31))
    for i in range(len(radius)):
        # The angle covers half a turn, where the series are short. A spare bit picks the half.
        radius[i] = np.sqrt(abs(radius[i])) * np.float32(-1 if bits[2 * i] < 0 else 1)
    for i in range(len(radius)):
        angle = np.float32(bits[2 * i + 1]) * np.float32(math.pi * 2**-32)
        out[2 * i] = radius[i] * _series(_COSINE, angle * angle)
        out[2 * i + 1] = radius[i] * angle * _series(_SINE, angle * angle)
