"""The tables in the README and the docs are those of the committed reference run."""

import runpy
from pathlib import Path

import pytest
from made_up_run import add_blank_figures, case, make_run

from stripeless.report.formatting import Listing

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "reference.py"))
main = SCRIPT["main"]
README = "Before\n<!-- reference: {} -->\nstale\n<!-- /reference -->\nAfter\n"


def finished(folder, **settings):
    run = add_blank_figures(make_run(folder, {"a": case()}, **settings))
    (folder / "report.html").touch()
    return str(run.folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_markup_in_a_cell_stays_text():
    listing = Listing(["name"], [[r"\input{x} & 5% <b>|$"]], "")
    assert SCRIPT["markdown"](listing).endswith(r"| \\input{x} \& 5% \<b\>\|\$ |")


def test_the_committed_docs_match_the_committed_reference():
    assert main(["--check"]) == 0


def test_runs_are_copied_and_marked_tables_follow_them(tmp_path):
    readme, reference = tmp_path / "README.md", tmp_path / "results" / "reference"
    readme.write_text("".join(map(README.format, ["table4_peak_significance", "wide/claims"])))
    runs = [finished(tmp_path / "one"), "--also", finished(tmp_path / "two", name="wide")]
    assert main(runs, tmp_path) == 0
    text = readme.read_text(encoding="utf-8")
    assert "| a | 1.70 ± 0.12 (1.80) | 1.10 ± 0.12 (1.20) | 0.60 ± 0.10 |" in text
    assert "| fails | 1 ± 2 |" in text
    assert "stale" not in text and text.count("Before") == text.count("After") == 2
    for name in ("figures/headline.png", "wide/tables/leakage.csv"):
        assert (reference / name).is_file()
    assert main(["--check"], tmp_path) == 0

    table = reference / "tables" / "significance.csv"
    table.write_text(table.read_text().replace(",1.7,", ",1.9,"))
    assert main(["--check"], tmp_path) == 1
    assert main([], tmp_path) == 0
    assert "| a | 1.90 ± 0.12 " in readme.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (README.format("table9"), "unknown marker"),
        (README.format("wide/conclusion"), "not a finished run"),
        ("<!-- reference: conclusion -->\nProse.\n" + README.format("conclusion"), "never closed"),
    ],
)
def test_a_bad_marker_changes_nothing(tmp_path, capsys, text, message):
    run = finished(tmp_path / "one")
    (tmp_path / "README.md").write_text(text)
    before = contents(tmp_path)
    assert main([run], tmp_path) == 1
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == before
