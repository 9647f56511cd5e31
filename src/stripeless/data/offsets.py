"""What the destriper solves for besides the sky: offsets, and the amplitudes of templates."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TemplateBasis:
    """A template in time. A sample is the sum of `value * amplitudes[index]` along its row."""

    index: np.ndarray  # (sample, term)
    value: np.ndarray

    @classmethod
    def steps(cls, index: np.ndarray) -> "TemplateBasis":
        return cls(index[:, None], np.ones((len(index), 1)))

    @classmethod
    def per_baseline(cls, baseline: np.ndarray, shapes: np.ndarray) -> "TemplateBasis":
        terms = shapes.shape[1]
        return cls(baseline[:, None] * terms + np.arange(terms), shapes)

    @property
    def size(self) -> int:
        return int(self.index.max()) + 1

    def expand(self, amplitudes: np.ndarray) -> np.ndarray:
        """(detector, amplitude) to (detector, sample)."""
        return np.einsum("dtk,tk->dt", amplitudes[:, self.index], self.value)


@dataclass(frozen=True)
class SolvedTemplate:
    name: str
    pattern: TemplateBasis
    values: np.ndarray  # (detector, amplitude), uK


@dataclass(frozen=True)
class Offsets:
    """The solved offsets of one scan in uK, with each detector's raw level."""

    scan: str
    detectors: tuple[str, ...]
    baseline_samples: int
    values: np.ndarray  # (detector, baseline)
    templates: tuple[SolvedTemplate, ...] = ()

    def expand(self, samples: int, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """`F a` and the templates, as time streams of some or all of the detectors."""
        streams = np.repeat(self.values[rows], self.baseline_samples, axis=1)[:, :samples]
        return sum((t.pattern.expand(t.values[rows]) for t in self.templates), streams)


def cubic_splines(x: np.ndarray) -> np.ndarray:
    """The four cubic B-splines that overlap a piece, at places from 0 to 1 in it: (place, 4)."""
    y = 1 - x
    return np.stack([y**3, 4 - 3 * x**2 * (1 + y), 4 - 3 * y**2 * (1 + x), x**3], axis=1) / 6
