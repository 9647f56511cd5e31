"""The simulated pointing of each horn: as angles for a scan file, or directly as pixels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import ducc0
import numpy as np

from stripeless._kernels.jit import inline, kernel
from stripeless._kernels.pixelisation import arctan2, nested_pixel, sincos
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.noise import NoiseModel
from stripeless.data.scan import Pointing, ScanLayout
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.scan import SIDEREAL_RATE
from stripeless.simulate.schedule import ScheduledScan, SimulatedScan, covered

_BLOCK = 4000  # samples: their frames stay in the processor's cache while every horn uses them
_OUTLINE_STEP = np.radians(0.25)  # between the points at which `_farthest` tests the boresight


def scan_layout(
    scan: SimulatedScan,
    plane: FocalPlane,
    nside: int,
    noise: NoiseModel,
    team: Comm = ALONE,
    hwp_hz: float = 0.0,
) -> ScanLayout:
    """The layout of this rank's horns in a scan. `plane` and `noise` describe all the horns."""
    horns = team.part(len(plane))
    mine, noise = plane.select(horns), noise.select(plane.rows(horns))
    azimuth = scan.azimuth()
    pointing = _horn_pointing(scan, azimuth, mine, nside)
    detectors, hwp = mine.detectors, None
    if hwp_hz:
        hwp = 2 * np.pi * (hwp_hz / scan.sample_rate_hz * np.arange(scan.samples) % 1)
        detectors, turn = replace(detectors, angle=-detectors.angle), np.exp(4j * hwp)
        for cos, sin in zip(pointing.cos2psi, pointing.sin2psi, strict=True):
            turned = (cos + 1j * sin) * turn
            cos[:], sin[:] = turned.real, turned.imag

    def angles(horn: int) -> tuple[np.ndarray, np.ndarray]:
        theta, phi, _ = horn_angles(scan, mine.select([horn]))
        return theta[0], phi[0]

    described = scan.name, scan.sample_rate_hz, detectors, pointing, noise
    layout = ScanLayout(*described, azimuth=azimuth, team=team, hwp=hwp, angles=angles)
    turning = scan.flags()
    return layout if turning is None else layout.flagged(turning)


def horn_angles(
    scan: SimulatedScan, plane: FocalPlane
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equatorial theta, phi and psi (COSMO), each float64 (horn, sample)."""
    theta, phi, psi = np.empty((3, len(plane), scan.samples))
    axes = plane.axes(scan.boresight_angle)
    for part, frame in _frame_blocks(scan, scan.azimuth()):
        for horn in range(len(plane)):
            _fill_angles(frame, axes[horn], theta[horn, part], phi[horn, part], psi[horn, part])
    return theta, phi, psi


def footprint(scans: Sequence[SimulatedScan], plane: FocalPlane, nside: int) -> np.ndarray:
    """Sorted NESTED pixels that include every pixel that the scans hit, with a margin.

    They form a disc about the patch or, for a schedule, follow its scans.
    """
    if scheduled := [scan for scan in scans if isinstance(scan, ScheduledScan)]:
        return covered(scheduled, plane.reach, nside)
    strategy = scans[0].strategy
    base = ducc0.healpix.Healpix_Base(nside, "NEST")
    centre = np.radians([90 - strategy.dec_deg, strategy.ra_deg])
    radius = max(_farthest(scan, ducc0.healpix.ang2vec(centre)) for scan in scans)
    radius += plane.reach + base.max_pixrad()
    ranges = base.query_disc(centre, min(radius, np.pi))
    return np.concatenate([np.arange(start, stop) for start, stop in ranges.astype(np.int64)])


def _farthest(scan: SimulatedScan, centre: np.ndarray) -> float:
    """An upper limit on the boresight's distance from `centre`."""
    speed = 4 * np.radians(scan.strategy.amplitude_deg) * scan.frequency_hz + 2 * SIDEREAL_RATE
    stride = max(1, int(_OUTLINE_STEP / speed * scan.sample_rate_hz))
    sample = np.arange(0, scan.samples, stride)
    boresight = _frames(scan, sample, scan.azimuth(sample))[2]
    return float(np.arccos(np.clip(centre @ boresight, -1, 1)).max() + 2 * _OUTLINE_STEP)


def _horn_pointing(
    scan: SimulatedScan, azimuth: np.ndarray, plane: FocalPlane, nside: int
) -> Pointing:
    pointing = Pointing.empty(nside, len(plane), scan.samples)
    axes = plane.axes(scan.boresight_angle)
    rows = pointing.pixel, pointing.cos2psi, pointing.sin2psi
    for part, frame in _frame_blocks(scan, azimuth):
        _fill_pointing(frame, axes, nside, part.start, *rows)
    return pointing


def _frame_blocks(scan: SimulatedScan, azimuth: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, scan.samples, _BLOCK):
        part = slice(start, min(start + _BLOCK, scan.samples))
        yield part, _frames(scan, np.arange(part.start, part.stop), azimuth[part])


def _frames(scan: SimulatedScan, sample: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """The telescope's up, right and boresight vectors in equatorial axes: (3, xyz, sample)."""
    frame = np.empty((3, 3, len(sample)))
    latitude, time = scan.latitude, scan.sidereal_time(sample)
    sin, cos = np.sin(scan.elevation), np.cos(scan.elevation)
    for axis, parts in enumerate([(-sin, 0.0, cos), (0.0, 1.0, 0.0), (cos, 0.0, sin)]):
        _to_equatorial(*parts, azimuth, latitude, time, *frame[axis])
    return scan.to_icrs(frame)


@kernel
def _to_equatorial(
    ahead: float,
    right: float,
    zenith: float,
    azimuth: np.ndarray,
    latitude: float,
    sidereal_time: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
) -> None:
    """Fill the equatorial x, y and z of a vector that turns with the telescope in azimuth.

    `ahead` and `right` are its horizontal components, and `zenith` its vertical one.
    """
    sin_latitude, cos_latitude = sincos(latitude)
    for t in range(len(x)):
        sin, cos = sincos(azimuth[t])
        north, east = ahead * cos - right * sin, ahead * sin + right * cos
        meridian = zenith * cos_latitude - north * sin_latitude
        sin, cos = sincos(sidereal_time[t])
        x[t], y[t] = meridian * cos - east * sin, meridian * sin + east * cos
        z[t] = zenith * sin_latitude + north * cos_latitude


@inline
def _turned(frame: np.ndarray, t: int, vector: tuple[float, ...]) -> tuple[float, float, float]:
    """The equatorial components, at sample `t`, of a vector given in the telescope's frame."""
    up, right, ahead = vector
    return (
        up * frame[0, 0, t] + right * frame[1, 0, t] + ahead * frame[2, 0, t],
        up * frame[0, 1, t] + right * frame[1, 1, t] + ahead * frame[2, 1, t],
        up * frame[0, 2, t] + right * frame[1, 2, t] + ahead * frame[2, 2, t],
    )


@inline
def _as_tuples(axes: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """A horn's axes as tuples. No store can alias those, so a loop over them can be vectorised."""
    return (axes[0, 0], axes[0, 1], axes[0, 2]), (axes[1, 0], axes[1, 1], axes[1, 2])


@inline
def _look(frame: np.ndarray, t: int, axes: tuple[tuple[float, ...], ...]) -> tuple[float, ...]:
    """A horn's cos theta, sin theta and phi, then cos psi and sin psi, both times sin theta."""
    x, y, z = _turned(frame, t, axes[0])
    along_x, along_y, along_z = _turned(frame, t, axes[1])
    return z, np.sqrt(x * x + y * y), arctan2(y, x), -along_z, x * along_y - y * along_x


@kernel
def _fill_angles(
    frame: np.ndarray, axes: np.ndarray, theta: np.ndarray, phi: np.ndarray, psi: np.ndarray
) -> None:
    horn = _as_tuples(axes)
    for t in range(len(theta)):
        z, sin_theta, longitude, south, east = _look(frame, t, horn)
        theta[t], psi[t] = arctan2(sin_theta, z), arctan2(east, south)
        phi[t] = longitude + 2 * np.pi if longitude < 0 else longitude


@kernel
def _fill_pointing(
    frame: np.ndarray,
    axes: np.ndarray,
    nside: int,
    start: int,
    pixel: np.ndarray,
    cos2psi: np.ndarray,
    sin2psi: np.ndarray,
) -> None:
    """Fill every horn's pixels and weights for the block of samples that begins at `start`."""
    part = slice(start, start + frame.shape[2])
    z, sin_theta, phi = np.empty((3, frame.shape[2]))
    for row in range(len(axes)):
        horn = _as_tuples(axes[row])
        found, cos, sin = pixel[row][part], cos2psi[row][part], sin2psi[row][part]
        for t in range(len(found)):
            z[t], sin_theta[t], phi[t], _, _ = _look(frame, t, horn)
        for t in range(len(found)):
            found[t] = nested_pixel(nside, z[t], sin_theta[t], phi[t])
        for t in range(len(found)):
            _, _, _, south, east = _look(frame, t, horn)
            scale = 1 / max(south * south + east * east, 1e-300)  # zero at a pole
            cos[t], sin[t] = (south * south - east * east) * scale, 2 * south * east * scale
