"""The season: its schedule, its shortcut against the plain route, and what each key reruns."""

import erfa
import numpy as np
import pytest
from plan_runner import run_job, small_config

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless.config import Config, load_config
from stripeless.config.load import merge
from stripeless.config.season import Season
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.plan import Plan
from stripeless.pipeline.season.plan import SINGLE_HORN, SUBSET, WHOLE, SeasonPlan
from stripeless.pipeline.season.tables import rms_excess
from stripeless.report import season as figures
from stripeless.report.run import Run
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import SkyTOD, draw_sky
from stripeless.simulate.tod import whole

SMALL = {"scans": 4, "duration_s": 600, "sample_rate_hz": 2, "horns": 3, "nside": 32}
SMALL |= {"neq_uK_sqrt_s": 1, "set_sizes": [2], "subset_scans": 3, "subset_sizes": [1, 50]}
ALL = {WHOLE, SUBSET, SINGLE_HORN}
EDITS = {
    "season.scans": (100, {WHOLE}),
    "season.duration_s": (5000, ALL),
    "season.sample_rate_hz": (25, ALL),
    "season.amplitude_deg": (5, ALL),
    "season.frequency_hz": (0.04, ALL),
    "season.boresight_step_deg": (30, ALL),
    "season.horns": (7, {WHOLE, SUBSET}),
    "season.spacing_deg": (1, {WHOLE, SUBSET}),
    "season.neq_uK_sqrt_s": (100, ALL),
    "season.f_knee_hz": (0.1, ALL),
    "season.alpha": (2, ALL),
    "season.baseline_s": (1, ALL),
    "season.nside": (256, ALL),
    "season.field_radius_deg": (5, ALL),
    "season.set_sizes": ([10], {WHOLE}),
    "season.subset_scans": (20, {SUBSET, SINGLE_HORN}),
    "season.subset_sizes": ([1], {SUBSET, SINGLE_HORN}),
    "seed": (1, ALL),
    "scan.latitude_deg": (-25, ALL),
    "scan.ra_deg": (10, ALL),
    "scan.dec_deg": (-41, ALL),
    "instrument.beam_fwhm_arcmin": (20, ALL),
    "cosmology.r": (0.01, ALL),
    "maps.tolerance": (1e-4, ALL),
    "maps.max_iterations": (500, ALL),
    "realisations": (7, set()),
    "scan.amplitude_deg": (4, set()),
    "instrument.horns": (7, set()),
    "noise_cases.case3.alpha": (1.5, set()),
    "mpi.ranks": (3, set()),
}


def plan_of(config):
    return SeasonPlan(config, config.season, Plan(config).theory)


@pytest.fixture(scope="module")
def paper():
    config = load_config()
    return config, plan_of(config)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A finished small season: its config, its plan and its folder."""
    folder = tmp_path_factory.mktemp("season")
    case = {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.1, "alpha": 1}
    config = small_config(folder, season=SMALL, noise_cases={"any": case})
    names = ("iterations", "timings", "residuals")
    plan = plan_of(config)
    run_job(plan.tables, folder, [], [folder / f"tables/season_{name}.csv" for name in names])
    (folder / "config.json").write_text(config.model_dump_json())
    return config, plan, folder


def test_the_default_season_is_the_papers(paper):
    config, plan = paper
    observation = Observation(**plan.studies[WHOLE].settings["observation"])
    strategy, detectors = observation.strategy, len(observation.plane.detectors)
    assert config.season == Season()
    assert (len(observation.scans), detectors) == (202, 68)
    assert 202 * strategy.duration_s / 3600 == pytest.approx(704.6, abs=0.05)
    assert 202 * strategy.samples * detectors == pytest.approx(8.6e9, rel=0.01)


def test_each_day_has_a_rising_and_a_setting_scan_that_do_not_overlap(paper):
    config, _ = paper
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


def test_every_key_of_the_season_has_an_edit():
    assert {f"season.{key}" for key in Season.model_fields} <= set(EDITS)


@pytest.mark.parametrize("key", EDITS)
def test_a_key_reruns_exactly_the_studies_that_depend_on_it(paper, key):
    (config, before), (value, expected) = paper, EDITS[key]
    for step in reversed(key.split(".")):
        value = {step: value}
    after = plan_of(Config.model_validate(merge(config.model_dump(), value)))
    assert {name for name in ALL if after.studies[name].key != before.studies[name].key} == expected
    assert (after.tables.key != before.tables.key) == bool(expected)


def test_reusing_compressed_scans_gives_the_maps_of_the_plain_route(small):
    config, plan, folder = small
    job = plan.studies[WHOLE]
    observation, draw = Observation(**job.settings["observation"]), Draw(config.seed, "season", 0)
    cl = run_job(Plan(config).theory, folder, [])["cl"][:, : 3 * 32]
    sky = draw_sky(cl, draw, 32, np.arange(12 * 32**2), config.instrument.beam_fwhm_arcmin)
    scans = [
        (at, whole(SkyTOD(at, sky), at.detectors) + whole(NoiseTOD(at, draw), at.detectors))
        for at in observation.layouts(job.settings["noise"])
    ]
    found, table = run_job(job, folder, []), Run(folder).table("season_residuals")
    for row, sets in enumerate([[scans], [scans[:2], scans[2:]]]):
        weight, weighted = np.zeros((len(sky.pixels), 2, 2)), np.zeros((len(sky.pixels), 2, 1))
        for part in (map_scans(members, MapSettings(baseline_s=2)) for members in sets):
            weight[part.pixels] += part.weight
            weighted[part.pixels] += part.weight @ part.values[..., None]
        field = found["pixels"]
        error = np.linalg.solve(weight[field], weighted[field])[..., 0] - sky.values[field, 1:]
        np.testing.assert_allclose(found["error_uK"][row], error, atol=1e-3 * error.std())
        written = table.first(study=WHOLE, sets=len(sets))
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
    run = Run(small[2])
    timings, partitions = figures.timings(run), figures.partitions(run)
    season = run.table("season_timings").where(study=WHOLE)
    drawn = timings.figure.axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(drawn, np.c_[[4, 2], season["solve_s"] / [1, 2]])
    assert season["samples"][0] == 4 * 1200 * 12
    assert 0.05 < season["peak_memory_gb"][0] < 50
    alone = run.table("season_residuals").where(study=SINGLE_HORN, horns=1)
    drawn = partitions.figure.axes[1].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, np.c_[[3, 1], alone["q_uK"]])
    assert "schedule is ours" in partitions.caption
    sizes_and_sets = [row[:2] for row in figures.iterations(run).rows]
    assert sizes_and_sets == [["1", "3"], ["2", "2"], ["3", "1"], ["4", "1"]]
