"""Simulated TOD that is made on demand, so that memory holds one horn's at a time."""

from abc import ABC, abstractmethod

import numpy as np

from stripeless._kernels.scratch import Scratch
from stripeless.data.scan import TOD, Detectors, Rows, ScanLayout


class SimulatedTOD(ABC):
    """A `TOD` whose rows are simulated when they are asked for. Subclasses define `fill`."""

    def __init__(self, layout: ScanLayout) -> None:
        self.layout = layout
        self._buffer = Scratch()

    def __getitem__(self, rows: Rows, /) -> np.ndarray:
        rows = np.arange(len(self.layout.detectors))[rows]
        streams = self._buffer.shaped((len(rows), self.layout.samples))
        self.fill(rows, streams)
        return streams

    @abstractmethod
    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        """Overwrite `streams`, float32 (row, sample), with the TOD of the detectors in `rows`."""


class SumTOD:
    """The sum of two or more TODs of the same layout."""

    def __init__(self, first: TOD, second: TOD, *others: TOD) -> None:
        self._parts = (first, second, *others)
        self._buffer = Scratch()

    def __getitem__(self, rows: Rows, /) -> np.ndarray:
        total = self._parts[0][rows]
        for part in self._parts[1:]:
            total = np.add(total, part[rows], out=self._buffer.shaped(total.shape))
        return total


def whole(signal: TOD, detectors: Detectors) -> np.ndarray:
    """The TOD of all detectors as one float32 (detector, sample) array."""
    streams = np.empty((0, 0), np.float32)
    for horn in np.unique(detectors.horn):
        rows = np.flatnonzero(detectors.horn == horn)
        part = signal[rows]
        if not streams.size:
            streams = np.empty((len(detectors), part.shape[1]), np.float32)
        streams[rows] = part
    return streams
