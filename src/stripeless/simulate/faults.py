"""Simulated faults: HWPSS, lines, glitches, jumps, a source, hot detectors and the readout."""

import numpy as np
import scipy.fft

from stripeless._kernels.random import Draw
from stripeless.config.faults import Hot, Hwpss, Lines, Readout, Source, Steps
from stripeless.data.scan import TOD, ScanLayout
from stripeless.simulate.tod import SimulatedTOD

_GLITCH_DECAY = 1.5  # samples
_GLITCH_SAMPLES = 16
_BUTTERWORTH_ORDER = 4


class HarmonicsTOD(SimulatedTOD):
    """An HWP-synchronous signal (HWPSS) or a spectral line, with its harmonics.

    Each detector has random phases, and amplitudes that scatter by 20% about those of `fault`.
    """

    def __init__(self, layout: ScanLayout, draw: Draw, fault: Hwpss | Lines) -> None:
        super().__init__(layout)
        self._draw, self._fault, self._kind = draw, fault, type(fault).__name__
        seconds = np.arange(layout.samples) / layout.sample_rate_hz
        duration_s = layout.samples / layout.sample_rate_hz
        cycle = 2 * np.pi * (seconds / duration_s + draw.rng(self._kind, layout.name).random())
        if isinstance(fault, Hwpss):
            assert layout.hwp is not None
            self._phase, self._gain = layout.hwp, 1 + fault.drift * np.sin(2 * cycle)
        else:
            wander_s = fault.drift * duration_s / (2 * np.pi) * np.sin(cycle)
            self._phase = 2 * np.pi * fault.frequency_hz * (seconds + wander_s)
            self._gain = np.ones(1)

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        for row, stream in zip(rows, streams, strict=True):
            rng = self._draw.rng(self._kind, self.layout.name, self.layout.detectors.name[row])
            stream[:] = self._gain * sum(
                size * rng.normal(1, 0.2) * np.cos(k * self._phase + 2 * np.pi * rng.random())
                for k, size in enumerate(self._fault.amplitudes_uK, start=1)
            )


class StepsTOD(SimulatedTOD):
    """Jumps of either sign if `lasting`, or else glitches, which decay within a few samples."""

    def __init__(self, layout: ScanLayout, draw: Draw, steps: Steps, lasting: bool) -> None:
        super().__init__(layout)
        self._draw, self._steps, self._lasting = draw, steps, lasting

    def events(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The sample at which each of one detector's events starts, and its size in uK."""
        layout, steps = self.layout, self._steps
        rng = self._draw.rng("steps", self._lasting, layout.name, layout.detectors.name[row])
        count = rng.poisson(steps.per_hour * layout.samples / layout.sample_rate_hz / 3600)
        sizes = steps.amplitude_uK * 10 ** -rng.random(count)
        signs = rng.choice([-1, 1], count) if self._lasting else 1
        return rng.integers(layout.samples, size=count), signs * sizes

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        tail = np.exp(-np.arange(_GLITCH_SAMPLES) / _GLITCH_DECAY)
        for row, stream in zip(rows, streams, strict=True):
            kicks = np.bincount(*self.events(row), minlength=len(stream))
            stream[:] = (
                np.cumsum(kicks) if self._lasting else np.convolve(kicks, tail)[: len(stream)]
            )


class SourceTOD(SimulatedTOD):
    """A Gaussian source, taken at each sample's exact direction, so it varies within a pixel."""

    def __init__(self, layout: ScanLayout, source: Source) -> None:
        super().__init__(layout)
        self._source = source

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        layout, source = self.layout, self._source
        assert layout.angles is not None
        ra, dec, fwhm = np.radians([source.ra_deg, source.dec_deg, source.fwhm_arcmin / 60])
        horns, response = layout.detectors.horn[rows], layout.detectors.response()[rows]
        for horn in np.unique(horns):
            theta, phi = layout.angles(horn)
            cosine = np.cos(theta) * np.sin(dec) + np.sin(theta) * np.cos(dec) * np.cos(phi - ra)
            profile = source.peak_uK * 0.5 ** (8 * (1 - cosine) / fwhm**2)
            turn = [
                np.ones(layout.samples),
                layout.pointing.cos2psi[horn],
                -layout.pointing.sin2psi[horn],
            ]
            streams[horns == horn] = response[horns == horn] @ turn * profile


def in_first_horns(layout: ScanLayout, count: int, place: int) -> np.ndarray:
    """This rank's rows of detector number `place` in each of the scan's first `count` horns."""
    before = sum(layout.team.gather(len(layout.pointing.pixel))[: layout.team.rank])
    return np.array([rows[place] for rows in layout.horn_rows()[: max(count - before, 0)]], int)


class HotTOD(SimulatedTOD):
    """The white noise that hot detectors have in excess of their model.

    Every rank of the layout's team must construct it.
    """

    def __init__(self, layout: ScanLayout, draw: Draw, hot: Hot) -> None:
        super().__init__(layout)
        self._draw, self._extra = draw, np.sqrt(hot.factor**2 - 1) * layout.noise.sigma
        self._rows = in_first_horns(layout, hot.detectors, -1)

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        streams[:] = 0
        for k in np.flatnonzero(np.isin(rows, self._rows)):
            rng = self._draw.rng("hot", self.layout.name, self.layout.detectors.name[rows[k]])
            streams[k] = self._extra[rows[k]] * rng.standard_normal(self.layout.samples)


class ReadTOD(SimulatedTOD):
    """A TOD after the readout: the time constant, the low-pass filter and any dead detectors.

    With `is_noise` the time constant is skipped, since detector noise arises after it.
    """

    def __init__(self, layout: ScanLayout, signal: TOD, readout: Readout, is_noise: bool) -> None:
        super().__init__(layout)
        self._signal, self._dead = signal, in_first_horns(layout, readout.dead, 0)
        f_hz = scipy.fft.rfftfreq(2 * layout.samples, 1 / layout.sample_rate_hz)
        self._response = 1 / (1 + 2j * np.pi * f_hz * readout.time_constant_s * (not is_noise))
        if readout.low_pass_hz:
            self._response /= np.sqrt(1 + (f_hz / readout.low_pass_hz) ** (2 * _BUTTERWORTH_ORDER))

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        given = self._signal[rows]
        if np.any(self._response != 1):
            mirrored = np.hstack([given, given[:, ::-1]])  # so that the end does not wrap round
            given = scipy.fft.irfft(scipy.fft.rfft(mirrored) * self._response)[:, : given.shape[1]]
        streams[:] = given
        streams[np.isin(rows, self._dead)] = 0


def read_out(
    layout: ScanLayout, signal: TOD, readout: Readout | None, is_noise: bool = False
) -> TOD:
    return signal if readout is None else ReadTOD(layout, signal, readout, is_noise)
