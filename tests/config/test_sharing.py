"""Which cases share their maps, and that an edit to one case leaves the others' maps alone."""

import pytest

from stripeless.config import load_config
from stripeless.config.sharing import SharedMaps, null_test_jobs

CASE3 = {"neq_uK_sqrt_s": 3.0, "f_knee_hz": 0.2, "alpha": 1, "rho": 0.2, "baseline_s": 1}


def jobs(config):
    sources = {source: SharedMaps(config, source).passes for source in ("noise", "signal")}
    return {
        "{}_maps {case}/{methods}".format(source, **job.wildcards): job
        for source, passes in sources.items()
        for job in passes
    }


def added(config, before=None):
    """The jobs that `config` has, and that the config `before` does not have just so."""
    had = jobs(before or load_config())
    return {name for name, job in jobs(config).items() if had.get(name) != job}


def with_cases(**cases):
    return load_config(overrides={"noise_cases": cases})


def test_the_papers_six_cases_have_four_shapes_of_noise():
    assert len(jobs(load_config())) == 8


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
def test_a_new_case_makes_only_the_maps_that_it_cannot_share(case, made):
    assert added(with_cases(new=case)) == made


@pytest.mark.parametrize("case", [f"case{number}" for number in range(2, 7)])
@pytest.mark.parametrize(
    "edit", [None, {"baseline_s": 3}, {"f_knee_hz": 0.4}, {"filters": ["notch", "prewhiten"]}]
)
def test_an_edit_to_a_case_that_lends_no_maps_leaves_the_others(case, edit):
    assert [job for job in added(with_cases(**{case: edit})) if f" {case}/" not in job] == []


def test_lists_of_levels_that_differ_by_a_factor_share_their_maps():
    levels = [1 + detector / 7 for detector in range(38)]
    first, second = (with_cases(case1={"neq_uK_sqrt_s": [k * x for x in levels]}) for k in (1, 0.3))
    assert added(first) and not added(second, first)


def test_a_solver_named_like_a_shared_pass_has_a_job_of_its_own():
    case = {"solvers": {"destripe+prewhiten": {"baseline_s": 5}}}
    assert added(with_cases(case1=case)) == {"noise_maps case1/destripe~prewhiten"}


def test_null_tests_share_simulations_as_far_as_a_file_name_can_list_them():
    cases = {letter * 64: CASE3 | {"ground": {"rms_uK": 1}} for letter in "abcd"}
    nulls = {"cases": ["case3", "case4", *cases], "splits": ["scan"]}
    config = load_config(overrides={"noise_cases": cases, "systematics": {"nulls": nulls}})
    assert [job["cases"].count("+") + 1 for job in null_test_jobs(config)] == [1, 1, 3, 1]
