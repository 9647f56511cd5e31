"""Applies the filters of `filters` to a scan's TOD, after filling the flagged samples."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from stripeless._kernels.cosine import CosineTransform
from stripeless._kernels.jit import kernel
from stripeless._kernels.periodic import PeriodicTransform
from stripeless._kernels.scratch import Scratch
from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import NoiseModel, one_over_f
from stripeless.data.remedies import DEFAULT_SHAPE, FilterShape
from stripeless.data.scan import Rows, ScanLayout
from stripeless.data.sweeps import Sweeps
from stripeless.mapmaking.filters import FILTERS, SPECTRAL, TEMPORAL, Tuning, gain

Operator = Callable[[np.ndarray], np.ndarray]
Transform = CosineTransform | PeriodicTransform
_Noise = tuple[float, float, Operator | None]  # a knee, a slope, and any PSD that replaces them

EDGE = 32  # the fewest samples that give the level on each side of a gap


class FilterBank:
    """The filtered TOD, `h * d` of eq. 25, for several filters on one scan.

    By default a spectral filter uses a cosine transform, and removes the raw level. With `periodic`
    it follows the paper: it wraps the end of a time stream onto its start, and keeps the mean. If a
    horn is in `mixing` (see `Pairs`), or its detectors share noise, their sum and differences are
    filtered, each according to its own PSD.

    Every rank of the layout's team must construct the bank.
    """

    def __init__(
        self,
        layout: ScanLayout,
        names: Sequence[str],
        scan_frequency_hz: float | None = None,
        periodic: bool = False,
        shape: FilterShape = DEFAULT_SHAPE,
        mixing: Mapping[int, np.ndarray] = {},
    ) -> None:
        for name in names:
            if name not in FILTERS:
                raise StripelessError(
                    f"no filter is named {name}: choose from {', '.join(FILTERS)}"
                )
        self._layout, self._names, self._shape = layout, tuple(names), shape
        self._sweeps = Sweeps(layout, scan_frequency_hz)
        self._transform: Transform = (PeriodicTransform if periodic else CosineTransform)(
            layout.samples
        )
        self._keeps_mean = periodic
        self._spectra, self._streams = Scratch(), Scratch()
        self._gain = functools.lru_cache(4 * len(names))(
            functools.partial(_gain, self._transform, layout.sample_rate_hz, self._sweeps, shape)
        )
        self._of_horn = functools.cache(functools.partial(_mixed, layout, mixing))
        self._find_sweeps()

    def _find_sweeps(self) -> None:
        """Run each filter once, since finding the sweeps may need all of the team's ranks."""
        for name in self._names:
            if name in SPECTRAL:
                SPECTRAL[name](np.ones(1), Tuning(1.0, 1.0, lambda: self._sweeps.frequency_hz))
            else:
                nothing = np.zeros(self._layout.samples, np.float32)
                TEMPORAL[name](nothing, nothing == 0, self._sweeps, self._shape)

    def apply(
        self, rows: Rows, streams: np.ndarray, known: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Yield each filter's TOD of `rows`: float32 (detector, sample), in a reused buffer.

        `known` is the Fourier transform of `streams`, if a `SpectralTOD` can give it.
        """
        rows = np.arange(len(self._layout.detectors))[rows]
        out = self._streams.shaped(streams.shape)
        spectra = self._spectra.shaped((len(rows), *self._transform.shape))
        if known is not None and self._keeps_mean and self._layout.flags is None:
            spectra = known
        elif any(name in SPECTRAL for name in self._names):
            for row, raw, spectrum in zip(rows, streams, spectra, strict=True):
                if self._layout.flags is None and raw.dtype == np.float32:  # spares a copy
                    level = self._level(row, raw)
                    self._transform.forward(np.ascontiguousarray(raw), level, spectrum)
                else:
                    self._transform.forward(self._prepared(row, raw, out[0]), 0, spectrum)
        noises, mixing = self._of_horn(tuple(rows.tolist()))
        for name in self._names:
            if name in SPECTRAL and mixing is not None:
                self._filter_mixed(name, spectra, noises, mixing, out)
                yield out
                continue
            for k, (row, raw, stream) in enumerate(zip(rows, streams, out, strict=True)):
                if name in SPECTRAL:
                    self._transform.backward(spectra[k], self._gain(name, *noises[k]), stream)
                else:
                    prepared = self._prepared(row, raw, stream)
                    TEMPORAL[name](prepared, self._good(row), self._sweeps, self._shape)
            yield out

    def _filter_mixed(
        self,
        name: str,
        spectra: np.ndarray,
        noises: list[_Noise],
        mixing: np.ndarray,
        out: np.ndarray,
    ) -> None:
        mixed = np.tensordot(mixing.astype(spectra.dtype), spectra, 1)
        for spectrum, noise, stream in zip(mixed, noises, out, strict=True):
            self._transform.backward(spectrum, self._gain(name, *noise), stream)
        out[:] = np.linalg.inv(mixing).astype(out.dtype) @ out

    def exact(self, name: str) -> tuple[Operator, Operator]:
        """A spectral filter `h` and `hᵀ`, on all of a scan's unflagged TOD, in double precision."""
        count, transform = len(self._layout.detectors), self._transform
        mixing, gains = sparse.lil_array(sparse.eye_array(count)), [np.empty(0)] * count
        for rows in self._layout.horn_rows():
            noises, of_horn = self._of_horn(tuple(rows.tolist()))
            if of_horn is not None:
                mixing[np.ix_(rows, rows)] = of_horn
            for row, own in zip(rows, noises, strict=True):
                gains[row] = self._gain(name, *own, exact=True)
        h, mix = np.array(gains), mixing.tocsc()
        unmix = sparse.csr_array(sparse.linalg.inv(mix).reshape(count, count))
        return (
            lambda streams: unmix @ transform.exact(mix @ streams, h),
            lambda streams: mix.T @ transform.exact_transpose(unmix.T @ streams, h),
        )

    def _good(self, row: int) -> np.ndarray:
        flags = self._layout.flags
        return np.ones(self._layout.samples, bool) if flags is None else ~flags[row]

    def _level(self, row: int, raw: np.ndarray) -> float:
        """The value to subtract before filtering, so that a large raw level costs no precision."""
        flags = self._layout.flags
        return 0.0 if self._keeps_mean else raw[0 if flags is None else flags[row].argmin()]

    def _prepared(self, row: int, raw: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with a detector's TOD, less its level and with its gaps filled."""
        flags = None if self._layout.flags is None else self._layout.flags[row]
        level = self._level(row, raw)
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            precision = np.result_type(raw.dtype, np.float32)
            np.subtract(raw, level, out=out, dtype=precision, casting="same_kind")
        if flags is not None:
            fill_gaps(out, np.ascontiguousarray(flags), EDGE)
        return out


def _mixed(
    layout: ScanLayout, of_pairs: Mapping[int, np.ndarray], horn: tuple[int, ...]
) -> tuple[list[_Noise], np.ndarray | None]:
    """The noise that tunes each of a horn's filters, and any matrix that first mixes them."""
    rows = np.array(horn)
    noise = layout.noise.select(rows)
    rotation, own = of_pairs.get(layout.detectors.horn[rows[0]]), _unmixed_noise(noise)
    if noise.spectra is None and (rotation is None or len(set(own)) == 1):
        return own, None  # a filter that all the detectors share commutes with the mixing
    live = np.ones(len(rows), bool) if layout.flags is None else ~layout.flags[rows].all(axis=1)
    if rotation is not None:
        rotation = rotation * noise.sigma[live]
    elif noise.spectra is not None and len(set(layout.detectors.intensity[rows] == 0)) == 1:
        # The test keeps I out of a time stream that has none, such as a demodulated Q.
        rotation = noise.spectra.sum_and_differences(np.flatnonzero(live))
    if rotation is None:
        return own, None
    mixing = np.eye(len(rows))
    mixing[np.ix_(live, live)] = rotation
    return _mixed_noise(noise, mixing), mixing / noise.sigma


def _unmixed_noise(noise: NoiseModel) -> list[_Noise]:
    spectra, laws = noise.spectra, zip(noise.f_knee_hz.tolist(), noise.alpha.tolist(), strict=True)
    return [
        (*law, None if spectra is None else functools.partial(spectra.at, spectra.total[row]))
        for row, law in enumerate(laws)
    ]


def _mixed_noise(noise: NoiseModel, mixing: np.ndarray) -> list[_Noise]:
    """The noise of `mixing @ streams`, for one horn's time streams in units of sigma."""
    shares = mixing**2 / np.sum(mixing**2, axis=1, keepdims=True)
    mean = replace(noise, f_knee_hz=shares @ noise.f_knee_hz, alpha=shares @ noise.alpha)
    if noise.spectra is not None:
        spectra = noise.spectra.mixed(np.arange(len(mixing)), mixing)
        return _unmixed_noise(replace(mean, spectra=spectra))

    def drift(share: list[float], f_hz: np.ndarray) -> np.ndarray:
        parts = zip(share, noise.f_knee_hz.tolist(), noise.alpha.tolist(), strict=True)
        return sum((part * one_over_f(f_hz, *law) for part, *law in parts if part), 0 * f_hz)

    laws = zip(_unmixed_noise(mean), shares.tolist(), strict=True)
    return [(knee, alpha, functools.partial(drift, share)) for (knee, alpha, _), share in laws]


def _gain(
    transform: Transform,
    sample_rate_hz: float,
    sweeps: Sweeps,
    shape: FilterShape,
    name: str,
    f_knee_hz: float,
    alpha: float,
    measured: Operator | None = None,
    exact: bool = False,
) -> np.ndarray:
    """A spectral filter's gain, for the transform's `backward`, or for its `exact` method."""
    tuning = Tuning(f_knee_hz, alpha, lambda: sweeps.frequency_hz, shape, measured)

    def at(cycles: np.ndarray) -> np.ndarray:
        f_hz = cycles * cycles.dtype.type(sample_rate_hz)
        return gain(name, f_hz, tuning, keep_mean=isinstance(transform, PeriodicTransform))

    return at(transform.exact_frequencies()) if exact else transform.fast_gain(at)


@kernel
def fill_gaps(stream: np.ndarray, flags: np.ndarray, reach: int) -> None:
    """Fill each flagged stretch with a straight line between the levels on its two sides.

    A level is the mean over as many samples as the gap has: at least `EDGE`, but at most `reach`.
    """
    start = 0
    while start < len(stream):
        stop = start
        while stop < len(stream) and flags[stop]:
            stop += 1
        if stop > start:
            width = min(max(stop - start, EDGE), max(reach, 2))
            before, left = _edge(stream, flags, start - width, start)
            after, right = _edge(stream, flags, stop, stop + width)
            if start == 0:
                before = after
            if stop == len(stream):
                after = before
            for t in range(start, stop):
                stream[t] = before + (after - before) * (t - left) / (right - left)
        start = stop + 1


@kernel
def _edge(stream: np.ndarray, flags: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    """The mean value and position of the good samples from `start` to `stop`."""
    count, value, position = 0, 0.0, 0.0
    for t in range(max(start, 0), min(stop, len(stream))):
        if not flags[t]:
            count, value, position = count + 1, value + stream[t], position + t
    return (value / count, position / count) if count else (0.0, float(start))
