"""An edit to the package changes the version of the stages that can reach it, and no others."""

import ast

import pytest

from stripeless.workflow import code_version
from stripeless.workflow.code_version import PACKAGE, source_files

SOURCES = {
    "a": "from stripeless.b import x",
    "b": "def f():\n    if x:\n        from stripeless import c",
    "c": 'class C:\n    """One."""\n    size = 1\n    """Two."""',
    "d": "",
}


@pytest.fixture
def version(tmp_path, monkeypatch):
    """That of the module `a` in a toy package, after some of its files are rewritten."""
    monkeypatch.setattr(code_version, "PACKAGE", tmp_path)

    def after(**edits):
        for name, text in (SOURCES | edits).items():
            (tmp_path / f"{name}.py").write_text(text)
        code_version._parsed.cache_clear()
        return code_version.code_version.__wrapped__("a")

    return after


def test_an_edit_changes_the_version_of_whatever_imports_it(version):
    assert version(d="x = 1") == version() != version(c=SOURCES["c"].replace("1", "2"))


def test_comments_docstrings_and_layout_change_nothing(version):
    assert version(c='"""New."""\n# A comment.\n\n\nclass C:\n  size = (\n1)  # more') == version()


@pytest.mark.parametrize(
    ("module", "inside", "outside"),
    [
        ("analysis.maps", {"mapmaking/prior.py", "mapmaking/filters.py"}, ("spectra/", "report/")),
        ("analysis.sky", {"simulate/theory.py", "io/cl.py"}, ("mapmaking/", "report/")),
        ("analysis.spectra", {"spectra/coupling.py"}, ("mapmaking/", "simulate/", "report/")),
        ("report.build", {"report/page.html", "report/published.yaml"}, ("workflow/", "cli/")),
    ],
)
def test_a_stage_covers_only_what_it_uses(module, inside, outside):
    files = {path.relative_to(PACKAGE).as_posix() for path in source_files(module)}
    assert inside <= files
    assert not [file for file in files if file.startswith(outside)]


def test_no_import_is_relative_since_those_are_not_followed():
    nodes = (
        node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))
    )
    assert {node.level for node in nodes if isinstance(node, ast.ImportFrom)} == {0}
