"""What the destriper solves for besides the sky: offsets, and the amplitudes of templates."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TemplateBasis:
    """A template's shape in time, as a sparse (sample, amplitude) matrix.

    The template at sample `t` is the sum of `value[t] * amplitudes[index[t]]`.
    """

    index: np.ndarray  # (sample, term)
    value: np.ndarray  # (sample, term)

    @classmethod
    def steps(cls, index: np.ndarray) -> "TemplateBasis":
        """A piecewise-constant template: sample `t` takes the amplitude `index[t]`."""
        return cls(index[:, None], np.ones((len(index), 1)))

    @classmethod
    def per_baseline(cls, baseline: np.ndarray, shapes: np.ndarray) -> "TemplateBasis":
        """A template in which each baseline has its own amplitudes of `shapes` (sample, term)."""
        terms = shapes.shape[1]
        return cls(baseline[:, None] * terms + np.arange(terms), shapes)

    @property
    def size(self) -> int:
        """The number of amplitudes."""
        return int(self.index.max()) + 1

    def expand(self, amplitudes: np.ndarray) -> np.ndarray:
        """Turn amplitudes (detector, amplitude) into time streams (detector, sample)."""
        return np.einsum("dtk,tk->dt", amplitudes[:, self.index], self.value)


@dataclass(frozen=True)
class SolvedTemplate:
    """One template of one scan, with the amplitudes that the destriper found."""

    name: str
    pattern: TemplateBasis
    values: np.ndarray  # (detector, amplitude), uK


@dataclass(frozen=True)
class Offsets:
    """The solved offsets `a` of one scan, in uK. They include each detector's raw level."""

    scan: str
    detectors: tuple[str, ...]
    baseline_samples: int
    values: np.ndarray  # (detector, baseline)
    templates: tuple[SolvedTemplate, ...] = ()

    def expand(self, samples: int, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """`F a` (eq. 10) plus the templates, as time streams of the detectors in `rows`."""
        streams = np.repeat(self.values[rows], self.baseline_samples, axis=1)[:, :samples]
        return sum((t.pattern.expand(t.values[rows]) for t in self.templates), streams)


def cubic_splines(x: np.ndarray) -> np.ndarray:
    """The four cubic B-splines that overlap one piece, at `x` from 0 to 1: (len(x), 4)."""
    y = 1 - x
    return np.stack([y**3, 4 - 3 * x**2 * (1 + y), 4 - 3 * y**2 * (1 + x), x**3], axis=1) / 6
