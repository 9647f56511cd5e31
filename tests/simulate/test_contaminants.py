"""Ground pick-up, the common mode and correlated white noise have the statistics asked for."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch

from stripeless._kernels.random import Draw
from stripeless.config.experiment import NoiseCase, ScanStrategy
from stripeless.config.systematics import Atmosphere, Ground
from stripeless.simulate.contaminants import (
    AtmosphereTOD,
    GroundTOD,
    contaminated_noise,
    within_horns,
)
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import NoiseTOD, noise_model
from stripeless.simulate.pointing import scan_layout
from stripeless.simulate.scan import plan_scans
from stripeless.simulate.tod import whole

DRAW = Draw(1, "data", 0)
QUIET = NoiseCase(neq_uK_sqrt_s=1, f_knee_hz=0, alpha=1)
PLANE = FocalPlane.hexagon(3, 1)


def layout_of(plane=PLANE, duration_s=10_000):
    scan = plan_scans(ScanStrategy(duration_s=duration_s, sample_rate_hz=4))[0]
    return scan_layout(scan, plane, 16, noise_model(QUIET, len(plane.detectors), 4))


def streams(signal):
    return whole(signal, PLANE.detectors)


def test_ground_is_a_function_of_azimuth_with_its_rms_and_scale():
    turns = np.radians(np.arange(1440) * 0.5 - 100)
    layout = replace(layout_of(duration_s=360), azimuth=turns)
    ground = Ground(rms_uK=7, scale_deg=2)
    seen = np.array([streams(GroundTOD(layout, Draw(1, "g", n), ground)) for n in range(20)])
    np.testing.assert_allclose(seen[..., :720], seen[..., 720:1440], atol=1e-3)
    seen = seen[..., :720]
    assert np.sqrt(np.mean(seen**2)) == pytest.approx(7, rel=0.05)
    assert np.mean(seen * np.roll(seen, 4, -1)) / np.mean(seen**2) == pytest.approx(
        np.exp(-0.5), abs=0.03
    )
    # Two Q detectors share half of their power, and a Q and a U detector none.
    assert np.mean(seen[:, 0] * seen[:, 2]) / 49 == pytest.approx(0.5, abs=0.12)
    assert np.mean(seen[:, 0] * seen[:, 1]) / 49 == pytest.approx(0, abs=0.12)


@pytest.mark.parametrize("shared_by", ["plane", "horn"])
def test_the_atmosphere_is_shared_and_has_its_spectrum(shared_by):
    atmosphere = Atmosphere(f_knee_hz=0.5, alpha=2, shared_by=shared_by)
    seen = streams(AtmosphereTOD(layout_of(), DRAW, atmosphere, sigma=3))
    assert np.array_equal(seen[0], seen[1])
    assert np.array_equal(seen[0], seen[2]) == (shared_by == "plane")
    f_hz, power = welch(seen[0], 4, nperseg=1024)
    ratio = power[20:-1] / (2 * 3**2 / 4 * (0.5 / f_hz[20:-1]) ** 2)
    assert ratio.mean() == pytest.approx(1, abs=0.04)


def test_white_noise_is_correlated_within_horns_alone():
    layout = replace(layout_of(), white_correlation=within_horns(0.7, PLANE.detectors.horn))
    expected = 4 * np.kron(np.eye(3), [[1, 0.7], [0.7, 1]])
    np.testing.assert_allclose(np.cov(streams(NoiseTOD(layout, DRAW))), expected, atol=0.12)


@pytest.mark.parametrize("shared_by", ["plane", "horn"])
def test_a_stream_does_not_depend_on_which_horns_a_rank_holds(shared_by):
    extra = {"ground": {"rms_uK": 5}, "atmosphere": {"f_knee_hz": 0.1, "shared_by": shared_by}}
    case, white = NoiseCase(**QUIET.model_dump() | extra), within_horns(0.5, PLANE.detectors.horn)
    everything = replace(layout_of(), white_correlation=white)
    part = replace(layout_of(PLANE.select([2])), white_correlation=white.select(np.s_[4:]))
    together = streams(contaminated_noise(everything, DRAW, case))
    np.testing.assert_allclose(contaminated_noise(part, DRAW, case)[:], together[4:], atol=1e-4)
    other = streams(contaminated_noise(everything, replace(DRAW, realisation=1), case))
    assert np.abs(other - together).mean() > 1


def test_a_contaminant_leaves_the_noise_as_it_was():
    layout, ground = layout_of(), Ground(rms_uK=5)
    both = streams(contaminated_noise(layout, DRAW, QUIET.model_copy(update={"ground": ground})))
    noise = both - streams(GroundTOD(layout, DRAW, ground))
    np.testing.assert_allclose(noise, streams(NoiseTOD(layout, DRAW)), atol=1e-5)
