"""The season: its schedule, and its shortcut against the plain route."""

import erfa
import numpy as np
import pytest
from notebook import as_run, small_config
from pydantic import TypeAdapter

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.season import season
from stripeless.analysis.season_tables import rms_excess, season_tables
from stripeless.analysis.sky import fiducial_spectra
from stripeless.config import load_config
from stripeless.config.season import Season
from stripeless.config.selection import season_of, solver_of
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings
from stripeless.report import listings
from stripeless.report.figures import season as figures
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import SkyTOD, draw_sky
from stripeless.simulate.tod import whole

SMALL = {"scans": 4, "duration_s": 600, "sample_rate_hz": 2, "horns": 3, "nside": 32}
SMALL |= {"neq_uK_sqrt_s": 1, "set_sizes": [2], "subset_scans": 3, "subset_sizes": [1, 50]}


def experiment_of(config, study):
    return TypeAdapter(Experiment).validate_python(season_of(config, study).experiment)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A small season: its config, its fiducial spectra, each study's result, and its tables."""
    folder = tmp_path_factory.mktemp("season")
    case = {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.1, "alpha": 1}
    config = small_config(folder, season=SMALL, noise_cases={"any": case})
    theory = fiducial_spectra(config.cosmology, 95)
    settings = {"noise": config.season.noise, "field_radius_deg": 10}
    settings |= {"solver": solver_of(config, 2), "theory": theory}
    settings |= {"beam_fwhm_arcmin": 12, "seed": config.seed}
    studies = {
        name: season(
            experiment_of(config, name), set_counts=season_of(config, name).set_counts, **settings
        )
        for name in ("season", "subset", "single_horn")
    }
    return config, theory, studies, as_run(folder, config, season_tables(**studies))


def test_the_default_season_is_the_papers():
    config = load_config()
    experiment = experiment_of(config, "season")
    strategy, detectors = experiment.scan, len(experiment.plane.detectors)
    assert config.season == Season()
    assert (len(experiment.scans), detectors) == (202, 68)
    assert 202 * strategy.duration_s / 3600 == pytest.approx(704.6, abs=0.05)
    assert 202 * strategy.samples * detectors == pytest.approx(8.6e9, rel=0.01)


def test_each_day_has_a_rising_and_a_setting_scan_that_do_not_overlap():
    config = load_config()
    strategy = config.season.schedule(config.scan, 202)
    rising, setting = np.reshape(strategy.hour_angles_h, (-1, 2)).T
    site = np.radians([strategy.dec_deg, strategy.latitude_deg])
    assert np.all(np.sin(erfa.hd2ae(rising * np.pi / 12, *site)[0]) > 0)
    assert np.all(setting - rising >= strategy.duration_s / 3600)
    assert len(set(rising)) == 101
    assert strategy.boresight_deg[:6] == [0, 0, 45, 45, 90, 90]
    assert config.season.schedule(config.scan, 40).hour_angles_h == strategy.hour_angles_h[:40]


def test_a_season_below_the_horizon_is_refused():
    scan = {"latitude_deg": 40, "hour_angles_h": [0]}
    with pytest.raises(StripelessError, match=r"season: at hour angle .* `season: null`"):
        load_config(overrides={"scan": scan})


def test_reusing_compressed_scans_gives_the_maps_of_the_plain_route(small):
    config, theory, studies, run = small
    experiment, draw = experiment_of(config, "season"), Draw(config.seed, "season", 0)
    cl = theory.cl
    sky = draw_sky(cl, draw, 32, np.arange(12 * 32**2), config.instrument.beam_fwhm_arcmin)
    scans = [
        (at, whole(SkyTOD(at, sky), at.detectors) + whole(NoiseTOD(at, draw), at.detectors))
        for at in experiment.layouts(config.season.noise)
    ]
    found, table = studies["season"], run.table("season_residuals")
    for row, sets in enumerate([[scans], [scans[:2], scans[2:]]]):
        weight, weighted = np.zeros((len(sky.pixels), 2, 2)), np.zeros((len(sky.pixels), 2, 1))
        for part in (map_scans(members, MapSettings(**solver_of(config, 2))) for members in sets):
            weight[part.pixels] += part.weight
            weighted[part.pixels] += part.weight @ part.values[..., None]
        field = found["pixels"]
        error = np.linalg.solve(weight[field], weighted[field])[..., 0] - sky.values[field, 1:]
        np.testing.assert_allclose(found["error_uK"][row], error, atol=1e-3 * error.std())
        written = table.set_index(["study", "sets"]).loc["season", len(sets)]
        rms = np.sqrt(np.mean(error**2, axis=0))
        assert [written["q_uK"], written["u_uK"]] == pytest.approx(rms, rel=1e-3)


def test_the_jackknife_error_is_the_scatter_of_the_excess():
    shared, own = np.random.default_rng(0).normal(size=(2, 300, 800))
    trials = np.array(
        [rms_excess((a + b / 2) ** 2, a**2) for a, b in zip(shared, own, strict=True)]
    )
    assert trials[:, 0].mean() == pytest.approx(1.25**0.5 - 1, abs=0.003)
    assert trials[:, 1].mean() == pytest.approx(trials[:, 0].std(), rel=0.15)


def test_the_figures_and_the_table_show_the_runs_numbers(small):
    run = small[-1]
    timings, partitions = figures.timings(run), figures.partitions(run)
    season = run.table("season_timings").query("study == 'season'")
    drawn = timings.figure.axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(drawn, np.c_[[4, 2], season["solve_s"] / [1, 2]])
    assert season["samples"][0] == 4 * 1200 * 12
    assert 0.05 < season["peak_memory_gb"][0] < 50
    alone = run.table("season_residuals").query("study == 'single_horn' and horns == 1")
    points, _, (bars,) = partitions.figure.axes[1].containers[0]
    excess = 100 * (alone["q_uK"] / alone["q_uK"].iloc[0] - 1)
    np.testing.assert_allclose(points.get_xydata(), np.c_[[3, 1], excess], rtol=0.04)
    assert np.ptp(bars.get_segments()[1][:, 1]) == pytest.approx(
        2 * alone["q_excess_error_percent"].iloc[1]
    )
    ticks = [tick.get_text() for ax in timings.figure.axes for tick in ax.get_xticklabels()]
    assert ticks == ["2", "5", "1", "2"]
    assert "schedule is our own" in partitions.caption
    sizes_and_sets = [row[:2] for row in listings.season_iterations(run).rows]
    assert sizes_and_sets == [["1", "3"], ["2", "2"], ["3", "1"], ["4", "1"]]
