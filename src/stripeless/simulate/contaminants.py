"""Ground pick-up and atmosphere, and the sum of all the noise and faults of a noise case."""

from dataclasses import replace

import numpy as np

from stripeless._kernels.random import Draw
from stripeless.config.experiment import NoiseCase
from stripeless.config.systematics import Atmosphere, Ground
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import TOD, ScanLayout
from stripeless.simulate.faults import HarmonicsTOD, HotTOD, SourceTOD, StepsTOD, read_out
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import Sky, SkyTOD
from stripeless.simulate.tod import SimulatedTOD, SumTOD

_NODES_A_SCALE = 32  # nodes of a ground pattern within its correlation length


def measured_sky(layout: ScanLayout, sky: Sky, draw: Draw, case: NoiseCase) -> TOD:
    """The TOD of the sky, with the case's gain errors and readout."""
    gain = np.ones(len(layout.detectors))
    if case.gain:
        scan = layout.name if case.gain.per_scan else ""
        gain += [draw.rng("gain", scan, d).normal(0, case.gain.rms) for d in layout.detectors.name]
    return read_out(layout, SkyTOD(layout, sky, gain), case.readout)


def contaminated_noise(layout: ScanLayout, draw: Draw, case: NoiseCase) -> TOD:
    """The TOD of all but the sky: the layout's noise, and the case's contaminants and faults."""
    others: list[TOD] = []
    if case.ground:
        others.append(GroundTOD(layout, draw, case.ground))
    if case.atmosphere:
        sigma = float(np.mean(case.neq_uK_sqrt_s) * np.sqrt(layout.sample_rate_hz))
        others.append(AtmosphereTOD(layout, draw, case.atmosphere, sigma))
    if case.source:
        others.append(SourceTOD(layout, case.source))
    if case.hwpss:
        others.append(HarmonicsTOD(layout, draw, case.hwpss))
    # The signals above come through the optics, and so pass the time constant. Those below arise in
    # the detectors or after them.
    own: list[TOD] = [NoiseTOD(layout, draw)]
    if case.lines:
        own.append(HarmonicsTOD(layout, draw, case.lines))
    for steps, lasting in (case.glitches, False), (case.jumps, True):
        own += [StepsTOD(layout, draw, steps, lasting)] if steps else []
    if case.hot:
        own.append(HotTOD(layout, draw, case.hot))
    parts = [read_out(layout, part, case.readout, is_noise=True) for part in own]
    parts += [read_out(layout, part, case.readout) for part in others]
    return SumTOD(*parts) if parts[1:] else parts[0]


def within_horns(rho: float, horn: np.ndarray) -> Correlation | None:
    """The correlation `rho` between the detectors of each horn, and none between horns."""
    return Correlation(np.sqrt(rho) * (horn[:, None] == np.unique(horn))) if rho else None


class GroundTOD(SimulatedTOD):
    """Ground pick-up: smooth random functions of the boresight's azimuth, new in each scan."""

    def __init__(self, layout: ScanLayout, draw: Draw, ground: Ground) -> None:
        super().__init__(layout)
        assert layout.azimuth is not None
        self._draw, self._ground = draw, ground
        self._nodes = 2 * round(_NODES_A_SCALE * 180 / ground.scale_deg)
        node, self._fraction = np.divmod(layout.azimuth * self._nodes / (2 * np.pi), 1)
        self._node = node.astype(np.intp) % self._nodes
        self._polarised = np.array([self._pattern("shared", name) for name in "QU"])

    def _pattern(self, *source: str) -> np.ndarray:
        """A smooth random function of unit variance, at even steps of azimuth round the horizon."""
        harmonic = np.arange(self._nodes // 2 + 1)
        kernel = np.exp(-((harmonic * np.radians(self._ground.scale_deg)) ** 2) / 4)
        white = self._draw.rng("ground", self.layout.name, *source).normal(size=self._nodes)
        return np.fft.irfft(np.fft.rfft(white) * kernel) / np.linalg.norm(np.fft.irfft(kernel))

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        detectors = self.layout.detectors
        for row, response, stream in zip(rows, detectors.response()[rows], streams, strict=True):
            seen = self._pattern("detector", detectors.name[row]) + response[1:] @ self._polarised
            seen *= self._ground.rms_uK / np.sqrt(2)
            rise = np.roll(seen, -1) - seen
            stream[:] = seen[self._node] + self._fraction * rise[self._node]


class AtmosphereTOD(SimulatedTOD):
    """1/f noise with the PSD `sigma² (f_knee / f)^alpha`, common to a horn or the focal plane."""

    def __init__(
        self, layout: ScanLayout, draw: Draw, atmosphere: Atmosphere, sigma: float
    ) -> None:
        super().__init__(layout)
        detectors = layout.detectors
        # Noise is seeded by a detector's name, so those that share it are given one name.
        if atmosphere.shared_by == "horn":
            names = tuple(detectors.name[np.argmax(detectors.horn == h)] for h in detectors.horn)
        else:
            names = ("plane",) * len(detectors)
        ones = np.ones(len(names))
        model = NoiseModel(sigma * ones, atmosphere.f_knee_hz * ones, atmosphere.alpha * ones)
        drifting = replace(layout, detectors=replace(detectors, name=names), noise=model)
        own_draw = replace(draw, kind=f"{draw.kind}/atmosphere")
        self._drifts, self._names = NoiseTOD(drifting, own_draw, white=False), names
        self._last: tuple[str, np.ndarray] | None = None

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        for row, stream in zip(rows, streams, strict=True):
            if self._last is None or self._last[0] != self._names[row]:
                self._last = self._names[row], self._drifts[row : row + 1][0]
            stream[:] = self._last[1]
