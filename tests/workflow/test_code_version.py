"""An edit to the package changes the version of the stages that can reach it, and no others."""

import ast

import pytest

from stripeless.workflow import code_version
from stripeless.workflow.code_version import PACKAGE

SOURCES = {
    "stage": """
from stripeless.p.settings import Settings
from stripeless.p.hints import Hint
from stripeless.p import tools

def run(settings: Settings):
    from stripeless.p.lazy import late
    return tools.used() + late + helper(1)

def helper(hint: Hint) -> Hint:
    if hint < 0:
        raise ValueError(f"{hint} is negative")
    log.warning("a warning")
    return [x for x in track(range(3), "things")]
""",
    "tools": """
import scipy.fft
from stripeless.p.unreached import other
from stripeless.p.registered import entry

def used():
    return scipy.fft.fft

def unused():
    import camb
    return other, camb

@register
def registered():
    return entry
""",
    "settings": 'class Settings:\n    """One."""\n    size = 1\n    """Two."""',
    **dict.fromkeys(("lazy", "hints", "unreached", "registered"), ""),
}


@pytest.fixture
def version(tmp_path, monkeypatch):
    """That of a toy stage, after some of its package's files are rewritten."""
    monkeypatch.setattr(code_version, "PACKAGE", tmp_path)
    (tmp_path / "p").mkdir()

    def after(unused=(), **edits):
        for name, text in (SOURCES | edits).items():
            (tmp_path / "p" / f"{name}.py").write_text(text)
        code_version._module.cache_clear()
        return code_version.code_version.__wrapped__(("p.stage.run",), unused)

    yield after
    code_version._module.cache_clear()


def test_a_stage_covers_the_modules_and_libraries_that_it_reaches(version):
    modules = {f"p/{name}.py" for name in ("stage", "tools", "settings", "lazy", "registered")}
    assert set(version()) == modules | {"scipy"}
    assert set(version(unused=("p.tools",))) == modules - {"p/tools.py", "p/registered.py"}


@pytest.mark.parametrize(
    ("module", "old", "new", "counts"),
    [
        ("settings", "size = 1", "size = 2", True),
        ("stage", "hint < 0", "hint < 1", True),
        ("stage", "range(3)", "range(4)", True),
        ("stage", "ValueError", "KeyError", True),
        ("settings", "One.", "Another docstring.", False),
        ("settings", "size = 1", "# A comment.\n    size = (\n1)", False),
        ("stage", "{hint} is negative", "it must not be {-hint} below zero", False),
        ("stage", 'warning("a warning")', 'info("a remark")\n    log.info("another")', False),
        ("stage", '"things"', '"items"', False),
    ],
)
def test_only_an_edit_that_can_change_a_result_counts(version, module, old, new, counts):
    assert old in SOURCES[module]
    assert (version(**{module: SOURCES[module].replace(old, new)}) != version()) == counts


def test_no_import_is_relative_since_those_are_not_followed():
    nodes = (
        node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))
    )
    assert {node.level for node in nodes if isinstance(node, ast.ImportFrom)} == {0}
