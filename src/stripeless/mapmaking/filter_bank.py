"""Applies the filters of `filters` to a scan's TOD, after filling the flagged samples."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from stripeless._kernels.cosine import CosineTransform
from stripeless._kernels.jit import kernel
from stripeless._kernels.periodic import PeriodicTransform
from stripeless._kernels.scratch import Scratch
from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import BinnedSpectra
from stripeless.data.remedies import DEFAULT_SHAPE, FilterShape
from stripeless.data.scan import Rows, ScanLayout
from stripeless.data.sweeps import Sweeps
from stripeless.mapmaking.filters import FILTERS, SPECTRAL, TEMPORAL, Tuning, gain

Operator = Callable[[np.ndarray], np.ndarray]
Transform = CosineTransform | PeriodicTransform

EDGE = 32  # the fewest samples that give the level on each side of a gap


class FilterBank:
    """The filtered TOD, `h * d` of eq. 25, for several filters on one scan.

    By default a spectral filter uses a cosine transform, and removes the raw level. With `periodic`
    it follows the paper: it wraps the end of a time stream onto its start, and keeps the mean. If a
    horn's detectors share noise, their sum and differences are filtered, each according to its own
    PSD.

    Every rank of the layout's team must construct the bank.
    """

    def __init__(
        self,
        layout: ScanLayout,
        names: Sequence[str],
        scan_frequency_hz: float | None = None,
        periodic: bool = False,
        shape: FilterShape = DEFAULT_SHAPE,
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
        measured, mixing = self._mixed(rows)
        for name in self._names:
            if name in SPECTRAL and mixing is not None:
                self._filter_mixed(name, spectra, measured, mixing, out)
                yield out
                continue
            for k, (row, raw, stream) in enumerate(zip(rows, streams, out, strict=True)):
                if name in SPECTRAL:
                    h = self._gain(name, *self._power_law(row), measured[k])
                    self._transform.backward(spectra[k], h, stream)
                else:
                    prepared = self._prepared(row, raw, stream)
                    TEMPORAL[name](prepared, self._good(row), self._sweeps, self._shape)
            yield out

    def _power_law(self, row: int) -> tuple[float, float]:
        return float(self._layout.noise.f_knee_hz[row]), float(self._layout.noise.alpha[row])

    def _mixed(self, rows: np.ndarray) -> tuple[list[Operator | None], np.ndarray | None]:
        """The PSDs that filter a horn's time streams, and the matrix that first mixes them.

        A PSD is None under a power law. The matrix is None if the detectors share no noise.
        """
        noise, flags = self._layout.noise, self._layout.flags
        if noise.spectra is None:
            return [None] * len(rows), None
        live = np.ones(len(rows), bool) if flags is None else ~flags[rows].all(axis=1)
        rotation, mixing = noise.spectra.sum_and_differences(rows[live]), np.eye(len(rows))
        if rotation is None:
            return _interpolated(noise.spectra.select(rows)), None
        mixing[np.ix_(live, live)] = rotation
        return _interpolated(noise.spectra.mixed(rows, mixing)), mixing / noise.sigma[rows]

    def _filter_mixed(
        self,
        name: str,
        spectra: np.ndarray,
        measured: list[Operator | None],
        mixing: np.ndarray,
        out: np.ndarray,
    ) -> None:
        mixed = np.tensordot(mixing.astype(spectra.dtype), spectra, 1)
        for spectrum, drift, stream in zip(mixed, measured, out, strict=True):
            self._transform.backward(spectrum, self._gain(name, 0.0, 1.0, drift), stream)
        out[:] = np.linalg.inv(mixing) @ out

    def covariance(self, name: str, noise: Operator) -> Operator:
        """`h C hᵀ` for a spectral filter on unflagged TOD, in double precision. `noise` is `C`."""
        count, transform = len(self._layout.detectors), self._transform
        mixing, gains = sparse.lil_array(sparse.eye_array(count)), [np.empty(0)] * count
        for rows in self._layout.horn_rows():
            measured, of_horn = self._mixed(rows)
            if of_horn is not None:
                mixing[np.ix_(rows, rows)] = of_horn
            for row, drift in zip(rows, measured, strict=True):
                gains[row] = self._gain(name, *self._power_law(row), drift, exact=True)
        h, mix = np.array(gains), mixing.tocsc()
        unmix = sparse.csr_array(sparse.linalg.inv(mix).reshape(count, count))

        def filtered(streams: np.ndarray) -> np.ndarray:
            seen = mix.T @ transform.exact_transpose(unmix.T @ streams, h)
            return unmix @ transform.exact(mix @ noise(seen), h)

        return filtered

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


def _interpolated(spectra: BinnedSpectra) -> list[Operator | None]:
    return [functools.partial(spectra.at, power) for power in spectra.total]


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
