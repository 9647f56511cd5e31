"""The simulated focal plane: the positions of its horns, and the detectors behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Detectors

_DIODES = ("Q1", "U1", "Q2", "U2")  # 45 degrees apart, so the second pair sees -Q and -U
_BOLOMETERS = ("A", "B")  # 90 degrees apart
_WIDEST_DEG = 45.0


@dataclass(frozen=True)
class FocalPlane:
    """The horns' offsets from the boresight, each (horn,) in radians, and their detectors."""

    names: tuple[str, ...]
    x: np.ndarray  # towards greater azimuth
    y: np.ndarray  # towards greater elevation
    angle: np.ndarray  # of polarisation, from y towards x
    detectors: Detectors  # sorted by horn

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def hexagon(
        cls, horns: int, spacing_deg: float, diodes: int = 2, bolometers: bool = False
    ) -> FocalPlane:
        """A plane of the `horns` points nearest to the centre of a hexagonal grid, centre first.

        A bolometer pair measures only one of Q and U, so every other pair in a row is turned 45°.
        """
        reach = int(np.sqrt(horns)) + 1
        a, b = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        place = a + b * np.exp(1j * np.pi / 3)
        # Opposite places come together, so that an unfinished ring stays balanced.
        axis = np.round(np.angle(place, deg=True), 6) % 180
        order = np.lexsort((np.round(axis, 3), a**2 + a * b + b**2))
        place = spacing_deg * place[order[:horns]]
        psi_deg = 45.0 * bolometers * (a[order[:horns]] % 2)
        return cls.from_table(place.real, place.imag, None, psi_deg, diodes, bolometers)

    @classmethod
    def from_table(
        cls,
        x_deg: np.ndarray,
        y_deg: np.ndarray,
        name: Sequence[str] | None = None,
        psi_deg: np.ndarray | float = 0.0,
        diodes: int = 2,
        bolometers: bool = False,
        detectors: Detectors | None = None,
    ) -> FocalPlane:
        """A plane with one horn for each row of a focal-plane table.

        Unless `detectors` is given, each horn has a pair of bolometers if `bolometers` is true.
        Otherwise it has the `diodes` of a correlation receiver, which is blind to I.
        """
        labels = [f"h{horn:02d}" for horn in range(len(x_deg))] if name is None else name
        names = tuple(map(str, labels))
        if not names:
            raise StripelessError("the focal plane has no horns")
        unique, counts = np.unique(names, return_counts=True)
        if counts.max() > 1:
            raise StripelessError(f"the focal plane has two horns named {unique[counts.argmax()]}")
        too_far = ~(np.hypot(x_deg, y_deg) <= _WIDEST_DEG)
        if too_far.any():
            horn, advice = too_far.argmax(), "the focal plane's offsets must be in degrees"
            culprit = f"horn {names[horn]}"
            if detectors:
                culprit = f"detector {detectors.name[np.searchsorted(detectors.horn, horn)]}"
                advice = "a quaternion must be in the order x, y, z, w"
            raise StripelessError(
                f"{culprit} is not within {_WIDEST_DEG:g} degrees of the boresight: {advice}"
            )
        angle = np.radians(np.broadcast_to(psi_deg, len(names)))
        detectors = detectors or _receivers(names, diodes, bolometers)
        return cls(names, np.radians(x_deg), np.radians(y_deg), angle, detectors)

    @property
    def reach(self) -> float:
        """The farthest horn's distance from the boresight, in radians."""
        return float(np.hypot(self.x, self.y).max())

    def rows(self, horns: Sequence[int]) -> np.ndarray:
        """The rows of the detectors in these horns."""
        index = np.array(horns, int)
        starts, stops = np.searchsorted(self.detectors.horn, [index, index + 1])
        return np.concatenate([index[:0], *map(np.arange, starts, stops)])

    def select(self, horns: Sequence[int]) -> FocalPlane:
        """The plane of some of the horns. Detectors keep their names, which seed their noise."""
        names, index = tuple(self.names[horn] for horn in horns), np.array(horns, int)
        horn = np.repeat(np.arange(len(index)), np.bincount(self.detectors.horn)[index])
        detectors = replace(self.detectors.select(self.rows(horns)), horn=horn)
        return FocalPlane(names, self.x[index], self.y[index], self.angle[index], detectors)

    def axes(self, boresight_angle: float) -> np.ndarray:
        """(horn, 2, 3): each horn's line of sight and its polarisation direction.

        The components are along the telescope's (up, right, boresight), a right-handed set.
        """
        distance = np.hypot(self.x, self.y)
        outward = np.arctan2(self.x, self.y)
        bearing = outward + boresight_angle
        cos, sin = np.cos(distance), np.sin(distance)
        sight = np.stack([sin * np.cos(bearing), sin * np.sin(bearing), cos], axis=1)
        radial = np.stack([cos * np.cos(bearing), cos * np.sin(bearing), -sin], axis=1)
        # Parallel transport from the boresight keeps a direction's angle to the radial one.
        turn = (self.angle - outward)[:, None]
        polarisation = np.cos(turn) * radial + np.sin(turn) * np.cross(sight, radial)
        return np.stack([sight, polarisation], axis=1)


def _receivers(horns: Sequence[str], diodes: int, bolometers: bool) -> Detectors:
    labels, step = (_BOLOMETERS, np.pi / 2) if bolometers else (_DIODES[:diodes], np.pi / 4)
    horn, place = np.divmod(np.arange(len(horns) * len(labels)), len(labels))
    names, ones = tuple(f"{name}_{label}" for name in horns for label in labels), np.ones(len(horn))
    return Detectors(names, horn, place * step, bolometers * ones, ones)
