"""The scans, against ERFA's spherical astronomy and healpy's pixels."""

from types import SimpleNamespace

import erfa
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import offset_by
from pydantic import ValidationError

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import Comm
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import noise_model
from stripeless.simulate.pointing import footprint, horn_angles, scan_layout
from stripeless.simulate.scan import plan_scans

STRATEGIES = {
    "paper": ScanStrategy(sample_rate_hz=1),
    "wide": ScanStrategy(
        sample_rate_hz=1,
        amplitude_deg=7.5,
        frequency_hz=0.0507,
        follow_patch=False,
        boresight_deg=[0, 45, 110],
    ),
    "through north and zero longitude": ScanStrategy(
        sample_rate_hz=1, latitude_deg=40, dec_deg=75, ra_deg=0, hour_angles_h=[0, 11.9]
    ),
}
PLANE = FocalPlane.from_table(np.array([0, 3.0, -1]), np.array([0, 1.0, 4]), psi_deg=[0, 20, -75])
NOISE = noise_model(NoiseCase(neq_uK_sqrt_s=[1, 2, 3, 4, 5, 6], f_knee_hz=0, alpha=1), 6, 1.0)
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES.values(), ids=STRATEGIES)


def patch_hour_angle(scan):
    seconds = (np.arange(scan.samples) - (scan.samples - 1) / 2) / scan.sample_rate_hz
    return scan.hour_angle + seconds * 1.00273790935 * 2 * np.pi / 86400


def equatorial(scan, azimuth, elevation):
    strategy = scan.strategy
    hour_angle, dec = erfa.ae2hd(azimuth, elevation, np.radians(strategy.latitude_deg))
    return np.radians(strategy.ra_deg) + patch_hour_angle(scan) - hour_angle, dec


def step(place, bearing, distance):
    return [angle.rad for angle in offset_by(*place, bearing, distance)]


def assert_same_angle(a, b, tolerance):
    assert np.abs(np.exp(1j * a) - np.exp(1j * b)).max() < tolerance


@every_strategy
def test_angles_match_a_walk_on_the_sphere(strategy):
    for scan in plan_scans(strategy):
        theta, phi, psi = horn_angles(scan, PLANE)
        boresight = scan.azimuth(), np.full(scan.samples, scan.elevation)
        for horn, (x, y, angle) in enumerate(zip(PLANE.x, PLANE.y, PLANE.angle, strict=True)):
            outward = np.arctan2(x, y)
            bearing = outward + scan.boresight_angle
            place = step(boresight, bearing, np.hypot(x, y))
            onward = erfa.pas(*place, *step(boresight, bearing, np.hypot(x, y) + 0.1))
            tip = step(place, onward + angle - outward, 0.1)
            ra, dec = equatorial(scan, *place)
            from_north = erfa.pas(ra, dec, *equatorial(scan, *tip))
            assert_same_angle(theta[horn], np.pi / 2 - dec, 1e-8)
            assert_same_angle(phi[horn], ra, 1e-8)
            assert_same_angle(psi[horn], np.pi - from_north, 1e-8)  # COSMO starts from the south


def test_the_central_horn_turns_by_the_parallactic_angle():
    scan = plan_scans(STRATEGIES["paper"])[0]
    latitude = np.radians(scan.strategy.latitude_deg)
    parallactic = erfa.hd2pa(*erfa.ae2hd(scan.azimuth(), scan.elevation, latitude), latitude)
    assert_same_angle(horn_angles(scan, PLANE)[2][0], np.pi - parallactic, 1e-9)


@every_strategy
def test_the_sweep_is_a_triangle_about_the_patch(strategy):
    for scan in plan_scans(strategy):
        dec, latitude = np.radians([strategy.dec_deg, strategy.latitude_deg])
        centre, elevation = erfa.hd2ae(scan.hour_angle, dec, latitude)
        if strategy.follow_patch:
            centre = erfa.hd2ae(patch_hour_angle(scan), dec, latitude)[0]
        on_sky = np.degrees(np.angle(np.exp(1j * (scan.azimuth() - centre))) * np.cos(elevation))
        phase = 2 * np.pi * strategy.frequency_hz * np.arange(scan.samples)
        triangle = strategy.amplitude_deg * np.arcsin(np.sin(phase)) * 2 / np.pi
        assert scan.elevation == pytest.approx(elevation)
        np.testing.assert_allclose(on_sky, triangle, atol=1e-6)
        assert np.abs(np.diff(scan.azimuth())).max() < 0.2


@every_strategy
def test_the_fast_route_agrees_with_the_angles(strategy):
    scans = plan_scans(strategy)
    covered = footprint(scans, PLANE, 256)
    assert np.all(np.diff(covered) > 0)
    for scan in scans:
        theta, phi, psi = horn_angles(scan, PLANE)
        pointing = scan_layout(scan, PLANE, 256, NOISE).pointing
        assert np.array_equal(pointing.pixel, hp.ang2pix(256, theta, phi, nest=True))
        weights = pointing.cos2psi + 1j * pointing.sin2psi
        np.testing.assert_allclose(weights, np.exp(2j * psi), atol=2e-7)
        assert np.isin(pointing.pixel, covered).all()


def test_ranks_share_out_the_horns_even_when_some_get_none():
    scan = plan_scans(STRATEGIES["wide"])[1]
    alone = scan_layout(scan, PLANE, 64, NOISE)
    teams = [Comm(SimpleNamespace(rank=rank, size=4)) for rank in range(4)]
    parts = [scan_layout(scan, PLANE, 64, NOISE, team) for team in teams]
    assert sum((part.detectors.name for part in parts), ()) == alone.detectors.name
    assert np.array_equal(np.vstack([part.pointing.pixel for part in parts]), alone.pointing.pixel)
    assert np.array_equal(np.hstack([part.noise.sigma for part in parts]), NOISE.sigma)


def test_nineteen_horns_make_a_hexagon_and_seventeen_stay_balanced():
    plane = FocalPlane.hexagon(19, 0.5)
    radii = [0] + [0.5] * 6 + [0.5 * np.sqrt(3)] * 6 + [1] * 6
    np.testing.assert_allclose(np.degrees(np.hypot(plane.x, plane.y)), radii, atol=1e-12)
    plane = FocalPlane.hexagon(17, 1.75, diodes=4)
    np.testing.assert_allclose([plane.x.mean(), plane.y.mean()], 0, atol=1e-12)
    assert len(set(plane.detectors.name)) == 68
    seen = [[0, 1, 0], [0, 0, 1], [0, -1, 0], [0, 0, -1]]
    np.testing.assert_allclose(plane.detectors.response()[:4], seen, atol=1e-12)


def test_a_bad_focal_plane_is_refused_by_name():
    with pytest.raises(StripelessError, match="two horns named a"):
        FocalPlane.from_table(np.zeros(2), np.zeros(2), ["a", "a"])
    with pytest.raises(StripelessError, match=r"horn b .* in degrees"):
        FocalPlane.from_table(np.array([0, 120.0]), np.zeros(2), ["a", "b"])


@pytest.mark.parametrize(
    ("section", "values", "message"),
    [
        (ScanStrategy, {"hour_angles_h": [0, 11]}, "at hour angle 11 h the patch's elevation"),
        (ScanStrategy, {"duration_s": 0.001}, "0 samples a scan"),
        (ScanStrategy, {"frequency_hz": 42.2}, "quarter of sample_rate_hz"),
        (Instrument, {"diodes": 3}, "2 or 4"),
        (NoiseCase, {"filters": ["prewiten"]}, "no filter named 'prewiten'"),
    ],
)
def test_an_experiment_that_cannot_be_run_is_refused(section, values, message):
    with pytest.raises(ValidationError, match=message):
        section(**values)
