"""Which conventions and which cosmology a config gives to its cases."""

import json

import numpy as np
import pytest
from notebook import REAL_DATA, Notebook, small_config

from stripeless.config import load_config
from stripeless.config.load import project_root
from stripeless.config.selection import methods_of, noisy_experiment_of, resolved
from stripeless.config.sharing import SharedMaps, null_test_jobs
from stripeless.config.sweep_jobs import SharedSweep

PAPER = {"noise": "periodic", "prior": "circulant", "filter": "periodic"}
PLAIN = {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.2, "alpha": 1}
STEPS = {"per_hour": 3, "amplitude_uK": 300}
BEAM = {"instrument": {"beam_fwhm_arcmin": 30}}
NO_CASES = {"noise_cases": {f"case{n}": None for n in range(1, 7)}, "season": None, "studies": None}


def applied(config, name):
    """Whether the case's noise, prior and filter are the paper's."""
    case = config.cases[name]
    methods = methods_of(case, config)
    noise = noisy_experiment_of(config, case)["periodic_noise"]
    prior = methods["destripe"].solver["circulant_prior"]
    return {noise, prior, methods["prewhiten"].periodic_filter}


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "file").write_text("read only when a run starts")
    return str(path)


def test_an_added_case_is_mapped_as_real_data_are_and_the_plain_one_does_not_move(tmp_path):
    cases = {"plain": PLAIN, "air": PLAIN | {"atmosphere": {"f_knee_hz": 0.5}}}
    keys = {"scan": {"duration_s": 750}, "conventions": PAPER}

    def made(case, cases, **more):
        run = Notebook(small_config(tmp_path, noise_cases=cases, **keys | more))
        return [run.maps("noise", case, m)[f"data/{m}"] for m in ("destripe", "prewhiten")]

    np.testing.assert_equal(made("air", cases), made("air", cases, conventions=REAL_DATA))
    np.testing.assert_equal(made("plain", cases), made("plain", {"plain": PLAIN}))


def test_the_table_of_cases_gives_their_conventions(tmp_path):
    cases = {"plain": PLAIN | {"filters": []}, "steep": PLAIN | {"alpha": 3, "filters": []}}
    table = Notebook(small_config(tmp_path, noise_cases=cases)).tables()["noise_cases"]
    found = table[[f"{key}_convention" for key in PAPER]].to_numpy().tolist()
    assert found == [list(PAPER.values()), list(REAL_DATA.values())]


@pytest.mark.parametrize(
    "added",
    [
        {"atmosphere": {"f_knee_hz": 0.5}},
        {"ground": {"rms_uK": 3}},
        {"jumps": STEPS},
        {"glitches": STEPS},
        {"lines": {"frequency_hz": 1, "amplitudes_uK": [9]}},
        {"source": {"peak_uK": 9, "ra_deg": 181, "dec_deg": -39}},
        {"hot": {}},
        {"readout": {}},
        {"white_rho": 0.5},
        {"remedies": {"jumps": True}},
        {"alpha": [1] * 37 + [3]},
        "spectrum_file",
    ],
    ids=str,
)
def test_only_the_case_that_is_not_of_the_papers_kind_loses_its_conventions(added, file):
    case = PLAIN | ({added: file} if isinstance(added, str) else added)
    config = load_config(overrides={"conventions": PAPER, "noise_cases": {"mine": case}})
    assert applied(config, "mine") == {False}
    assert all(applied(config, f"case{n}") == {True} for n in range(1, 7))


def test_more_methods_or_gain_errors_leave_a_case_of_the_paper_as_it_is():
    more = {"solvers": {"a": {"templates": ["azimuth"]}}, "gain": {"rms": 0.01}}
    more["remedies"] = {"polynomial_order": 1}
    assert applied(load_config(overrides={"noise_cases": {"case3": more}}), "case3") == {True}


def test_another_experiment_or_drifting_noise_changes_every_case(file):
    for keys in (
        {"instrument": {"bolometers": True}},
        {"instrument": {"hwp_hz": 2}},
        {"scan": {"schedule_file": file}} | BEAM,
        {"conventions": {"noise": "drifting"}},
    ):
        config = load_config(overrides={"conventions": PAPER} | keys)
        assert applied(config, "case3") == {False}
        assert resolved(config)["conventions"].items() >= REAL_DATA.items()


def test_cases_with_different_conventions_share_no_simulations():
    plain = PLAIN | {"filters": ["polynomial"]}
    cases = {"a": plain, "b": plain | {"ground": {"rms_uK": 3}}, "c": plain | {"alpha": 3}}
    nulls = {"nulls": {"cases": ["a", "b"], "splits": ["scan"]}}
    keys = {"noise_cases": cases, "systematics": nulls, "conventions": {"prior": "cosine"}}
    config = load_config(overrides=keys)
    assert [job["cases"] for job in null_test_jobs(config)] == ["a", "b"]
    shared = SharedMaps(config, "noise")
    assert [shared.holding(name, "polynomial").case for name in cases] == list(cases)


def test_the_study_of_the_conventions_still_changes_one_at_a_time():
    rows = SharedSweep(load_config([project_root() / "config/conventions.yaml"])).rows
    params = rows["conventions.noise", "drifting", "case4"].params
    ((_, (destripe, prewhiten)),) = params["noise_passes"]
    assert not params["experiment"]["periodic_noise"]
    assert destripe.solver["circulant_prior"] and prewhiten.periodic_filter


def test_data_and_schedules_get_todays_cosmology_unless_its_keys_are_set(file, tmp_path):
    own = {"extends": "own-data.yaml", "noise_cases": {"a": PLAIN}} | BEAM
    today = load_config(overrides=own).cosmology
    assert (today.r, today.pivot_per_mpc, today.h0, today.mnu_ev) == (0, 0.05, 67.36, 0.06)
    for keys in {"scan": {"schedule_file": file}}, {"data": {"files": [file]}} | NO_CASES:
        config = load_config(overrides={"extends": "config.yaml"} | keys | BEAM)
        assert config.cosmology == today
        (stored := tmp_path / "config.json").write_text(json.dumps(resolved(config)))
        assert resolved(load_config([stored], NO_CASES if config.data else {})) == resolved(config)
        changed = load_config(overrides=keys | BEAM | {"cosmology": {"R": 0.1}}).cosmology
        assert changed == today.model_copy(update={"r": 0.1})
    paper = load_config().cosmology
    assert (paper.r, paper.pivot_per_mpc, paper.h0, paper.mnu_ev) == (0.1, 0.002, 71.9, 0)
