"""Digests of the code that a function can reach, and the versions of the libraries that it calls.

Names are followed from definition to definition. A module that is reached counts as a whole,
except for its comments, docstrings, annotations, layout and messages.
"""

import ast
import functools
import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from stripeless._runtime.machine import installed_version

PACKAGE = Path(__file__).resolve().parents[1]
# The libraries that compute or draw. Those that only move bytes or check input do not count.
_LIBRARIES = {"erfa": "pyerfa"} | {
    name: name
    for name in "astropy camb ducc0 healpy matplotlib numba numpy pandas sacc scipy".split()  # noqa: SIM905
}
_PLUMBING = (
    "config.base",
    *(f"_runtime.{name}" for name in ("errors", "files", "notes", "progress")),
)
_TAKE_MESSAGES = {"track", "Progress", "progress", "Note"}
_ALWAYS = ""  # stands for the statements that run on import


class _Module(NamedTuple):
    digest: str
    uses: dict[str, set[str]]  # the dotted names that each top-level name refers to


@functools.cache
def code_version(functions: tuple[str, ...], unused: tuple[str, ...] = ()) -> dict[str, str]:
    """The digest of each file, and the version of each library, that `functions` depend on.

    Names are dotted paths under `stripeless`. The modules and packages in `unused` are not entered.
    """
    waiting = [f"stripeless.{name}{part}" for name in functions for part in ("", ":arguments")]
    skipped = tuple(f"stripeless.{name}." for name in (*unused, *_PLUMBING))
    seen, found = set(), {}
    while waiting:
        if (name := waiting.pop()) in seen or f"{name}.".startswith(skipped):
            continue
        seen.add(name)
        if library := _LIBRARIES.get(name.partition(".")[0]):
            found[library] = _version(library)
        elif place := _defined_in(name):
            file, wanted = place
            found[file], uses = _module(file)
            waiting += [used for key in (_ALWAYS, *(wanted or uses)) for used in uses.get(key, ())]
    if any(name.startswith("report.") for name in functions):
        templates = (path for path in PACKAGE.glob("report/[!.]*.*") if path.suffix != ".py")
        found |= {(file := f"report/{path.name}"): _module(file).digest for path in templates}
    return dict(sorted(found.items()))


def edited(version: dict[str, str], since: float) -> list[str]:
    """The files of a `code_version` that have been edited, in a way that counts, `since` a time."""
    files = (file for file in version if "/" in file and (PACKAGE / file).stat().st_ctime > since)
    return [str(PACKAGE / file) for file in files if _module(file).digest != version[file]]


@functools.cache
def _version(library: str) -> str:
    return str(installed_version(library))


def _defined_in(name: str) -> tuple[str, list[str]] | None:
    """Our file that holds `name`, and the name within it, unless the whole module is meant."""
    top, *parts = name.split(".")
    for count in range(len(parts), 0, -1) if top == "stripeless" else ():
        for file in (f"{'/'.join(parts[:count])}{end}" for end in (".py", "/__init__.py")):
            if file in _files(PACKAGE):
                return file, parts[count : count + 1]
    return None


@functools.cache
def _files(package: Path) -> set[str]:
    return {path.relative_to(package).as_posix() for path in package.rglob("*.py")}


@functools.cache
def _module(file: str) -> _Module:
    source = (PACKAGE / file).read_bytes()
    if not file.endswith(".py"):
        return _Module(hashlib.sha256(source).hexdigest(), {})
    imports: dict[str, set[str]] = {}
    names: dict[str, set[str]] = {}
    skeleton = []
    for node in ast.parse(source).body:
        skeleton += _skeleton([node], names.setdefault(_name_of(node), set()), imports)
        if isinstance(node, ast.FunctionDef):  # a stage's arguments are built from its annotations
            kinds = [argument.annotation for argument in node.args.args]
            _skeleton(kinds, names.setdefault(f"{node.name}:arguments", set()), imports)
    own = f"stripeless.{file.removesuffix('.py').removesuffix('/__init__').replace('/', '.')}"

    def meanings(dotted: str) -> set[str]:
        head, dot, rest = dotted.partition(".")
        here = {f"{own}.{head}"} if head in names else set()
        return here | {f"{target}{dot}{rest}" for target in imports.get(head, ())}

    uses = {key: {one for name in used for one in meanings(name)} for key, used in names.items()}
    return _Module(hashlib.sha256(repr(skeleton).encode()).hexdigest(), imports | uses)


def _name_of(node: ast.stmt) -> str:
    """What a statement defines. A decorator may register its function, which then needs no name."""
    match node:
        case ast.ClassDef(name=name) | ast.FunctionDef(name=name, decorator_list=[]):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
    return _ALWAYS


def _skeleton(node: Any, used: set[str], imports: dict[str, set[str]]) -> Any:
    """The parts of a syntax tree that can change a result. It notes their names and imports."""
    if isinstance(node, list):
        return [_skeleton(item, used, imports) for item in node if not _only_speaks(item)]
    if not isinstance(node, ast.AST):
        return node
    match node:
        case ast.Name(id=name):
            used.add(name)
            return (name,)
        case ast.Attribute(value=ast.Name(id=name), attr=attribute):
            used.add(f"{name}.{attribute}")
            return name, attribute
        case ast.arg(arg=name):
            return name
        case ast.Raise(exc=ast.Call() as call):
            call.args = []
        case ast.Call(func=ast.Name(id=name)) if name.endswith("Error"):
            node.args = []
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id=name))):
            if name in _TAKE_MESSAGES:
                node.args = [
                    a for a in node.args if not isinstance(a, ast.Constant | ast.JoinedStr)
                ]
        case ast.ImportFrom(module=module, names=aliases):
            for alias in aliases:
                imports.setdefault(alias.asname or alias.name, set()).add(f"{module}.{alias.name}")
        case ast.Import(names=aliases):
            for alias in aliases:
                top = alias.name.partition(".")[0]
                imports.setdefault(alias.asname or top, set()).add(alias.name)
    fields = (getattr(node, field) for field in node._fields if field not in ("returns", "ctx"))
    return type(node).__name__, [_skeleton(field, used, imports) for field in fields]


def _only_speaks(node: Any) -> bool:
    """Whether a statement is a docstring, or writes to the log."""
    match node:
        case ast.Expr(ast.Constant() | ast.Call(ast.Attribute(ast.Name("log")))):
            return True
    return False
