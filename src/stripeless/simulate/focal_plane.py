"""Where the horns look, and the detectors behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Detectors

_DIODES = ("Q1", "U1", "Q2", "U2")  # 45 degrees apart, so the second pair sees -Q and -U
_WIDEST_DEG = 45.0


@dataclass(frozen=True)
class FocalPlane:
    """Horns about the boresight, in radians. Each feeds a correlation receiver, blind to I."""

    names: tuple[str, ...]
    x: np.ndarray  # towards greater azimuth
    y: np.ndarray  # towards greater elevation
    angle: np.ndarray  # of polarisation, from y towards x
    diodes: int = 2

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def hexagon(cls, horns: int, spacing_deg: float, diodes: int = 2) -> FocalPlane:
        """The `horns` places of a hexagonal grid that are nearest to its centre, centre first."""
        reach = int(np.sqrt(horns)) + 1
        a, b = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        place = a + b * np.exp(1j * np.pi / 3)
        # Opposite places come together, so that an unfinished ring stays balanced.
        axis = np.round(np.angle(place, deg=True), 6) % 180
        order = np.lexsort((np.round(axis, 3), a**2 + a * b + b**2))
        place = spacing_deg * place[order[:horns]]
        return cls.from_table(place.real, place.imag, diodes=diodes)

    @classmethod
    def from_table(
        cls,
        x_deg: np.ndarray,
        y_deg: np.ndarray,
        name: Sequence[str] | None = None,
        psi_deg: np.ndarray | float = 0.0,
        diodes: int = 2,
    ) -> FocalPlane:
        """One horn for each row of a focal-plane table."""
        labels = [f"h{horn:02d}" for horn in range(len(x_deg))] if name is None else name
        names = tuple(map(str, labels))
        if not names:
            raise StripelessError("the focal plane has no horns")
        unique, counts = np.unique(names, return_counts=True)
        if counts.max() > 1:
            raise StripelessError(f"the focal plane has two horns named {unique[counts.argmax()]}")
        too_far = ~(np.hypot(x_deg, y_deg) <= _WIDEST_DEG)
        if too_far.any():
            raise StripelessError(
                f"horn {names[too_far.argmax()]} is not within {_WIDEST_DEG:g} degrees of the "
                "boresight: the focal plane's offsets must be in degrees"
            )
        angle = np.radians(np.broadcast_to(psi_deg, len(names)))
        return cls(names, np.radians(x_deg), np.radians(y_deg), angle, diodes)

    @property
    def detectors(self) -> Detectors:
        horn, diode = np.divmod(np.arange(len(self) * self.diodes), self.diodes)
        names = tuple(f"{name}_{label}" for name in self.names for label in _DIODES[: self.diodes])
        return Detectors(names, horn, diode * np.pi / 4, np.zeros(len(horn)), np.ones(len(horn)))

    def rows(self, horns: Sequence[int]) -> np.ndarray:
        """The detectors of some horns."""
        return (np.array(horns, int)[:, None] * self.diodes + np.arange(self.diodes)).ravel()

    def select(self, horns: Sequence[int]) -> FocalPlane:
        """Some of the horns. They keep their names, and so their noise."""
        names, index = tuple(self.names[horn] for horn in horns), np.array(horns, int)
        return FocalPlane(names, self.x[index], self.y[index], self.angle[index], self.diodes)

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
        # Carried out from the boresight, a direction keeps its angle to the radial one.
        turn = (self.angle - outward)[:, None]
        polarisation = np.cos(turn) * radial + np.sin(turn) * np.cross(sight, radial)
        return np.stack([sight, polarisation], axis=1)
