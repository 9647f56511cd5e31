"""Each optimisation of the solver saves work, and gives the same map as a solve without it."""

from dataclasses import replace

import numpy as np
import pytest

from stripeless._kernels.random import Draw
from stripeless.analysis.experiment import Experiment
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.tod import whole

USUAL = MapSettings(baseline_s=1, drop_unmeasured=True)


def observed(periodic=False, duration_s=600, **noise):
    sweep = {"amplitude_deg": 4, "speed_deg_s": 1, "sample_rate_hz": 20, "follow_patch": False}
    strategy = ScanStrategy(**sweep, hour_angles_h=[-3.2, 3.2, -1], duration_s=duration_s)
    case = NoiseCase(**{"neq_uK_sqrt_s": 1, "f_knee_hz": 0.1, "alpha": 2, "rho": 0.2} | noise)
    layouts = Experiment(strategy, Instrument(horns=3, spacing_deg=1), 256).layouts(case)
    return [replace(one, noise=replace(one.noise, periodic=periodic)) for one in layouts]


def drift(layout):
    return NoiseTOD(layout, Draw(1, "plain route", 0))


def with_data(layouts):
    return [(layout, whole(drift(layout), layout.detectors)) for layout in layouts]


def largest_error(sky, wanted):
    """In units of each pixel's white noise."""
    solved = wanted.solved
    assert np.array_equal(sky.solved, solved) and solved.sum() > 500
    sigma = np.sqrt(np.diagonal(wanted.covariance()[solved], axis1=1, axis2=2))
    return np.abs((sky.values - wanted.values)[solved] / sigma).max()


@pytest.mark.parametrize(
    "options",
    [{}, {"templates": ("ground:4",)}, {"templates": ("azimuth:8",)}, {"method": "gls"}],
    ids=["coarse level", "ground", "azimuth", "inner destriper"],
)
def test_a_preconditioner_spares_iterations_and_is_as_exact_as_none(options):
    scans, settings = with_data(observed()), replace(USUAL, **options)
    quick, plain = (map_scans(scans, replace(settings, plain=flag)) for flag in (False, True))
    exact = map_scans(scans, replace(settings, plain=True, tolerance=1e-9, max_iterations=5000))
    assert quick.info["iterations"] < 0.8 * plain.info["iterations"]
    assert largest_error(quick, plain) < 0.01
    assert largest_error(quick, exact) < max(0.005, 1.2 * largest_error(plain, exact))


@pytest.mark.parametrize("burst", [2, 100], ids=["within baselines", "over baselines"])
def test_gaps_add_few_iterations(burst):
    scans, rng = with_data(observed(alpha=1)), np.random.default_rng(1)
    flagged = [
        (replace(layout, flags=np.repeat(rng.random((6, 12000 // burst)) < 0.05, burst, 1)), data)
        for layout, data in scans
    ]
    settings = replace(USUAL, plain=True)
    unflagged, gapped = (map_scans(some, settings).info["iterations"] for some in (scans, flagged))
    assert gapped < 1.3 * unflagged


@pytest.mark.parametrize("duration_s", [600, 597, 597.05], ids=["smooth", "factor 199", "prime"])
def test_noise_filtered_from_its_spectrum_equals_noise_filtered_from_its_samples(duration_s):
    layouts = observed(periodic=True, duration_s=duration_s)
    assert (drift(layouts[0]).last_spectra(2) is None) == (duration_s == 597.05)
    mapper = BatchMapper(layouts, MapSettings("prewhiten", periodic_filter=True), also=["notch"])
    data = with_data(layouts)
    maps = mapper.maps([lambda k: drift(layouts[k]), lambda k: data[k][1]]).values
    for direct, plain in maps.values():
        assert np.nanmax(np.abs(direct - plain)) < 1e-4 * np.nanstd(plain)


def test_a_pattern_that_ground_mimics_exactly_does_not_stall_the_coarse_level():
    strategy = ScanStrategy(hour_angles_h=[1.5, -2.55], duration_s=300, sample_rate_hz=50)
    case = NoiseCase(neq_uK_sqrt_s=50, f_knee_hz=0.2, alpha=1, rho=0.2)
    scans = with_data(
        Experiment(strategy, Instrument(horns=2, spacing_deg=1.54), 512).layouts(case)
    )
    settings = replace(USUAL, baseline_s=None, templates=("ground",))
    quick, plain = (map_scans(scans, replace(settings, plain=flag)) for flag in (False, True))
    assert quick.info["iterations"] < plain.info["iterations"] / 2
    assert largest_error(quick, plain) < 0.01
