"""config/systematics.yaml, shrunk, through Snakemake to its figures and the page."""

from workflow_runs import results

from stripeless.io.tables import read_csv
from stripeless.report.registry import FIGURES


def test_every_term_gets_its_figure_and_beats_doing_nothing(systematics_run):
    folder = results(systematics_run)
    page = (folder / "report.html").read_text(encoding="utf-8")
    for entry in FIGURES:
        if entry.draw.startswith("systematics") or entry.group == "systematics":
            assert len(read_csv(folder / "figures" / f"{entry.name}.csv"))
            assert entry.title in page
    rms = read_csv(folder / "tables" / "rms_residuals.csv").set_index(["case", "method"])["q_uK"]
    assert rms["ground", "ground-template"] < rms["ground", "destripe"] / 2
    assert rms["atmosphere", "common-mode"] < rms["atmosphere", "destripe"] / 2
    assert rms["white", "destripe"] < rms["white", "diagonal-weights"]
