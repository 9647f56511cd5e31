"""Which cases share their maps, and that an edit to one case leaves the others' maps alone."""

import json

import pytest

from stripeless.config import load_config
from stripeless.workflow.settings import plain
from stripeless.workflow.sharing import SharedMaps, null_test_jobs

CASE3 = {"neq_uK_sqrt_s": 3.0, "f_knee_hz": 0.2, "alpha": 1, "rho": 0.2, "baseline_s": 1}
RULES = "noise_maps", "signal_maps"


def run(work, config):
    """Write the settings as a run does, and return the jobs whose maps no earlier run has."""
    made, earlier = set(), {path.read_text() for path in work.glob("settings/*/*/*.json")}
    for rule in RULES:
        shared = SharedMaps(config, rule, str(work))
        for job in shared.passes:
            params = plain({"rule": rule, "noise": job.noise, "methods": job.methods})
            if (text := json.dumps({"params": params})) not in earlier:
                made.add(f"{rule} {job.folder}")
            (work / "settings" / rule / job.case).mkdir(parents=True, exist_ok=True)
            (work / "settings" / rule / f"{job.folder}.json").write_text(text)
        # A job on a cluster works the sharing out again, and must find the same.
        again = SharedMaps(config, rule, str(work))
        assert {job.folder for job in again.passes} == {job.folder for job in shared.passes}
    return made


def with_cases(**cases):
    return load_config(overrides={"noise_cases": cases})


@pytest.fixture
def paper(tmp_path):
    assert len(run(tmp_path, load_config())) == 8  # four shapes of noise, for six cases
    return tmp_path


@pytest.mark.parametrize(
    ("case", "made"),
    [
        (CASE3, set()),
        (CASE3 | {"filters": []}, set()),
        (CASE3 | {"alpha": 2, "filters": ["overwhiten"]}, set()),
        (CASE3 | {"baseline_s": None}, {"noise_maps new/destripe"}),
        (CASE3 | {"rho": 0.5}, {"noise_maps new/destripe+prewhiten"}),
        (CASE3 | {"filters": ["notch"]}, {"noise_maps new/notch", "signal_maps new/notch"}),
        (CASE3 | {"alpha": 3}, {"noise_maps new/destripe+prewhiten", "signal_maps new/prewhiten"}),
    ],
)
@pytest.mark.parametrize("first", [False, True], ids=["last", "first"])
def test_a_new_case_makes_only_the_maps_that_it_cannot_share(paper, case, made, first):
    config = with_cases(new=case)
    cases = sorted(config.noise_cases.items(), key=lambda item: (item[0] == "new") != first)
    assert run(paper, config.model_copy(update={"noise_cases": dict(cases)})) == made


@pytest.mark.parametrize("case", [f"case{number}" for number in range(1, 7)])
@pytest.mark.parametrize(
    "edit", [None, {"baseline_s": 3}, {"f_knee_hz": 0.4}, {"filters": ["notch", "prewhiten"]}]
)
def test_an_edit_to_one_case_leaves_the_others_maps(paper, case, edit):
    made = run(paper, with_cases(**{case: edit}))
    assert [job for job in made if f" {case}/" not in job] == []


def test_a_renamed_case_keeps_its_maps(paper):
    case = load_config().noise_cases["case5"].model_dump()
    assert run(paper, with_cases(case5=None, renamed=case)) == set()


def test_lists_of_levels_that_differ_by_a_factor_share_their_maps(paper):
    levels = [1 + detector / 7 for detector in range(38)]
    assert run(paper, with_cases(case1={"neq_uK_sqrt_s": levels}))
    assert not run(paper, with_cases(case1={"neq_uK_sqrt_s": [0.3 * x for x in levels]}))


def test_a_solver_named_like_a_shared_pass_has_a_job_of_its_own(paper):
    case = {"solvers": {"destripe+prewhiten": {"baseline_s": 5}}}
    assert run(paper, with_cases(case1=case)) == {"noise_maps case1/destripe~prewhiten"}
    assert run(paper, with_cases(case1=case)) == set()


def test_null_tests_share_simulations_as_far_as_a_file_name_can_list_them():
    cases = {letter * 64: CASE3 | {"ground": {"rms_uK": 1}} for letter in "abcd"}
    nulls = {"cases": ["case3", "case4", *cases], "splits": ["scan"]}
    config = load_config(overrides={"noise_cases": cases, "systematics": {"nulls": nulls}})
    assert [job["cases"].count("+") + 1 for job in null_test_jobs(config)] == [1, 1, 3, 1]
