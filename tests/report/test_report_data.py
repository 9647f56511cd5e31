"""The report of a run on the user's own data."""

import numpy as np
import pytest
from made_up_data_run import finding, make_data_run
from made_up_run import add_blank_figures, case, make_run
from test_report_page import Page

from stripeless.cli import main
from stripeless.report import observed, registry, style
from stripeless.report.formatting import MISSING, latex
from stripeless.report.registry import FIGURES, TABLES, active
from stripeless.report.run import Run


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    findings = {"destripe": [finding()], "prewhiten": [finding(), finding(detector="other")]}
    return make_data_run(tmp_path_factory.mktemp("data"), "IQU", findings)


def draw(run, name):
    (entry,) = (entry for entry in active(FIGURES, run.config) if entry.name == name)
    with style.styled():
        return entry.function()(run)


def test_data_and_simulations_have_their_own_groups(run, tmp_path):
    assert registry.groups(run.config) == ["data"]
    assert "data" not in registry.groups(make_run(tmp_path, {"a": case()}).config)
    needs = {need for entry in active(FIGURES + TABLES, run.config) for need in entry.needs}
    assert {"data/prewhiten.fits", "data/destripe.json", "data/treatment.json"} < needs
    assert all((run.folder / need).is_file() for need in needs)
    files = [file for entry in active(FIGURES + TABLES, run.config) for file in entry.files]
    assert len(set(files)) == len(files) and needs.isdisjoint(files)


def test_the_page_leads_with_findings_maps_and_spectra_and_has_nothing_of_the_paper(run):
    page = Page(add_blank_figures(run))
    ids = [attrs["id"] for _, attrs in page.tags if "id" in attrs]
    assert ids[:6] == ["findings", "maps", "data_maps", "spectra", "data_spectra", "r"]
    assert len(set(ids)) == len(ids)
    assert {a["href"][1:] for tag, a in page.tags if tag == "a"} <= set(ids)
    assert "destriping and prewhiteningjump<i>one.h5<b>$a_1$" in page.text
    assert "prewhiteningjump<i>one.h5other" in page.text
    for words in ("0.110 ± 0.040", "no foregrounds", "Glitches1,234", "two.h5: it has no good"):
        assert words in page.text
    assert "paper" not in page.text and "private" not in page.text
    assert not (run.folder / "tables" / "paper_comparison.csv").exists()
    for entry in active(TABLES, run.config):
        assert latex(entry.function()(run), entry.name).isascii()


def test_clean_data_without_splits_need_no_null_tables_and_get_no_warning(tmp_path):
    run = make_data_run(tmp_path, splits=[], methods=["bin"])
    for name in "null_tests", "null_spectra", "cross_bandpowers":
        (tmp_path / "tables" / f"{name}.csv").unlink()
    page = Page(add_blank_figures(run))
    assert "warning" not in {attrs.get("class") for _, attrs in page.tags}
    assert "No finding remains" in page.text and "data.splits is empty" in page.text


def test_every_map_is_drawn_and_measured_inside_the_window(run):
    drawing = draw(run, "data_maps")
    titles = [ax.get_title() for ax in drawing.figure.axes]
    assert titles[2:] == ["Destriping: U", *(f"Prewhitening: {s}" for s in "IQU"), "Hits", "Window"]
    assert list(drawing.numbers["rms_uK"]) == [1, 1, 1, 2, 2, 2]
    assert set(drawing.numbers["window_pixels"]) == {100}
    assert "84 square degrees" in drawing.caption  # 100 pixels of 0.84 at nside 64


def test_every_spectrum_is_drawn_at_its_values_with_its_errors(run):
    axes = draw(run, "data_spectra").figure.axes
    panels = {ax.get_title(): ax for ax in axes if ax.get_title()}
    assert list(panels) == ["TT", "TE", "EE", "BB", "EB"]
    row = run.table("data_bandpowers", method="prewhiten", spectrum="BB", ell_min=70).iloc[0]
    points, _, (bars,) = panels["BB"].containers[1]
    factor = 84.5 * 85.5 / (2 * np.pi)
    assert points.get_ydata()[1] == pytest.approx(factor * row["value"])
    assert np.ptp(bars.get_segments()[1][:, 1]) == pytest.approx(2 * factor * row["error"])
    np.testing.assert_allclose(axes[2].lines[0].get_ydata(), 1.5)  # sigma above the fiducial


def test_each_split_is_drawn_beside_the_auto_spectrum(run):
    axes = draw(run, "cross_spectra").figure.axes
    assert axes[-1].get_title() == "BB: prewhitening"
    pair = {"method": "prewhiten", "spectrum": "BB", "ell_min": 40}
    values = [*run.table("data_bandpowers", **pair)["value"]]
    values += [*run.table("cross_bandpowers", **pair)["value"]]
    drawn = [points.get_ydata()[0] for points, _, _ in axes[-1].containers]
    np.testing.assert_allclose(drawn, np.multiply(values, 54.5 * 55.5 / (2 * np.pi)))


def test_transfer_functions_and_leakage_are_drawn_for_each_method(run):
    axes = draw(run, "transfer").figure.axes
    assert [ax.get_title() for ax in axes] == ["TT", "EE", "BB", "E-to-B leakage"]
    assert axes[2].containers[1][0].get_ydata()[0] == pytest.approx(0.49)
    assert axes[3].containers[1][0].get_ydata()[0] == pytest.approx(100 * 0.51 / 0.49)


@pytest.mark.parametrize(
    ("simulations", "ranks", "verdicts", "by_chance"),
    [
        (199, (2, 3), ["FAILED", "low"], "0.2"),  # the limit of four tests is 0.0125
        (199, (10, 11), ["low", "passed"], "0.2"),
        (39, (1, 2), ["at the floor", "low"], "0.2"),
        (7, (1, 2), ["at the floor", "passed"], "0.5"),
    ],
)
def test_a_verdict_minds_the_number_of_tests_and_the_floor(
    tmp_path, simulations, ranks, verdicts, by_chance
):
    ptes = dict(zip(("scan", "detector"), np.divide(ranks, simulations + 1), strict=True))
    run = make_data_run(tmp_path, ptes=ptes, realisations=simulations)
    listing = observed.null_tests(run)
    assert [row[-1] for row in listing.rows] == [*verdicts, "passed", "passed"]
    assert ("fewer than 79 simulations" in listing.caption) == (simulations < 79)
    assert "could not be split by direction" in listing.caption
    assert f"clean data would give {by_chance} on average" in observed.null_warning(run)


def test_temperature_has_null_tests_of_its_own(run):
    listing = observed.null_tests(run)
    assert [row[2:] for row in listing.rows[:2]] == [
        ["polarisation", "12.3 / 12", "0.4", "passed"],
        ["TT", MISSING, "0.03", "low"],
    ]
    assert "TT with destriping, split by scan (low)" in observed.null_warning(run)
    assert "2 of 8 tests" in observed.null_warning(run)


@pytest.mark.parametrize("header", [True, False])
def test_data_that_cannot_be_split_say_so(tmp_path, header):
    run = make_data_run(tmp_path, ptes={})
    for name in () if header else ("null_tests", "null_spectra", "cross_bandpowers"):
        (tmp_path / "tables" / f"{name}.csv").write_text("\n")
    assert "by scan, detector and direction" in observed.null_tests(run).caption
    assert observed.null_warning(run) == ""
    for name in "cross_spectra", "null_spectra":
        assert "None of the splits" in draw(Run(tmp_path), name).caption


def test_compare_refuses_a_run_on_data(run, tmp_path, capsys):
    assert main(["compare", str(run.folder), str(run.folder), "--out", str(tmp_path / "a")]) == 1
    assert "only simulated runs can be compared" in capsys.readouterr().err
