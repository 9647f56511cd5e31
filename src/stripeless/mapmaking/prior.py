"""The offset prior `C_a`, and the paper's `K⁻¹ = (Fᵀ C_W⁻¹ F + C_a⁻¹)⁻¹`, applied exactly.

The paper takes `C_a` as circulant, which ties the end of a scan to its start and pins each
detector's level. A Hartley transform diagonalises that. A real drift does not return and a real
level is arbitrary, so by default a cosine transform (DCT-II) diagonalises `C_a` instead, and its
zeroth mode, the level, is left free. Amplitudes are in the units of `pointing`.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from scipy import sparse

from stripeless._kernels import lanes
from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import load, store, zeros
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.noise import Correlation, NoiseModel, one_over_f

_ALIAS_POINTS = 257
_MOST_POWER = 1e14  # keeps a very steep spectrum finite; such modes are as good as free
MOST_COUPLINGS = 2**29  # baselines x modes² in one scan


def offset_spectrum(
    f_hz: np.ndarray, f_knee_hz: float, alpha: float, length: int, rate_hz: float
) -> np.ndarray:
    """The paper's `C_a = (FᵀF)⁻¹ Fᵀ C_N F (FᵀF)⁻¹` as a spectrum, with `C_N` the 1/f part alone.

    Averaging `length` samples weights the noise by a Dirichlet kernel, and folds every alias
    onto `f_hz`, which must be positive. White noise would give 1.
    """

    def weighted(f: np.ndarray) -> np.ndarray:
        power = one_over_f(np.minimum(f, rate_hz - f), f_knee_hz, alpha)
        return power / (length * np.sin(np.pi * f / rate_hz)) ** 2

    # The sum over the aliases is smooth, so a few points give it.
    grid = np.linspace(0, rate_hz / length / 2, _ALIAS_POINTS)
    grid = np.sort(f_hz) if len(f_hz) <= _ALIAS_POINTS else grid
    aliases = weighted(grid[:, None] + np.arange(1, length) * rate_hz / length).sum(axis=1)
    folded = weighted(f_hz) + (np.interp(f_hz, grid, aliases) if len(f_hz) else 0)
    return np.minimum(np.sin(np.pi * f_hz * length / rate_hz) ** 2 * folded, _MOST_POWER)


@dataclass(frozen=True)
class SharedModes:
    """What a scan's detectors share, each as (detector, mode) in units of their own sigma."""

    drift: np.ndarray  # correlates the 1/f noise, as in `Correlation`
    white: np.ndarray  # correlates the white noise likewise
    free: np.ndarray  # may take any value in any baseline, as a common-mode template does

    def stacked(self) -> np.ndarray:
        return np.hstack([self.drift, self.white, self.free])


class OffsetPrior:
    """`K⁻¹ = 1 - (C_W + C_a)⁻¹` for one scan.

    At each frequency `C_W + C_a` is a diagonal matrix `Λ` plus `V Vᵀ`, where `V` holds the shared
    modes. Woodbury's identity inverts it at a cost in proportion to the detectors, and ranks that
    share a scan exchange only the modes. `unmix` undoes the mixing of correlated white noise.
    """

    def __init__(
        self,
        noise: NoiseModel,
        shared: SharedModes,
        baselines: int,
        length: int,
        rate_hz: float,
        dtype: type[np.floating],
        team: Comm = ALONE,
        unmix: sparse.csr_array | None = None,
        circulant: bool = False,
    ) -> None:
        modes = shared.stacked()
        if baselines * modes.shape[1] ** 2 > MOST_COUPLINGS:
            raise StripelessError(
                f"{modes.shape[1]} modes of shared noise over {baselines} baselines are too many: "
                "use longer baselines, or fewer correlations"
            )
        # Detectors with the same noise share a row of the tables.
        own = Correlation(shared.drift).own, Correlation(shared.white).own
        described = np.stack([noise.f_knee_hz, noise.alpha, *own], axis=1)
        kinds, kind = np.unique(described, axis=0, return_inverse=True)
        self.circulant, mode = circulant, np.arange(1, baselines)
        cycles = np.minimum(mode, baselines - mode) if circulant else mode / 2  # in the scan
        f_hz = cycles * rate_hz / (length * baselines)
        power = np.zeros((len(kinds), baselines))
        for row, (f_knee_hz, alpha, *_) in zip(power, kinds, strict=True):
            row[1:] = offset_spectrum(f_hz, f_knee_hz, alpha, length, rate_hz)
        # The paper's `C_a` holds the white noise of a baseline's mean too, although `C_W` has it.
        # With one offset a sample that would no longer be the maximum-likelihood map.
        white = kinds[:, 3:] + (circulant and length > 1)
        inverse = 1 / np.maximum(white + kinds[:, 2:3] * power, 1e-9)
        if not circulant:
            inverse[:, 0] = 0  # the level is free
        self.kind, self.gain, self._team = kind.ravel(), (1 - inverse).astype(dtype), team
        self._modes = np.ascontiguousarray(modes, dtype)
        self._unmix = None if unmix is None else unmix.astype(dtype)
        if modes.shape[1]:
            # A mode's spectrum is number 0, the 1/f one, or number 1, which is flat.
            self._spectrum = (np.arange(modes.shape[1]) >= shared.drift.shape[1]).astype(np.intp)
            amplitude = np.stack([np.sqrt(power), np.ones_like(power)])[: self._spectrum[-1] + 1]
            self._scale = (amplitude * inverse).astype(dtype)
            self._core = self._woodbury_core(shared, amplitude, inverse).astype(dtype)

    def _woodbury_core(
        self, shared: SharedModes, amplitude: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """`(1 + Vᵀ Λ⁻¹ V)⁻¹` at each frequency. A free mode has 0 in place of the 1."""
        modes = shared.stacked()
        count, core = modes.shape[1], np.zeros((inverse.shape[1], modes.shape[1], modes.shape[1]))
        for k, weight in enumerate(inverse):
            overlap = modes[self.kind == k].T @ modes[self.kind == k]
            root = (amplitude[self._spectrum, k] * np.sqrt(weight)).T
            core += root[:, :, None] * overlap * root[:, None, :]
        core = self._team.sum(core)
        unused = np.diagonal(core, axis1=1, axis2=2) == 0
        has_prior = np.arange(count) < count - shared.free.shape[1]
        return np.linalg.inv(core + np.eye(count) * (has_prior | unused)[:, None, :])

    def solve(self, baselines: np.ndarray) -> np.ndarray:
        """`K⁻¹ baselines`, in place, for (detector, baseline, realisation)."""
        if self._unmix is None or not baselines.size:
            return self._solve_unmixed(baselines)
        flat = baselines.reshape(len(baselines), -1)
        plain = self._unmix @ flat
        fitted = self._solve_unmixed(plain.reshape(baselines.shape).copy())
        flat -= self._unmix.T @ (plain - fitted.reshape(plain.shape))
        return baselines

    def _solve_unmixed(self, baselines: np.ndarray) -> np.ndarray:
        like = lanes.like(baselines)
        self._transform(baselines, back=False)
        if self._modes.shape[1]:
            coupling = self._modes, self._spectrum, self._scale, self.kind
            shared = self._team.sum(_to_modes(*coupling, baselines, like))
            _from_modes(*coupling, self.gain, self._core, shared, baselines, like)
        else:
            _apply_gain(self.gain, self.kind, baselines, like)
        return self._transform(baselines, back=True)

    def _transform(self, baselines: np.ndarray, back: bool) -> np.ndarray:
        """To the modes that diagonalise the prior, or back from them, in place."""
        if baselines.size and self.circulant:
            ducc0.fft.separable_hartley(baselines, axes=(1,), inorm=1, out=baselines)
        elif baselines.size:
            ducc0.fft.dct(baselines, type=3 if back else 2, axes=(1,), inorm=1, out=baselines)
        return baselines


@kernel
def _apply_gain(gain: np.ndarray, kind: np.ndarray, data: np.ndarray, like: tuple) -> None:
    for d in range(data.shape[0]):
        own_gain = gain[kind[d]]
        for f in range(data.shape[1]):
            store(data, (d, f), own_gain[f] * load(data, (d, f), like))


@kernel
def _to_modes(
    modes: np.ndarray,
    spectrum: np.ndarray,
    scale: np.ndarray,
    kind: np.ndarray,
    data: np.ndarray,
    like: tuple,
) -> np.ndarray:
    """`Vᵀ Λ⁻¹ data`: (mode, frequency, lane)."""
    shared = np.zeros((modes.shape[1], data.shape[1], data.shape[2]), data.dtype)
    for d in range(data.shape[0]):
        for k in np.flatnonzero(modes[d]):
            own_scale = scale[spectrum[k], kind[d]]
            for f in range(data.shape[1]):
                part = (modes[d, k] * own_scale[f]) * load(data, (d, f), like)
                store(shared, (k, f), load(shared, (k, f), like) + part)
    return shared


@kernel
def _from_modes(
    modes: np.ndarray,
    spectrum: np.ndarray,
    scale: np.ndarray,
    kind: np.ndarray,
    gain: np.ndarray,
    core: np.ndarray,
    shared: np.ndarray,
    data: np.ndarray,
    like: tuple,
) -> None:
    """`data = gain · data + Λ⁻¹ V core shared`: the paper's product over detectors."""
    mixed = np.empty_like(shared)
    for f in range(data.shape[1]):
        for k in range(len(shared)):
            total = zeros(like)
            for j in range(len(shared)):
                total += core[f, k, j] * load(shared, (j, f), like)
            store(mixed, (k, f), total)
    for d in range(data.shape[0]):
        _apply_gain(gain, kind[d : d + 1], data[d : d + 1], like)
        for mode in np.flatnonzero(modes[d]):
            own_scale = scale[spectrum[mode], kind[d]]
            for f in range(data.shape[1]):
                part = (modes[d, mode] * own_scale[f]) * load(mixed, (mode, f), like)
                store(data, (d, f), load(data, (d, f), like) + part)
