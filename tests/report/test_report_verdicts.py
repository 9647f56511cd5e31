"""The conclusion and the comparison with the paper follow the numbers, for better or worse."""

import math

import pytest
from made_up_run import SIX_CASES, case, make_run

from stripeless.config import load_config
from stripeless.report import paper
from stripeless.report.conclusion import conclusion
from stripeless.report.formatting import SIGMA
from stripeless.report.run import Run


def changed(table, **cases):
    """An edit that overwrites columns of each named case's prewhitening rows."""

    def edit(name, row):
        hit = name == table and row["method"] == "prewhiten"
        return row | cases.get(row["case"], {}) if hit else row

    return edit


def test_the_default_config_is_the_papers_experiment(tmp_path):
    run = make_run(tmp_path)
    run.config = load_config().model_dump(mode="json")
    assert paper.departures(run) == []
    assert paper.matching_cases(run) == {f"case{n}": str(n) for n in range(1, 7)}


def test_keys_that_change_nothing_of_the_papers_experiment_are_no_departure(tmp_path):
    settings = {"maps": {"sky_oversampling": 1}, "spectra": {"window": {"form": "disc"}}}
    run = make_run(tmp_path, {"a": case()}, instrument={"frequency_ghz": 40}, **settings)
    assert paper.departures(run) == []
    del run.config["data"], run.config["scan"]["schedule_file"]  # as in an older run
    assert paper.departures(run) == []
    run.config["maps"]["sky_oversampling"], run.config["instrument"]["bolometers"] = 4, True
    assert paper.departures(run) == ["instrument.bolometers", "maps.sky_oversampling"]


def test_cases_are_matched_by_their_settings_and_not_their_names(tmp_path):
    cases = {"case3": case(knee=0.1), "case4": case(alpha=2, baseline_s=2), "mine": case(knee=0.05)}
    run = make_run(tmp_path, cases)
    assert set(paper.verdicts(run).groupby(["case", "paper_case"]).groups) == {("mine", "5")}
    assert paper.summary(run).endswith("no case like case3 and case4.")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"scan": {"amplitude_deg": 7.5}}, "scan.amplitude_deg"),
        ({"spectra": {"window": {"flat_fraction": 0}}}, "spectra.window.flat_fraction"),
        ({"realisations": 4}, "4 realisations"),
    ],
)
def test_another_experiment_gets_no_verdict(tmp_path, settings, reason):
    run = make_run(tmp_path, {"a": case()}, **settings)
    assert paper.verdicts(run).empty
    assert reason in paper.summary(run)


@pytest.mark.parametrize(
    ("peak", "realisations", "distance", "verdict"),
    [  # the paper has 1.05; our error is 0.1, and the paper's 0.1 (0.05 when ours is from 25)
        (1.25, 100, 0.2 / math.sqrt(0.02), "agrees"),
        (1.40, 100, 0.35 / math.sqrt(0.02), "marginal"),
        (0.70, 25, -0.35 / math.sqrt(0.0125), "differs"),
    ],
)
def test_verdicts_worked_by_hand(tmp_path, peak, realisations, distance, verdict):
    edit = changed("significance", a={"peak": peak, "peak_error": 0.1})
    run = make_run(tmp_path, {"a": case()}, edit, realisations=realisations)
    row = (
        paper.verdicts(run)
        .query("quantity == 'peak significance' and method == 'prewhiten'")
        .iloc[0]
    )
    assert (row["distance"], row["verdict"]) == (pytest.approx(distance, rel=1e-3), verdict)


def test_the_papers_distortion_is_derived_only_where_white_noise_does_not_hide_it(tmp_path):
    rows = paper.verdicts(make_run(tmp_path)).query("quantity == 'distortion [µK]'")
    found = dict(zip(rows["case"], rows["paper"], strict=True))
    assert found["case3"] == pytest.approx(math.sqrt(1.18**2 - (0.0529 * 17.9) ** 2))
    assert "case1" not in found


def test_the_conclusion_ranks_methods_only_beyond_twice_the_paired_error(tmp_path):
    losses = {"case1": 0.19, "case2": -0.19, "case4": -0.21, "case5": 0.21}  # each ± 0.1
    edit = changed("significance", **{name: {"peak_loss": loss} for name, loss in losses.items()})
    peak, total, *_ = conclusion(make_run(tmp_path, SIX_CASES, edit))
    assert "In case3" in peak and "1.70 ± 0.12" in peak and "1.10 ± 0.12" in peak
    assert "significantly better in case3, case5 and case6;" in peak
    assert "significantly worse in case4;" in peak
    assert "the two methods are consistent in case1 and case2." in peak
    assert total.endswith("the two methods are consistent in every case.")


def test_the_conclusion_gives_the_error_of_r_where_there_is_one(tmp_path):
    text = conclusion(make_run(tmp_path, {"a": case()}))[2]
    assert "(r) is 0.04 with destriping and 0.06 with prewhitening" in text
    assert text.endswith("r = 0.1 and no foregrounds.")
    (tmp_path / "tables" / "r.csv").unlink()
    assert "(r)" not in " ".join(conclusion(Run(tmp_path)))


def test_a_case_whose_name_is_an_ordinary_word_is_called_a_case(tmp_path):
    first, *_ = conclusion(make_run(tmp_path, {"expected": case()}))
    assert first.startswith('In noise case "expected", the B-mode power')


def test_the_conclusion_reports_a_bias(tmp_path):
    def edit(table, row):
        wrong = table == "bandpowers" and row["ell_min"] == 75 and row["spectrum"] == "BB"
        return row | {"mean": row["input"] + 7 * row["mean_error"]} if wrong else row

    first, *_, bias = conclusion(make_run(tmp_path, {"a": case(filters=[])}, edit))
    assert first.startswith("No case uses a filter")
    assert "1 of 44 mean bandpowers" in bias and f"7.0{SIGMA}" in bias


def test_a_handful_of_realisations_ranks_nothing(tmp_path):
    text = " ".join(conclusion(make_run(tmp_path, {"a": case()}, realisations=3)))
    assert "too few" in text and "significantly" not in text
