"""What a real run leaves for its reader."""

import sys

import pytest
from PIL import Image
from workflow_runs import results

from stripeless.io.tables import read_csv


@pytest.mark.parametrize("number", range(1, 13))
def test_each_figure_comes_with_its_pdf_its_numbers_and_a_caption(finished_run, number):
    (png,) = results(finished_run).glob(f"figures/fig{number:02}_*.png")
    with Image.open(png) as image:
        caption, shades = image.info["Description"], image.convert("L").getcolors()
    assert len(shades) > 100
    assert len(caption) > 50 and "nan" not in caption.split()
    assert png.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert len(read_csv(png.with_suffix(".csv")))


def test_the_page_has_every_figure_and_no_path_of_this_machine(finished_run):
    folder = results(finished_run)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("<img ") == len(list(folder.glob("figures/*.png")))
    assert finished_run.name not in page and sys.prefix not in page
    assert len(list(folder.glob("tables/table[1-4]_*.tex"))) == 4


def test_snakemakes_own_report(run_copy, snakemake):
    snakemake(run_copy, "--report", "workflow.html")
    page = (run_copy / "workflow.html").read_text(encoding="utf-8")
    assert "fig06_leakage.png" in page and "table4_peak_significance.tex" in page
