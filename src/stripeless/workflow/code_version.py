"""A digest of the code that a stage imports, so that an edit reruns only the stages it can affect.

The digest ignores comments, docstrings and layout.
"""

import ast
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]


@functools.cache
def code_version(module: str) -> str:
    """The digest of `source_files`. `module` is a path under `stripeless`, such as `cli.map`."""
    digests = sorted(_parsed(path)[0] for path in source_files(module))
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def source_files(module: str) -> set[Path]:
    """The module's file, and the files of this package that it imports, directly or not."""
    waiting, found = list(_files_of(f"stripeless.{module}")), set()
    if module.startswith("report."):  # it loads its figures and templates by name, with no import
        kinds = (".py", ".html", ".css", ".yaml")
        waiting += [path for path in (PACKAGE / "report").rglob("[!.]*") if path.suffix in kinds]
    while waiting:
        path = waiting.pop()
        if path not in found:
            found.add(path)
            waiting += [other for other in _parsed(path)[1] if _can_change_results(path, other)]
    return found


def _can_change_results(importer: Path, imported: Path) -> bool:
    """Whether to follow an import.

    Progress and errors affect no result, and the config imports only names from `mapmaking`.
    """
    if importer.parent.name == "config" and imported.parent.name == "mapmaking":
        return False
    return imported.relative_to(PACKAGE).as_posix() not in (
        "_runtime/progress.py",
        "_runtime/errors.py",
    )


@functools.cache
def _parsed(path: Path) -> tuple[str, list[Path]]:
    """A file's digest, and the files that it imports."""
    if path.suffix != ".py":
        return hashlib.sha256(path.read_bytes()).hexdigest(), []
    tree, modules = ast.parse(path.read_bytes()), []
    for node in _statements(tree):
        if isinstance(node, ast.ImportFrom):
            modules += [f"{node.module}.{alias.name}" for alias in node.names] + [str(node.module)]
        elif isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
    imported = [file for module in modules for file in _files_of(module)]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest(), imported


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Yield every statement under `node`, and remove the docstrings from the tree."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        block = getattr(node, field, [])
        block[:] = [
            part
            for part in block
            if not (isinstance(part, ast.Expr) and isinstance(part.value, ast.Constant))
        ]
        for part in block:
            yield part
            yield from _statements(part)


def _files_of(module: str) -> list[Path]:
    """The module's file, if it is in this package. The top `__init__` only re-exports names."""
    top, *parts = module.split(".")
    if top != "stripeless" or not parts:
        return []
    stem = PACKAGE.joinpath(*parts)
    return [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()]
