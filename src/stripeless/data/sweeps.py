"""A scan's sweeps in azimuth, found from its azimuth or, failing that, from its pointing.

A sweep is one pass in one direction, from a turnaround to the next.
"""

import functools

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import ScanLayout

_LEAST_SHARE = 0.05  # the share of the velocity's power that the scan frequency must hold


class NoSweepsError(StripelessError):
    """The scan lacks the sweeps, or the azimuth, that a method needs."""

    def __init__(self, scan: str, reason: str) -> None:
        super().__init__(f"{scan}: {reason}")
        self.reason = reason


class Sweeps:
    """The sweeps of one scan. Each property is computed on first use.

    If the scan has no azimuth, that computation is collective: every rank of the layout's team must
    use the property.
    """

    def __init__(self, layout: ScanLayout, frequency_hz: float | None = None) -> None:
        self._layout = layout
        self._frequency_hz = frequency_hz
        self._bins: dict[float, np.ndarray] = {}

    @functools.cached_property
    def frequency_hz(self) -> float:
        """The scan frequency: full cycles, there and back, in a second."""
        if self._frequency_hz is not None:
            return self._frequency_hz
        cycles = self.turnarounds[2:] - self.turnarounds[:-2]
        if not len(cycles):
            raise self._no_sweeps()
        usual = np.abs(cycles / np.quantile(cycles, 0.5, method="lower") - 1) < 0.1
        return float(self._layout.sample_rate_hz / cycles[usual].mean())

    @functools.cached_property
    def turnarounds(self) -> np.ndarray:
        """The samples at which sweeps begin. Any within 1/16 of a cycle of either end is missed."""
        position, period = self._position, self._rough_period
        lag = max(1, round(period / 16))
        # Take the direction over a lag, and then by a majority vote, so that jitter and pauses add
        # no turnaround.
        onward = np.sign(position[2 * lag :] - position[: -2 * lag])
        votes = np.cumsum(np.pad(onward, (lag + 1, lag)))
        forward = votes[2 * lag + 1 :] - votes[: -2 * lag - 1] > 0
        turns = np.flatnonzero(forward[1:] != forward[:-1]) + 1 + lag
        bursts = np.split(turns, np.flatnonzero(np.diff(turns) > lag) + 1)
        return np.array([burst[len(burst) // 2] for burst in bursts if len(burst) % 2], int)

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The first sample of each sweep, and then the scan's length."""
        return np.concatenate([[0], self.turnarounds, [self._layout.samples]])

    def direction(self) -> np.ndarray:
        """For each sample, whether its sweep runs towards greater azimuth."""
        onward = self._position[self.bounds[1:] - 1] > self._position[self.bounds[:-1]]
        return np.repeat(onward, np.diff(self.bounds))

    def azimuth_bins(self, width_deg: float) -> np.ndarray:
        """Each sample's bin of azimuth, counted from the lowest."""
        if width_deg not in self._bins:
            position = self.from_lowest_azimuth() / np.radians(width_deg)
            self._bins[width_deg] = position.astype(np.intp)
        return self._bins[width_deg]

    def bins_across(self, count: int) -> np.ndarray:
        """Each sample's bin of azimuth, among `count` equal bins that span the scan."""
        position = self.from_lowest_azimuth()
        return np.minimum(position * count / (position.max() or 1), count - 1).astype(np.intp)

    def from_lowest_azimuth(self) -> np.ndarray:
        """Each sample's azimuth in radians, unwrapped, less the scan's lowest."""
        if self._layout.azimuth is None:
            reason = "it has no azimuth to bin by (in a scan file, add pointing/azimuth)"
            raise NoSweepsError(self._layout.name, reason)
        return self._position - self._position.min()

    @functools.cached_property
    def _position(self) -> np.ndarray:
        """Each sample's position along the sweep: its unwrapped azimuth, if the scan has one."""
        layout = self._layout
        if layout.azimuth is None:
            found = layout.team.gather(_along_sweep(layout))
            position = next((track for track in found if track is not None), None)
        else:
            known = np.isfinite(layout.azimuth)
            position = _bridged(np.unwrap(layout.azimuth[known].astype(float)), known)
        if position is None:
            raise self._no_sweeps()
        return position

    @functools.cached_property
    def _rough_period(self) -> float:
        """The length of a cycle in samples, from the strongest line in the velocity's spectrum."""
        samples = self._layout.samples
        # Differences over many samples, since those of neighbours may be mostly rounding.
        stride = max(1, min(round(self._layout.sample_rate_hz / 4), samples // 1024))
        velocity = np.diff(self._position[::stride])
        if len(velocity) < 4 or np.ptp(velocity) < 1e-9:
            raise self._no_sweeps()
        power = np.abs(np.fft.rfft(velocity - velocity.mean())) ** 2
        if power.max() < _LEAST_SHARE * power.sum():
            raise self._no_sweeps()
        return stride * len(velocity) / int(power.argmax())

    def _no_sweeps(self) -> NoSweepsError:
        source = "pointing" if self._layout.azimuth is None else "azimuth"
        reason = f"cannot find regular sweeps in its {source}"
        return NoSweepsError(self._layout.name, reason)


def _bridged(values: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Interpolate `values`, given at the `known` samples, to all samples. None if none is known."""
    if not known.any():
        return None
    return np.interp(np.arange(len(known)), np.flatnonzero(known), values)


def _along_sweep(layout: ScanLayout) -> np.ndarray | None:
    """The position along its main axis of motion, for the first horn that has valid pointing."""
    from ducc0.healpix import Healpix_Base

    for pixel in layout.pointing.pixel:
        known = pixel >= 0
        if known.sum() > 1:
            place = Healpix_Base(layout.pointing.nside, "NEST").pix2vec(pixel[known].astype(int))
            lag = max(1, min(round(layout.sample_rate_hz), len(place) // 16))
            steps = place[lag:] - place[:-lag]
            return _bridged(place @ np.linalg.eigh(steps.T @ steps)[1][:, -1], known)
    return None
