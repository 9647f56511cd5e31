import pkgutil
import re
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("page", "heading", "package", "more_than"),
    [
        ("method", "Where each equation is in the code", "stripeless", 15),
        ("architecture", "From a map to bandpowers", "stripeless.spectra", 5),
    ],
)
def test_the_tables_of_functions_name_functions_that_exist(page, heading, package, more_than):
    table = (ROOT / f"docs/{page}.md").read_text().split(f"# {heading}")[1].split("\n#")[0]
    rows = [line.split(" | ")[-1] for line in table.splitlines() if line.startswith("| ")][1:]
    assert len(rows) > more_than
    for row in rows:
        names = re.findall(r"`([\w.]+)`", row)
        assert names, row
        for name in names:
            pkgutil.resolve_name(f"{package}.{name}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_readme_counts_the_verdicts_of_the_reference_run():
    verdicts = list(pd.read_csv(ROOT / "results/reference/tables/paper_claims.csv")["verdict"])
    counts = map(verdicts.count, ("holds", "fails", "undecided"))
    assert "{} hold, {} fail and {} are undecided".format(*counts) in PAGES[0].read_text()


def test_the_architecture_page_has_every_rule_of_the_comparison():
    table = (ROOT / "docs/architecture.md").read_text().split("| Rules |")[1].split("\n\n")[0]
    stages = "simulate", "maps", "spectra", "tables", "data", "inference"
    files = (ROOT / f"workflow/rules/{name}.smk" for name in stages)
    rules = {rule for file in files for rule in re.findall(r"^rule (\w+):", file.read_text(), re.M)}
    assert len(rules) > 8
    assert rules - set(re.findall(r"`(\w+)`", table)) == set()


def test_the_stages_can_be_called_as_the_architecture_page_shows():
    page, names = (ROOT / "docs/architecture.md").read_text(), {}
    exec(re.search(r"### The stages.*?```python(.*?)```", page, re.S)[1], names)
    assert names["destriped"].shape == (2, len(names["noise"].shared["pixels"]), 2)
