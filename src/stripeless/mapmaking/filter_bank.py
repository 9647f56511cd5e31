"""Applies the filters of `filters` to a scan's TOD, with flagged samples bridged."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stripeless._kernels.cosine import CosineTransform
from stripeless._kernels.jit import kernel
from stripeless._kernels.periodic import PeriodicTransform
from stripeless._kernels.scratch import Scratch
from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Rows, ScanLayout
from stripeless.data.sweeps import Sweeps
from stripeless.mapmaking.filters import FILTERS, SPECTRAL, TEMPORAL, Tuning, gain

Operator = Callable[[np.ndarray], np.ndarray]
Transform = CosineTransform | PeriodicTransform

EDGE = 32  # the fewest samples that give the level on each side of a gap


class FilterBank:
    """`h * d` of the paper's filtered map, for several filters on one scan.

    A spectral filter works through a cosine transform, and removes the raw level. If `periodic`,
    it is the paper's: it wraps the stream's end onto its start, and keeps the mean.
    All the ranks of the layout's team must make the bank.
    """

    def __init__(
        self,
        layout: ScanLayout,
        names: Sequence[str],
        scan_frequency_hz: float | None = None,
        periodic: bool = False,
    ) -> None:
        for name in names:
            if name not in FILTERS:
                raise StripelessError(
                    f"no filter is named {name}: choose from {', '.join(FILTERS)}"
                )
        self._layout, self._names = layout, tuple(names)
        self._sweeps = Sweeps(layout, scan_frequency_hz)
        self._transform: Transform = (PeriodicTransform if periodic else CosineTransform)(
            layout.samples
        )
        self._keeps_mean = periodic
        self._spectra, self._streams = Scratch(), Scratch()
        self._gain = functools.lru_cache(4 * len(names))(
            functools.partial(_gain, self._transform, layout.sample_rate_hz, self._sweeps)
        )
        self._find_sweeps()

    def _find_sweeps(self) -> None:
        """Try each filter once, so that it asks for the sweeps while the team is still together."""
        for name in self._names:
            if name in SPECTRAL:
                SPECTRAL[name](np.ones(1), Tuning(1.0, 1.0, lambda: self._sweeps.frequency_hz))
            else:
                nothing = np.zeros(self._layout.samples, np.float32)
                TEMPORAL[name](nothing, nothing == 0, self._sweeps)

    def apply(self, rows: Rows, streams: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each filter's float32 (detector, sample) streams, in a buffer that is reused."""
        rows = np.arange(len(self._layout.detectors))[rows]
        out = self._streams.shaped(streams.shape)
        spectra = self._spectra.shaped((len(rows), *self._transform.shape))
        if any(name in SPECTRAL for name in self._names):
            for row, raw, spectrum in zip(rows, streams, spectra, strict=True):
                if self._layout.flags is None and raw.dtype == np.float32:  # spares a copy
                    level = self._level(row, raw)
                    self._transform.forward(np.ascontiguousarray(raw), level, spectrum)
                else:
                    self._transform.forward(self._prepared(row, raw, out[0]), 0, spectrum)
        noise = self._layout.noise
        for name in self._names:
            for row, raw, spectrum, stream in zip(rows, streams, spectra, out, strict=True):
                if name in SPECTRAL:
                    h = self._gain(name, float(noise.f_knee_hz[row]), float(noise.alpha[row]))
                    self._transform.backward(spectrum, h, stream)
                else:
                    TEMPORAL[name](self._prepared(row, raw, stream), self._good(row), self._sweeps)
            yield out

    def covariance(self, name: str, noise: Operator) -> Operator:
        """`h C hᵀ` of a spectral filter on unflagged streams, in double precision, given `C`."""
        model, transform = self._layout.noise, self._transform
        shapes = zip(model.f_knee_hz.tolist(), model.alpha.tolist(), strict=True)
        h = np.array([self._gain(name, *shape, exact=True) for shape in shapes])
        return lambda streams: transform.exact(noise(transform.exact_transpose(streams, h)), h)

    def _good(self, row: int) -> np.ndarray:
        flags = self._layout.flags
        return np.ones(self._layout.samples, bool) if flags is None else ~flags[row]

    def _level(self, row: int, raw: np.ndarray) -> float:
        """What is taken off a stream first, so that a large raw level costs it no precision."""
        flags = self._layout.flags
        return 0.0 if self._keeps_mean else raw[0 if flags is None else flags[row].argmin()]

    def _prepared(self, row: int, raw: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with a stream whose gaps are bridged and whose level is small."""
        flags = None if self._layout.flags is None else self._layout.flags[row]
        level = self._level(row, raw)
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            precision = np.result_type(raw.dtype, np.float32)
            np.subtract(raw, level, out=out, dtype=precision, casting="same_kind")
        if flags is not None:
            fill_gaps(out, np.ascontiguousarray(flags), EDGE)
        return out


def _gain(
    transform: Transform,
    sample_rate_hz: float,
    sweeps: Sweeps,
    name: str,
    f_knee_hz: float,
    alpha: float,
    exact: bool = False,
) -> np.ndarray:
    """A spectral filter's gain for each number in a fast spectrum, or in an `exact` one."""
    tuning = Tuning(f_knee_hz, alpha, lambda: sweeps.frequency_hz)

    def at(cycles: np.ndarray) -> np.ndarray:
        f_hz = cycles * cycles.dtype.type(sample_rate_hz)
        return gain(name, f_hz, tuning, keep_mean=isinstance(transform, PeriodicTransform))

    return at(transform.exact_frequencies()) if exact else transform.fast_gain(at)


@kernel
def fill_gaps(stream: np.ndarray, flags: np.ndarray, reach: int) -> None:
    """Bridge each flagged stretch with a straight line between the levels on its two sides.

    A level is the mean over as many samples as the gap has, within `EDGE` and `reach`.
    """
    start = 0
    while start < len(stream):
        stop = start
        while stop < len(stream) and flags[stop]:
            stop += 1
        if stop > start:
            width = max(EDGE, min(stop - start, reach))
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
