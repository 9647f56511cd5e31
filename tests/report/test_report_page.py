"""The page stands alone, and text stays text in every format."""

from html.parser import HTMLParser

import pytest
from made_up_run import add_blank_figures, case, make_run

from stripeless.io.tables import read_csv, write_csv
from stripeless.report import formatting, listings
from stripeless.report.build import write_report
from stripeless.report.formatting import Listing, measured


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.tags, self.text = [], ""
        write_report(run, run.folder)
        self.feed((run.folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_page_holds_everything_and_fetches_nothing(tmp_path):
    page = Page(add_blank_figures(make_run(tmp_path)))
    links = [value for _, attrs in page.tags for k, value in attrs.items() if k in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert {link[1:] for link in links if link[0] == "#"} <= {a.get("id") for _, a in page.tags}
    assert "script" not in dict(page.tags)
    places = [page.text.index(f"Figure {number}. ") for number in (1, 2, *range(4, 13))]
    assert places == sorted(places)
    assert page.text.index("Fails. It <i>works</i> (table 2). 1 ± 2") < page.text.index("In case3")
    assert "<b>fig06_leakage</b> & its caption" in page.text
    for words in (
        "Table 4. ",
        "that table is a fit",
        "pymaster was not installed",
        "seed: 2010",
        "numpy",
    ):
        assert words in page.text
    assert 12.64 in set(read_csv(tmp_path / "tables" / "paper_comparison.csv")["paper"])


def test_a_forecast_leads_with_its_own_results_and_judges_no_claim(tmp_path):
    (tmp_path / "schedule.txt").touch()
    scan = {"schedule_file": tmp_path / "schedule.txt"}
    page = Page(add_blank_figures(make_run(tmp_path, {"a": case()}, scan=scan)))
    headings = [attrs["id"] for tag, attrs in page.tags if tag == "h2"]
    assert headings == ["conclusion", "figures", "tables", "checks", "settings"]
    assert [attrs["href"][1:] for tag, attrs in page.tags if tag == "a"] == headings


def test_the_page_names_users_files_but_not_their_folders(tmp_path):
    table = tmp_path / "private folder" / "<i>horns.csv"
    table.parent.mkdir()
    table.touch()
    settings = {"instrument": {"focal_plane_file": table}, "mpi": {"launcher": "nice /private/run"}}
    page = Page(add_blank_figures(make_run(tmp_path, {"a": case(filters=[])}, **settings)))
    assert "focal_plane_file: <i>horns.csv" in page.text and "launcher: nice run" in page.text
    assert "private" not in page.text and tmp_path.name not in page.text


def test_an_engine_check_over_its_limit_is_shown_as_failed(tmp_path):
    run = make_run(tmp_path, {"a": case()})
    check = {"quantity": ["a", "b"], "difference": [1e-9, 2e-6], "limit": 1e-6}
    write_csv(tmp_path / "tables/engine_check.csv", check | {"pymaster_version": "2.10"})
    listing = listings.engine_check(run)
    assert [row[-1] for row in listing.rows] == ["passed", "FAILED"]
    assert "pymaster 2.10)" in listing.caption


def test_a_significance_table_as_latex(tmp_path):
    run = make_run(tmp_path, {"my_case": case(), "b": case(filters=[])})
    lines = formatting.latex(listings.peak_significance(run), "peak").splitlines()
    assert (
        r"my\_case & 1.70 $\pm$ 0.12 (1.80) & 1.10 $\pm$ 0.12 (1.20) & 0.60 $\pm$ 0.10 \\" in lines
    )
    assert r"b & 1.70 $\pm$ 0.12 (1.80) & -- & -- \\" in lines
    assert r"\begin{tabular}{lrrr}" in lines
    for make in (listings.noise_cases, listings.rms_residuals, listings.total_significance):
        assert formatting.latex(make(run), "label").isascii()


def test_many_methods_go_down_a_significance_table(tmp_path):
    filters = "prewhiten", "overwhiten", "notch", "polynomial", "azimuth"
    run = make_run(tmp_path, {"a": case(filters=filters), "b": case(filters=[])})
    listing = listings.peak_significance(run)
    assert listing.header == ["Method", "a", "b"]
    assert listing.rows[0] == ["Destriping", "1.70 ± 0.12 (1.80)", "1.70 ± 0.12 (1.80)"]
    assert listing.rows[-1][:2] == ["Destriping's lead", "0.60 ± 0.10"]
    assert len(listing.rows) == 7


def test_markup_in_a_cell_stays_text():
    listing = Listing(["name"], [[r"\input{x} & 5% <b>|$"]], "")
    assert r"\textbackslash{}input\{x\} \& 5\% $<$b$>$$|$\$ \\" in formatting.latex(
        listing, "label"
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(12.641, 0.93, "12.64 ± 0.93"), (1234.5, 120, "1234 ± 120"), (1.2345, float("nan"), "1.23")],
)
def test_numbers_are_rounded_by_their_errors(value, error, text):
    assert measured(value, error) == text
