"""The figures show the tables' numbers, and follow the config."""

import numpy as np
import pytest
from made_up_run import case, make_run
from matplotlib.text import Text
from PIL import Image

from stripeless.analysis.tables import LEFT_OUT
from stripeless.cli import main
from stripeless.io.tables import read_csv, write_csv
from stripeless.report import listings, style
from stripeless.report.conclusion import conclusion
from stripeless.report.figures import bandpowers, headline, leakage, maps, parts, sweep
from stripeless.report.formatting import ALPHA
from stripeless.report.registry import FIGURES, active


def draw_all(run):
    with style.styled():
        entries = active(FIGURES, run.config, "comparison")
        entries = [entry for entry in entries if not entry.draw.startswith("systematics")]
        return {entry.name.split("_")[0]: entry.function()(run) for entry in entries}


def curves(drawing):
    return set(drawing.numbers.groupby(["case", "method"]).groups)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("six"))


@pytest.fixture(scope="module")
def drawn(run):
    return draw_all(run)


def test_the_papers_cases_give_the_papers_panels_and_curves(drawn):
    panels = {"fig04": 4, "fig05": 2, "fig06": 2, "fig07": 2, "fig12": 4}
    assert {name: len(drawn[name].figure.axes) for name in panels} == panels
    expected = {(f"case{n}", "prewhiten") for n in (3, 4, 5, 6)}
    expected |= {("case4", "overwhiten"), ("case6", "overwhiten")}
    assert curves(drawn["fig09"]) == curves(drawn["fig11"]) == expected
    for name in ("fig01", "fig06", "fig07"):
        assert curves(drawn[name]) == expected | {("case3", "notch")}
    assert list(drawn["fig10"].numbers["case"].unique()) == ["case1", "case2", "case3"]
    assert "case2" in drawn["fig04"].caption
    assert all("case3" in drawn[name].caption for name in ("fig05", "fig07", "fig08"))


def test_bandpowers_are_drawn_at_their_values_with_the_scatter_as_bars(run, drawn):
    bands = run.table("bandpowers", case="case3", method="prewhiten", spectrum="BB", ell_min=75)
    row = bands.iloc[0]
    points, _, (bars,) = drawn["fig08"].figure.axes[1].containers[1]
    factor = 99.5 * 100.5 / (2 * np.pi)
    assert points.get_ydata()[1] == pytest.approx(factor * row["mean"])
    assert np.ptp(bars.get_segments()[1][:, 1]) == pytest.approx(2 * factor * row["std"])


def test_each_case_has_a_panel_of_its_methods_likelihoods(run, drawn):
    axes = drawn["r"].figure.axes
    assert [ax.get_title() for ax in axes] == [run.label(name, depth=True) for name in run.cases]
    *methods, fiducial = axes[0].lines
    assert fiducial.get_xdata()[0] == 0.1
    for curve, sigma in zip(methods, (0.04, 0.06), strict=True):
        assert np.interp(0.11 + sigma, *curve.get_data()) == pytest.approx(np.exp(-0.5))


def test_a_map_finer_than_its_picture_lists_only_the_pixels_shown():
    pixels = np.arange(4**10)
    values = np.stack([pixels, -pixels], axis=1)
    numbers = maps.Example(8192, pixels, pixels > 0, values, values, values).numbers(sky=values)
    assert 10_000 < len(numbers) <= 400**2
    assert np.array_equal(numbers["u_sky_uK"], -numbers["nested_pixel"])


def test_a_case_has_one_colour_in_every_figure_and_is_named_by_its_physics(run, drawn):
    labels = {run.label(c, depth=True): run.colour(c) for c in run.cases}
    labels |= {run.label(c): run.colour(c) for c in run.cases[2:]}
    seen = {
        (text.get_text(), handle.get_color())
        for drawing in drawn.values()
        for legend in drawing.figure.legends
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
        if "knee" in text.get_text()
    }
    assert seen <= set(labels.items()) and len({colour for _, colour in seen}) == 6
    assert len(set(style.colours(40))) == 40
    texts = [t.get_text() for drawing in drawn.values() for t in drawing.figure.findobj(Text)]
    assert [text for text in texts if "case" in text] == []


def test_a_label_keeps_its_depth_at_any_sample_rate_and_singles_out_its_case(tmp_path):
    cases = {"a": case(), "b": case(baseline_s=2), "c": case(knee=0.1)}
    for rate_hz in 5, 100:
        run = make_run(tmp_path / str(rate_hz), cases, scan={"sample_rate_hz": rate_hz})
        assert run.label("c", depth=True) == f"1.79 µK√s, 100 mHz knee, {ALPHA} = 1"
        assert [run.label(name)[-3:] for name in "ab"] == ["(a)", "(b)"]


def test_figure_12_has_the_papers_panels_and_figure_8_linear_axes(drawn):
    titles = [ax.get_title().split()[-6::5] for ax in drawn["fig12"].figure.axes]
    assert titles == [["50", "1"], ["200", "1"], ["200", "2"], ["5", "2"]]
    assert {ax.get_yscale() for ax in drawn["fig08"].figure.axes} == {"linear"}


@pytest.mark.parametrize("error", [2, 80, 5000])
def test_no_error_bar_leaves_its_frame(tmp_path, error):
    def widen(table, row):
        return row | {"error_percent": error} if table == "error_increase" else row

    for draw in bandpowers.e_modes, bandpowers.b_modes:
        (ax,) = draw(make_run(tmp_path, edit=widen)).figure.axes
        ends = np.concatenate([bars.get_segments() for _, _, (bars,) in ax.containers])[..., 1]
        assert ax.get_ylim()[0] < ends.min() and ends.max() < ax.get_ylim()[1]


def test_legends_explain_lines_and_points_and_lie_off_the_data(drawn):
    texts = {text.get_text() for text in drawn["fig06"].figure.legends[0].get_texts()}
    assert {"input B after prewhitening", "spurious B from prewhitening"} <= texts
    assert [ax.get_legend() for ax in drawn["fig07"].figure.axes] == [None, None]


def test_the_headline_legend_lies_above_the_leakage(drawn):
    figure = drawn["headline"].figure
    with style.styled():
        figure.draw_without_rendering()
    ax = figure.axes[1]
    highest = ax.transData.transform((100, ax.dataLim.ymax))[1]
    assert ax.get_legend().get_window_extent().y0 > highest


def test_a_band_that_cannot_be_measured_is_in_no_figure(tmp_path):
    def wipe(table, row):
        wiped = row.get("ell_min") == 25 and row["method"] == "prewhiten"
        return row | {"status": LEFT_OUT} if wiped else row

    drawings = draw_all(make_run(tmp_path, {"a": case()}, wipe))
    for name in "fig06", "fig07", "fig08", "fig09", "fig10", "fig11", "fig12":
        numbers = drawings[name].numbers.query("method == 'prewhiten'")
        assert (numbers.dropna(subset="ee") if name == "fig07" else numbers)["ell_min"].min() == 75
        assert "too small to measure" in drawings[name].caption


def test_a_sweep_is_drawn_against_numbers_and_against_other_values(tmp_path):
    run = make_run(tmp_path, {"a": case()})
    values = {"scan.amplitude_deg": [7.5, 3], "scan.boresight_deg": ["[0]", "[0, 45]"]}
    values |= {key: ["$x^", "null"] for key in ("one", "two", "three")}
    errors = "leakage_error_percent", "expected_peak_error", "expected_total_error", "rms_error_uK"
    errors += ("sigma_r_error",)
    numbers = (
        "leakage_percent",
        "expected_peak",
        "expected_total",
        "rms_uK",
        "window_deg2",
        "sigma_r",
    )
    rows = [
        {"key": key, "value": value, "case": "a", "method": method, "white_uK": 1}
        | dict.fromkeys(numbers, 2 + place)
        | dict.fromkeys(errors, 0.25)
        for key in values
        for place, value in enumerate(values[key])
        for method in ("destripe", "prewhiten")
    ]
    write_csv(tmp_path / "tables" / "sweep.csv", rows)
    with style.styled():
        drawing = sweep.sweep(run)
        drawing.figure.draw_without_rendering()
    assert len(drawing.figure.axes) == 5 * len(values) and "window changes" in drawing.caption
    ((points, _, (bars,)),) = drawing.figure.axes[0].containers  # destriping has no leakage
    np.testing.assert_allclose(points.get_xydata(), [[3, 3], [7.5, 2]], atol=0.1)
    assert np.ptp(bars.get_segments()[0][:, 1]) == 0.5


def test_added_and_renamed_cases_appear_under_their_own_names(tmp_path):
    cases = {"1": case(knee=0.1), "1e3": case(knee=0, filters=["polynomial"]), "nan": case()}
    drawings = draw_all(make_run(tmp_path, cases))
    for name in ("fig06", "fig07", "fig09", "fig11", "fig12", "convergence"):
        assert set(drawings[name].numbers["case"]) == set(cases)
    assert "no two cases" in drawings["fig10"].caption


def test_one_case_without_filters_says_why_figures_are_empty(tmp_path):
    drawings = draw_all(make_run(tmp_path, {"only": case(filters=[])}))
    empty = {name for name, drawing in drawings.items() if drawing.numbers.empty}
    assert empty == {"fig01", "fig05", "fig06", "fig07", "fig09", "fig10", "fig11"}
    assert all("No case" in drawings[name].caption for name in empty)
    assert curves(drawings["fig12"]) == {("only", "destripe")}


def planned_run(folder, filters):
    """Bolometers on a schedule, under a finer sky."""
    (folder / "schedule.txt").touch()
    settings = {"instrument": {"bolometers": True}, "maps": {"sky_oversampling": 4}}
    settings["scan"] = {"schedule_file": folder / "schedule.txt"}
    return make_run(folder, {"a": case(filters=filters)}, **settings)


def test_temperature_is_shown_and_destriping_is_not_taken_for_the_filter(tmp_path):
    run = planned_run(tmp_path, ["polynomial"])
    drawings = draw_all(run)
    titles = {name: [ax.get_title() for ax in d.figure.axes] for name, d in drawings.items()}
    assert titles["fig04"][:3] == ["I destriped", "Q destriped", "U destriped"]
    assert titles["fig06"] == ["Polynomial filtering", "Destriping"]
    assert titles["fig07"][:2] == ["Temperature", "E modes"] and titles["fig08"][6:8] == [
        "TT",
        "TE",
    ]
    for name in "headline", "fig05", "fig07":
        assert "polynomial filtering" in drawings[name].caption
    assert "transfer function of 1" not in drawings["fig07"].caption
    assert "bolometer" in drawings["fig02"].caption
    residuals = drawings["fig04"].numbers.filter(like="_residual_")
    np.testing.assert_allclose(np.sqrt((residuals**2).mean()), [1, 1, 1], rtol=0.2)
    shown = drawings["headline"].figure.axes[0].images[0].get_array().compressed()
    assert np.isin(shown, np.load(tmp_path / "example_maps.npz")["distortion"][1, :, 1]).all()
    assert "inside the window" in listings.rms_residuals(run).caption
    text = " ".join(conclusion(run))
    assert "leakage under polynomial filtering is about 27%" in text
    assert 'In noise case "a", destriping also alters the sky' in text and "about 0.6%" in text


def test_destriping_that_alters_the_sky_is_still_no_filter(tmp_path, capsys):
    run = planned_run(tmp_path, [])
    with style.styled():
        assert "No case" in headline.headline(run).caption
        assert maps.distortion(run).numbers.empty
        assert curves(leakage.leakage(run)) == {("a", "destripe")}
    assert main(["compare", str(tmp_path), str(tmp_path), "--out", str(tmp_path / "out")]) == 1
    assert "no filter in common" in capsys.readouterr().err


def test_a_long_legend_stays_inside_the_figure_and_off_the_data():
    with style.styled():
        figure, (ax,) = style.canvas()
        labels = [style.plain(rf"_$\nonsense{{$ W{n}: 200 mHz") for n in range(25)]
        parts.legend_below(figure, [parts.key(label) for label in labels])
        figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert len(figure.legends[0].get_texts()) == 25
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
    assert 0 <= box.y0 < box.y1 <= ax.get_window_extent().y0
    assert ax.get_window_extent().height > 2 * figure.dpi


def test_compare_writes_a_figure_and_both_runs_numbers(tmp_path):
    def halve(table, row):
        return row | {"spurious": row["suppressed"] / 2} if table == "leakage" else row

    first = make_run(tmp_path / "a", {"x": case()})
    second = make_run(tmp_path / "b", {"x": case()}, halve, name="wide")
    out = tmp_path / "side by side"
    assert main(["compare", str(first.folder), str(second.folder), "--out", f"{out}.png"]) == 0
    numbers = read_csv(out.with_suffix(".csv"))
    assert list(numbers["run"].unique()) == ["paper", "wide"]
    band = numbers.query("run == 'wide' and ell_min == 75").iloc[0]
    assert band["leaked_percent"] == pytest.approx(50)
    assert numbers.query("run == 'paper' and method == 'destripe'")["peak"].item() == 1.7
    assert ",75,125," in out.with_suffix(".csv").read_text()  # whole, beside empty cells
    assert out.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    with Image.open(out.with_suffix(".png")) as image:
        assert "\N{SCRIPT SMALL L} = 100" in image.info["Description"]


@pytest.mark.parametrize(
    ("other", "message"), [("missing", "has no config.json"), ("bare", "no filter in common")]
)
def test_compare_refuses_what_it_cannot_compare(run, tmp_path, capsys, other, message):
    make_run(tmp_path / "bare", {"only": case(filters=[])})
    out = tmp_path / "out" / "picture"
    assert main(["compare", str(run.folder), str(tmp_path / other), "--out", str(out)]) == 1
    assert message in capsys.readouterr().err
    assert not out.parent.exists()
