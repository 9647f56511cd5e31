"""The noise prior `C_a` on the offsets (eq. 16), and the exact inverse of `K` (eq. 23).

    K = Fᵀ C_W⁻¹ F + C_a⁻¹

The paper takes `C_a` to be circulant, which ties the end of a scan to its start and pins each
detector's level. A Hartley transform diagonalises such a matrix. But a real drift does not return
to its start, and a real level is arbitrary. So by default `C_a` is diagonal under a cosine
transform (DCT-II) instead, and its zeroth mode, the level, is left free.

Offsets are in the units of `pointing`, in which `Fᵀ C_W⁻¹ F` is the identity.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from stripeless._kernels import lanes
from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import BATCH, load, store, zeros
from stripeless._kernels.many_transforms import many_transforms
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.noise import Correlation, NoiseModel, one_over_f

_ALIAS_POINTS = 257
_MOST_POWER = 1e14  # keeps a very steep PSD finite; a mode with this much power is in effect free
MOST_COUPLINGS = 2**29  # baselines x modes² in one scan


def offset_spectrum(
    f_hz: np.ndarray, drift: Callable[[np.ndarray], np.ndarray], length: int, rate_hz: float
) -> np.ndarray:
    """The PSD of the offsets: eq. 17, `C_a = (FᵀF)⁻¹ Fᵀ C_N F (FᵀF)⁻¹`, in Fourier space.

    `C_N` is the 1/f noise alone, and `drift` is its PSD in units of the white-noise level.
    Averaging `length` samples multiplies the PSD by a squared Dirichlet kernel, and folds every
    alias onto `f_hz`, which must be positive. The result is normalised so that white noise gives 1.
    """

    def weighted(f: np.ndarray) -> np.ndarray:
        return drift(np.minimum(f, rate_hz - f)) / (length * np.sin(np.pi * f / rate_hz)) ** 2

    # The sum over the aliases is smooth, so a few points give it.
    grid = np.linspace(0, rate_hz / length / 2, _ALIAS_POINTS)
    grid = np.sort(f_hz) if len(f_hz) <= _ALIAS_POINTS else grid
    aliases = weighted(grid[:, None] + np.arange(1, length) * rate_hz / length).sum(axis=1)
    folded = weighted(f_hz) + (np.interp(f_hz, grid, aliases) if len(f_hz) else 0)
    return np.minimum(np.sin(np.pi * f_hz * length / rate_hz) ** 2 * folded, _MOST_POWER)


@dataclass(frozen=True)
class SharedModes:
    """The common modes of a scan's detectors, each (detector, mode) in units of their sigma."""

    drift: np.ndarray  # correlates the 1/f noise, as in `Correlation`
    white: np.ndarray  # correlates the white noise likewise
    free: np.ndarray  # may take any value in any baseline, as a common-mode template does

    def stacked(self) -> np.ndarray:
        return np.hstack([self.drift, self.white, self.free])


class OffsetPrior:
    """`K⁻¹` for one scan. In the solver's units, `K⁻¹ = 1 - (C_W + C_a)⁻¹`.

    At each frequency `C_W + C_a` is a matrix over detectors (eq. 24). It is a diagonal matrix `Λ`
    plus `V Vᵀ`, where `V` holds the common modes. Woodbury's identity inverts it at a cost that is
    linear in the number of detectors, and ranks that share a scan exchange only the modes.

    `length` is the number of samples in a baseline. `unmix` undoes the mixing that whitened
    correlated white noise. Any binned PSDs in `noise` must be those of the whitened detectors.

    Detectors with the same noise are of one `kind`, and share a row of `gain` (kind, frequency),
    which is `K⁻¹` without the common modes.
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
        spectra = noise.spectra
        modes = shared.stacked() if spectra is None else np.hstack([shared.free, spectra.modes])
        if baselines * modes.shape[1] ** 2 > MOST_COUPLINGS:
            raise StripelessError(
                f"the noise prior is too large, with {modes.shape[1]} common modes over "
                f"{baselines} baselines: use longer baselines, or model fewer correlations"
            )
        self.circulant, mode = circulant, np.arange(1, baselines)
        cycles = np.minimum(mode, baselines - mode) if circulant else mode / 2  # in the scan
        f_hz = cycles * rate_hz / (length * baselines)

        def of_offsets(drifts: list[Callable[[np.ndarray], np.ndarray]]) -> np.ndarray:
            power = np.zeros((len(drifts), baselines))
            for row, drift in zip(power, drifts, strict=True):
                row[1:] = offset_spectrum(f_hz, drift, length, rate_hz)
            return power

        # Under a power law, a common mode follows each detector's own PSD, and `mode_power` is 1.
        # Under binned PSDs, `mode_power` is the mode's PSD.
        mode_power = np.ones((modes.shape[1], baselines))
        if spectra is None:
            # Detectors with the same noise share a row of the tables.
            own = Correlation(shared.drift).own, Correlation(shared.white).own
            described = np.stack([noise.f_knee_hz, noise.alpha, *own], axis=1)
            kinds, kind = np.unique(described, axis=0, return_inverse=True)
            power = of_offsets([partial(one_over_f, f_knee_hz=k[0], alpha=k[1]) for k in kinds])
            own_drift, own_white = kinds[:, 2:3], kinds[:, 3:]
            free = np.arange(modes.shape[1] - shared.free.shape[1], modes.shape[1])
        else:
            kinds, kind = np.unique(spectra.own, axis=0, return_inverse=True)
            power = of_offsets([partial(spectra.at, own) for own in kinds])
            own_drift = own_white = np.ones((len(kinds), 1))
            free = np.arange(shared.free.shape[1])
            mode_power[len(free) :] = of_offsets(
                [partial(spectra.at, p) for p in spectra.mode_power]
            )
        mode_power[free] = np.inf
        # The paper's `C_a` also holds the white noise of a baseline's mean, although `C_W` has it
        # too. With one offset a sample it is left out, to give the maximum-likelihood map (eq. 8).
        white = own_white + (circulant and length > 1)
        inverse = 1 / np.maximum(white + own_drift * power, 1e-9)
        if not circulant:
            inverse[:, 0] = 0  # the level is free
        self.kind, self.gain, self._team = kind.ravel(), (1 - inverse).astype(dtype), team
        self._transform = many_transforms(baselines, dtype, circulant)
        self._modes, self.shared_modes = np.ascontiguousarray(modes, dtype), modes.shape[1]
        self._unmix = None if unmix is None else unmix.astype(dtype)
        if modes.shape[1]:
            # A common mode of a power law is scaled by each detector's 1/f amplitude, and any other
            # mode by 1.
            flat = np.arange(modes.shape[1]) >= shared.drift.shape[1]
            used, self._spectrum = np.unique(flat.astype(np.intp), return_inverse=True)
            amplitude = np.array([np.ones_like(power) if k else np.sqrt(power) for k in used])
            self._scale = (amplitude * inverse).astype(dtype)
            self._core = self._woodbury_core(modes, mode_power, amplitude, inverse).astype(dtype)

    def _woodbury_core(
        self, modes: np.ndarray, mode_power: np.ndarray, amplitude: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """`(1 / mode_power + Vᵀ Λ⁻¹ V)⁻¹` at each frequency."""
        count = modes.shape[1]
        core = np.zeros((inverse.shape[1], count, count))
        for k in range(count):
            overlap = np.zeros((len(inverse), count))
            np.add.at(overlap, self.kind, modes[:, k, None] * modes)
            for spectrum, other in enumerate(amplitude):
                columns = self._spectrum == spectrum
                weight = amplitude[self._spectrum[k]] * other * inverse
                core[:, k, columns] = weight.T @ overlap[:, columns]
        core = self._team.sum(core)
        unused = np.diagonal(core, axis1=1, axis2=2) == 0
        precision = np.where(unused, 1, 1 / np.maximum(mode_power.T, 1 / _MOST_POWER))
        return np.linalg.inv(core + np.eye(count) * precision[:, None, :])

    def solve(self, baselines: np.ndarray) -> np.ndarray:
        """`K⁻¹ baselines`, in place. `baselines` is (detector, baseline, realisation)."""
        if self._unmix is None or not baselines.size:
            return self._solve_unmixed(baselines)
        flat = baselines.reshape(len(baselines), -1)
        plain = self._unmix @ flat
        fitted = self._solve_unmixed(plain.reshape(baselines.shape).copy())
        flat -= self._unmix.T @ (plain - fitted.reshape(plain.shape))
        return baselines

    def _solve_unmixed(self, baselines: np.ndarray) -> np.ndarray:
        like = lanes.like(baselines)
        self._transform(baselines)
        if self.shared_modes:
            shared = np.zeros((self.shared_modes, *baselines.shape[1:]), baselines.dtype)
            coupling = self._modes, self._spectrum, self._scale, self.kind
            _to_modes(*coupling, baselines, shared, like)
            _from_modes(*coupling, self.gain, self._core, self._team.sum(shared), baselines, like)
        else:
            _apply_gain(self.gain, self.kind, baselines, like)
        return self._transform(baselines, back=True)

    def absorbed_weight(
        self, horns: Iterable[tuple[np.ndarray, np.ndarray]], count: int, shared: bool = True
    ) -> np.ndarray:
        """This rank's part of `Xᵀ K⁻¹ X`: the weight that the offsets take from some patterns `X`.

        It needs no inverse transform. `horns` yields each horn's detectors and their part of `X`,
        (detector, baseline, count), which is destroyed. `count` must be a multiple of `BATCH`, and
        the same on all the ranks of a team. With `shared=False` the common modes are left out, so
        the ranks do not communicate.
        """
        dtype, total = self.gain.dtype, np.zeros((count, count))
        modes = np.zeros((self.shared_modes * shared, self.gain.shape[1], count), dtype)
        for rows, part in horns:
            # K⁻¹ = 1 - Uᵀ (1 - K'⁻¹) U, for K' of the unmixed detectors.
            if self._unmix is not None:
                total += gram_matrix(part)
                part = np.tensordot(self._unmix[rows][:, rows].toarray(), part, 1)
            self._transform(part)
            if len(modes):
                coupling = self._modes[rows], self._spectrum, self._scale, self.kind[rows]
                _to_modes(*coupling, part, modes, (dtype.type(0),) * BATCH)
            gain, sign = self.gain[self.kind[rows], :, None], 1 if self._unmix is None else -1
            part *= np.sqrt(np.maximum(gain if sign > 0 else 1 - gain, 0))
            total += sign * gram_matrix(part)
        if len(modes):
            modes = self._team.sum(modes)
            for k, mode in enumerate(modes if self._team.rank == 0 else ()):
                total += mode.T @ np.einsum("fj,jfm->fm", self._core[:, k], modes)
        return total


def gram_matrix(matrix: np.ndarray) -> np.ndarray:
    """`matrixᵀ matrix`, where all axes but the last count as rows."""
    flat = matrix.reshape(-1, matrix.shape[-1])
    return flat.T @ flat


@kernel
def _apply_gain(gain: np.ndarray, kind: np.ndarray, data: np.ndarray, like: tuple) -> None:
    for d in range(data.shape[0]):
        own_gain, flat = gain[kind[d]], data[d].reshape(-1)
        for f in range(len(own_gain)):
            for lane in range(len(like)):
                flat[np.uint64(f * len(like) + lane)] *= own_gain[f]


@kernel
def _add_scaled(
    factor: float, scale: np.ndarray, source: np.ndarray, target: np.ndarray, like: tuple
) -> None:
    """`target += factor scale source`, for (frequency, lane)."""
    if len(like) == 1:  # a plain loop is vectorised over the frequencies instead
        flat_source, flat_target = source.reshape(len(scale)), target.reshape(len(scale))
        for f in range(len(scale)):
            flat_target[f] += factor * scale[f] * flat_source[f]
        return
    for f in range(len(scale)):
        for lane in range(0, source.shape[1], len(like)):
            part = (factor * scale[f]) * load(source, (f, lane), like)
            store(target, (f, lane), load(target, (f, lane), like) + part)


@kernel
def _to_modes(
    modes: np.ndarray,
    spectrum: np.ndarray,
    scale: np.ndarray,
    kind: np.ndarray,
    data: np.ndarray,
    shared: np.ndarray,
    like: tuple,
) -> None:
    """`shared += Vᵀ Λ⁻¹ data`: (mode, frequency, lane)."""
    for d in range(data.shape[0]):
        for k in np.flatnonzero(modes[d]):
            _add_scaled(modes[d, k], scale[spectrum[k], kind[d]], data[d], shared[k], like)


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
    """`data = gain · data + Λ⁻¹ V core shared`: the product over detectors of eq. 24."""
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
            _add_scaled(modes[d, mode], scale[spectrum[mode], kind[d]], mixed[mode], data[d], like)
