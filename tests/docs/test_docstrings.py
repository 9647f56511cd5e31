"""Every public name has a NumPy-style docstring that fits its signature, with examples that run."""

import ast
import dataclasses
import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import stripeless
from stripeless.io.choices import Choices

# What `Scan` inherits for its users, as the site's API reference lists it.
INHERITED = runpy.run_path(Path(__file__).parents[2] / "docs/conf.py")["SCAN_MEMBERS"]
INTERNAL = {"Scan.label", "SkyMap.gathered"}
CHOICES = [field.name for field in dataclasses.fields(Choices)]


def public_objects():
    found = {name: getattr(stripeless, name) for name in stripeless.__all__}
    found |= {f"Scan.{name}": getattr(stripeless.Scan, name) for name in INHERITED}
    for name in stripeless.__all__:
        members = vars(found[name]).items() if inspect.isclass(found[name]) else ()
        found |= {
            f"{name}.{key}": member
            for key, member in members
            if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
        }
    return {name: member for name, member in found.items() if name not in INTERNAL}


PUBLIC = public_objects()
CALLABLES = [name for name, member in PUBLIC.items() if callable(member)]
# A dataclass's arguments are its Attributes, and an exception's are Python's own.
WITH_PARAMETERS = [name for name in CALLABLES if name not in ("SkyMap", "StripelessError")]


def sections(name):
    _, *parts = re.split(r"(?m)^(\w[\w ]+)\n-{3,}\n", inspect.getdoc(PUBLIC[name]))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(name, section):
    """The type and the description of each name that the section lists, in order."""
    found = {}
    for heading, text in re.findall(
        r"(?m)^(\S.*)\n((?: {4}.*\n)*)", sections(name).get(section, "")
    ):
        names, _, kind = heading.partition(" : ")
        found |= dict.fromkeys(names.split(", "), (kind, text))
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_begins_with_a_summary(name):
    summary = (inspect.getdoc(PUBLIC[name]) or "").split("\n\n")[0]
    assert summary.endswith(".")
    assert "\n" not in summary


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_the_parameters_are_those_of_the_signature(name):
    signature, documented = inspect.signature(PUBLIC[name]), entries(name, "Parameters")
    parameters = [one for one in signature.parameters.values() if one.name != "self"]
    assert list(documented) == ["**" * (p.kind is p.VAR_KEYWORD) + p.name for p in parameters]
    for parameter, (kind, text) in zip(parameters, documented.values(), strict=True):
        assert text, parameter.name
        assert kind or parameter.kind is parameter.VAR_KEYWORD, parameter.name
        if stated := re.search(r", default (.+)$", kind):
            assert ast.literal_eval(stated[1]) == parameter.default, parameter.name
        elif kind.endswith(", optional"):
            assert parameter.default in (None, ()), parameter.name
        else:
            assert parameter.default is parameter.empty, parameter.name


@pytest.mark.parametrize("name", [n for n in CALLABLES if inspect.isfunction(PUBLIC[n])])
def test_a_result_is_described(name):
    returns = inspect.signature(PUBLIC[name]).return_annotation not in (None, "None")
    assert bool(entries(name, "Returns")) == returns


def test_the_keywords_that_pass_through_are_all_named():
    assert list(entries("open_scan", "Other Parameters")) == CHOICES
    for_files = Choices(**dict.fromkeys(CHOICES, "given")).for_opening()
    on_any_scan = [name for name in CHOICES if getattr(for_files, name) != "given"]
    for name in set(WITH_PARAMETERS) - {"open_scan"}:
        if passed := entries(name, "Parameters").get("**choices"):
            assert re.findall(r"``(\w+)``", passed[1]) == ["open_scan", *on_any_scan], name


def test_the_attributes_exist():
    fields = [field.name for field in dataclasses.fields(stripeless.SkyMap)]
    assert list(entries("SkyMap", "Attributes")) == fields
    listed = set(entries("Scan", "Attributes"))
    assert listed
    assert listed <= set(vars(stripeless.Scan([0, 0], [1, 1], [1, 1], [1, 1], 1)))


def test_the_package_points_to_every_name():
    assert [name for name in stripeless.__all__ if f"``{name}``" not in stripeless.__doc__] == []


@pytest.mark.parametrize("name", ["stripeless", *CALLABLES])
def test_the_examples_run_by_themselves(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC.get(name, stripeless)).partition("\nExamples\n--------\n")[2]
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(example.want for example in examples.examples), "no example shows its output"
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert not failed, "".join(report)
