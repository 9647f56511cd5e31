"""Subtracting tones: the HWP-synchronous signal (HWPSS), and narrow lines.

A tone is a sinusoid of known phase, whose amplitude changes slowly. Each amplitude is a cubic
spline in time, fitted to each detector by least squares. The fit is to the steps between samples,
so 1/f noise, atmosphere and jumps hardly affect it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from stripeless._kernels.jit import kernel
from stripeless.data.offsets import cubic_splines
from stripeless.data.remedies import (
    FEWEST_TURNS,
    SHORTEST_PIECE,
    Band,
    Remedies,
    check_removable,
    notch_hz,
)
from stripeless.data.scan import ScanLayout
from stripeless.preprocess.outliers import BLOCK, with_outliers

_LONGEST_LAG = 2 * BLOCK  # a longer step could straddle the samples that are cut around a jump
_STIFFNESS = 1e-7  # a weak penalty on changes of amplitude, which holds it steady through a gap
_CHUNK = 1 << 18  # the most elements of the design matrix that are held at a time
_MOST_FITS = 8
_STILL_RAD = 0.01  # a HWP that stays this near one angle is at rest
_ENOUGH_STEPS = 4096  # this many steps are enough to measure the typical one


def hwp_frequency_hz(angle: np.ndarray | None, sample_rate_hz: float) -> float:
    """The HWP's rotation frequency, from its angle in radians. 0 if there is no spinning HWP."""
    if angle is None:
        return 0.0
    some = np.arange(0, len(angle) - 1, 1 + len(angle) // 1024)
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        steps = np.abs(np.angle(np.exp(1j * (angle[some + 1] - angle[some].astype(float)))))
    steps = steps[np.isfinite(steps)]
    turns = np.median(steps) / (2 * np.pi) if len(steps) else 0.0  # per sample
    return float(turns * sample_rate_hz) if turns * len(angle) >= FEWEST_TURNS else 0.0


def turns_too_little(angle: np.ndarray | None, sample_rate_hz: float) -> bool:
    """Whether a HWP moves, so that its signal varies, but too little for that to be fitted."""
    if angle is None or hwp_frequency_hz(angle, sample_rate_hz):
        return False
    turn = np.exp(1j * angle[np.isfinite(angle)])
    if not len(turn):
        return False
    usual = np.median(turn.real) + 1j * np.median(turn.imag)
    return bool(np.quantile(np.abs(turn - usual), 0.99) > _STILL_RAD)  # a few angles may be wild


@dataclass(frozen=True)
class Tones:
    """Harmonics 1 to `harmonics` of one phase, such as the HWP's angle, and their fit to a TOD.

    The cosine and the sine of each harmonic have an amplitude that is a cubic spline in time.
    """

    phase: np.ndarray  # (sample,) radians
    harmonics: int
    piece: int  # the length of each piece of the splines, in samples
    lag: int  # the fit is to the differences between samples that are this far apart

    @classmethod
    def of(cls, layout: ScanLayout, remedies: Remedies) -> list[Tones]:
        """The tones that `remedies` ask for: the HWPSS, if the scan's HWP spins, and each line."""
        found = [cls._line(layout, band) for band in remedies.lines]
        if remedies.hwpss and (hwp_hz := hwp_frequency_hz(layout.hwp, layout.sample_rate_hz)):
            assert layout.hwp is not None
            angle = np.nan_to_num(layout.hwp.astype(float), posinf=0, neginf=0)
            timing = hwp_hz * remedies.hwpss, max(remedies.hwpss_drift_s, 4 / hwp_hz)
            found.insert(0, cls(angle, remedies.hwpss, *_piece_and_lag(layout, *timing)))
        return found

    @classmethod
    def _line(cls, layout: ScanLayout, band: Band) -> Tones:
        rate_hz, centre_hz, piece_s = layout.sample_rate_hz, sum(band) / 2, 1 / notch_hz(band)
        check_removable(band, rate_hz, layout.name)
        phase = 2 * np.pi * centre_hz / rate_hz * np.arange(layout.samples)
        return cls(phase, 1, *_piece_and_lag(layout, centre_hz, piece_s))

    @property
    def pieces(self) -> int:
        return -(-len(self.phase) // self.piece)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """`exp(i phase)` at each sample, and the four basis splines across one piece.

        The splines are (2, sample, 4): at each sample, and at the sample `lag` before it.
        """
        places = np.arange(self.piece) + 0.5 - np.array([[0], [self.lag]])
        return np.exp(1j * self.phase), np.array([cubic_splines(p / self.piece) for p in places])

    def _design(self, samples: np.ndarray, steps: bool = False) -> np.ndarray:
        """The design matrix at these samples, or with `steps` its differences over `lag`.

        The last axis has `8 * harmonics` columns: each of the four splines of the sample's piece,
        times the cosine and the sine of each harmonic.
        """
        design = np.empty((samples.size, 4, 2 * self.harmonics))
        _fill_design(*self._factors, samples.ravel(), self.lag * steps, design)
        return design.reshape(*samples.shape, -1)

    def _chunks(self, rows: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield a few pieces at a time: a slice of pieces, a slice of samples, and their indices.

        The indices are (piece, sample), and those of the last piece may run past the scan's end.
        """
        count = max(1, _CHUNK // (self.piece * max(8 * self.harmonics, rows)))
        for first in range(0, self.pieces, count):
            last = min(first + count, self.pieces)
            samples = np.arange(first * self.piece, last * self.piece).reshape(-1, self.piece)
            yield slice(first, last), slice(first * self.piece, last * self.piece), samples

    def subtract(self, signal: np.ndarray, amplitudes: np.ndarray) -> None:
        """Subtract the tones in place. `amplitudes` is (detector, knot, 2 * harmonics)."""
        for pieces, span, samples in self._chunks(len(signal)):
            knots = np.arange(pieces.start, pieces.stop)[:, None] + np.arange(4)
            own = amplitudes[:, knots].reshape(len(signal), len(knots), -1).swapaxes(0, 1)
            _subtract_pieces(own @ self._design(samples).mT, span.start, signal)

    def fit(self, signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
        """The amplitudes, as `subtract` takes them, that best fit the unflagged samples."""
        size, lag = 8 * self.harmonics, self.lag
        unused = np.ones((len(signal), self.pieces * self.piece), bool)
        unused[:, lag : signal.shape[1]] = bad[:, lag:] | bad[:, :-lag]
        live = np.flatnonzero(~unused.all(axis=1)).tolist()
        always = np.logical_and.reduce(unused)
        gram, sums = np.empty((self.pieces, size, size)), np.empty((self.pieces, len(signal), size))
        scale = 0.0
        for pieces, span, samples in self._chunks(len(signal)):
            design = self._design(samples, steps=True)
            scale = max(scale, np.mean(design[0] ** 2) * 8 * self.piece)
            design[always[samples]] = 0
            gram[pieces] = design.mT @ design
            data = np.empty((len(signal), samples.size))
            _good_steps(signal, unused, span.start, lag, data)
            sums[pieces] = data.reshape(len(signal), *samples.shape).swapaxes(0, 1) @ design

        right = np.zeros((len(signal), self.pieces + 3, size // 4))
        for k, part in enumerate(np.split(sums, 4, axis=2)):
            right[:, k : k + self.pieces] += part.swapaxes(0, 1)
        # Detectors with the same flags share a normal matrix, and are solved together.
        alike: dict[bytes, list[int]] = {}
        for row in live:
            alike.setdefault(np.flatnonzero(unused[row] > always).tobytes(), []).append(row)
        for extra, rows in alike.items():
            band = _banded(gram - self._gram(np.frombuffer(extra, np.intp)), _STIFFNESS * scale)
            solved = scipy.linalg.solveh_banded(
                band, right[rows].reshape(len(rows), -1).T, lower=True
            )
            right[rows] = solved.T.reshape(len(rows), -1, size // 4)
        return right

    def _gram(self, samples: np.ndarray) -> np.ndarray:
        """What these samples contribute to the normal matrix of each piece."""
        gram = np.zeros((self.pieces, 8 * self.harmonics, 8 * self.harmonics))
        if len(samples):
            design = self._design(samples, steps=True)
            pieces, starts = np.unique(samples // self.piece, return_index=True)
            for piece, part in zip(pieces, np.split(design, starts[1:]), strict=True):
                gram[piece] = part.T @ part
        return gram


@kernel
def _fill_design(
    turn: np.ndarray, splines: np.ndarray, samples: np.ndarray, lag: int, design: np.ndarray
) -> None:
    """Fill `design`, (sample, 4, 2 * harmonics). With a `lag`, subtract the row that far back."""
    waves = np.zeros((2, design.shape[2]))
    for k, t in enumerate(samples):
        for when in range(2 if lag else 1):
            wave = step = turn[min(max(t - when * lag, 0), len(turn) - 1)]
            for h in range(0, design.shape[2], 2):
                waves[when, h], waves[when, h + 1], wave = wave.real, wave.imag, wave * step
        place = t % splines.shape[1]
        for j in range(4):
            now, before = splines[0, place, j], splines[1, place, j]
            for h in range(design.shape[2]):
                design[k, j, h] = now * waves[0, h] - before * waves[1, h]


@kernel
def _subtract_pieces(model: np.ndarray, start: int, signal: np.ndarray) -> None:
    """Subtract `model`, (piece, detector, sample), from sample `start` up to the scan's end."""
    for piece in range(len(model)):
        for row in range(len(signal)):
            part, own = signal[row, start + piece * model.shape[2] :], model[piece, row]
            for t in range(min(len(part), len(own))):
                part[t] -= own[t]


@kernel
def _good_steps(
    signal: np.ndarray, unused: np.ndarray, start: int, lag: int, out: np.ndarray
) -> None:
    """Fill `out` with the differences over `lag`, from sample `start` on, and 0 where `unused`."""
    out[:], first = 0, max(start, lag)
    for row in range(len(signal)):
        now, before = signal[row, first : start + out.shape[1]], signal[row, first - lag :]
        skipped, steps = unused[row, first:], out[row, first - start :]
        for t in range(len(now)):
            steps[t] = 0 if skipped[t] else now[t] - before[t]


def _piece_and_lag(layout: ScanLayout, highest_hz: float, piece_s: float) -> tuple[int, int]:
    """In samples: a piece that divides the scan evenly, and a lag of 1/4 of the fastest cycle."""
    pieces = np.ceil(layout.samples / max(piece_s * layout.sample_rate_hz, SHORTEST_PIECE))
    lag = np.clip(layout.sample_rate_hz / (4 * highest_hz), 1, _LONGEST_LAG)
    return int(np.ceil(layout.samples / pieces)), int(min(lag, max(layout.samples - 1, 1)))


def _banded(gram: np.ndarray, stiffness: float) -> np.ndarray:
    """Assemble the pieces' normal matrices into one for all the knots, in lower banded form."""
    pieces, size = len(gram), gram.shape[1]
    waves, (i, j) = size // 4, np.tril_indices(size)
    columns = (pieces + 3) * waves
    places = (i - j) * columns + j + waves * np.arange(pieces)[:, None]
    band: np.ndarray = np.bincount(places.ravel(), gram[:, i, j].ravel(), size * columns).reshape(
        size, columns
    )
    stiffness = stiffness or 1.0
    band[0] += 1e-2 * stiffness  # keeps it regular if a harmonic aliases onto another, or onto 0 Hz
    band[0, waves:] += stiffness
    band[0, :-waves] += stiffness
    band[waves, :-waves] -= stiffness
    return band


def remove_tones(signal: np.ndarray, bad: np.ndarray, tones: list[Tones]) -> list[np.ndarray]:
    """Fit and subtract the tones in place, and return the amplitudes of each.

    Outliers are left out of every fit but the first, because a glitch or a source would otherwise
    leave ringing for minutes. Each detector is refitted until no unflagged sample changes by more
    than its noise.
    """
    amplitudes = [np.zeros((len(signal), one.pieces + 3, 2 * one.harmonics)) for one in tones]
    rows = np.arange(len(signal))
    for refit in range(_MOST_FITS):
        if not len(rows):
            break
        streams, flagged = signal[rows], bad[rows]
        cut = with_outliers(streams, flagged) if refit else flagged
        for one, total in zip(tones, amplitudes, strict=True):
            more = one.fit(streams, cut)
            one.subtract(streams, more)
            total[rows] += more
        moving = [
            not refit or _has_moved(signal[row], *after)
            for row, *after in zip(rows, streams, flagged, strict=True)
        ]
        signal[rows] = streams
        rows = rows[moving]
    return amplitudes


def _has_moved(before: np.ndarray, after: np.ndarray, bad: np.ndarray) -> bool:
    good = np.flatnonzero(~bad)
    if len(good) < 2:
        return False
    stride = 1 + len(good) // _ENOUGH_STEPS
    usual = np.median(np.abs(after[good[1::stride]] - after[good[:-1:stride]]))
    return bool(np.any((np.abs(after - before) > usual) > bad))
