"""Configs as people write them give the intended values, or one message with the key's path."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stripeless._runtime.errors import StripelessError
from stripeless.config import load_config
from stripeless.config.layers import merge

CLEAN = "# 17.9 µK\nseed: 7\nnoise_cases:\n  case3:\n    f_knee_hz: 0.25\n    filters: [notch]\n"
CASE = "noise_cases:\n  {}:\n    neq_uK_sqrt_s: 1\n    f_knee_hz: 0.1\n    alpha: 1\n"
WRITTEN = {
    "exponent": CLEAN.replace("0.25", "25e-2"),
    "decimal comma": CLEAN.replace("0.25", "0,25"),
    "quoted": CLEAN.replace("0.25", "'0.25'"),
    "leading zero": CLEAN.replace("seed: 7", "seed: 007"),
    "capitals": CLEAN.upper(),
    "other separators": CLEAN.replace("noise_cases", "Noise Cases").replace("f_knee_", "f-knee-"),
    "no brackets": CLEAN.replace("[notch]", "Notch"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "trailing tabs": CLEAN.replace("\n", "\t\n"),
    "empty section": CLEAN + "scan:\n  # duration_s: 5\n",
    "json": json.dumps(
        {"seed": 7, "noise_cases": {"case3": {"f_knee_hz": 0.25, "filters": ["notch"]}}},
        indent="\t",
    ),
}
FAULTS = {
    "realizations: 3": "realizations: unknown key: did you mean realisations?",
    "noise_cases:\n  case3:\n    f_knee: 1": "noise_cases.case3.f_knee: unknown key: did you mean",
    "noise_cases:\n  case3:\n    rho: 0.1\n    rho: 0.2": "line 4: noise_cases.case3.rho is",
    "noise_cases: {}\nnoise-cases: {}": "noise_cases: it is set twice",
    "noise_cases:\n  case3: {rho: 0,2}": "noise_cases.case3.2: unknown key",
    "noise_cases:\n  case3:\n    rho: 2": "noise_cases.case3.rho: should be less than",
    "noise_cases:\n  case3:\n    alpha: [1, -1]": "noise_cases.case3.alpha.1: should be greater",
    "noise_cases:\n  case3:\n    alpha: true": "noise_cases.case3.alpha: expected a number",
    "noise_cases:\n  case3:\n    f_knee_hz: .nan": "noise_cases.case3.f_knee_hz: '.nan' is not",
    "noise_cases:\n  new:\n    alpha: 1": "noise_cases.new.neq_uK_sqrt_s: a value is needed",
    "noise_cases: [case1]": "noise_cases: expected indented `key: value` lines",
    CASE.format("my case"): "noise_cases.my case: the name 'my case'",
    CASE.format("a<b"): "noise_cases.a<b: the name",
    CASE.format("$HOME;ls"): "noise_cases.$HOME;ls: the name",
    "name: ../elsewhere": "name: the name",
    "realisations: 1,000": "realisations: '1,000' is ambiguous",
    "realisations: 1.000": "realisations: '1.000' is ambiguous",
    "realisations: 2.5": "realisations: should be a valid integer",
    "cosmology:\n  cl_file: absent.txt": "cosmology.cl_file: there is no file absent.txt",
    "seed:7": "with a space after the colon",
    "maps:\n  nside: 64\n\tprior: none": "line 3: not valid YAML: it is indented with both",
    "extends: mine.yaml": "extends itself",
    "extends: absent.yaml": "cannot read",
    "a: &a [*a]": "nested too deeply",
}


@pytest.fixture
def loaded(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
        return load_config([tmp_path / "mine.yaml"])

    return load


def test_one_nested_key_leaves_its_siblings(loaded):
    expected = load_config().model_dump()
    expected["seed"] = 7
    expected["noise_cases"]["case3"] |= {"f_knee_hz": 0.25, "filters": ["notch"]}
    assert loaded(CLEAN).model_dump() == expected


@pytest.mark.parametrize("way", WRITTEN)
def test_every_way_of_writing_gives_the_same_config(loaded, way):
    assert loaded(WRITTEN[way]) == loaded(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(loaded, encoding):
    assert loaded(CLEAN.replace("\n", "\r\n"), encoding) == loaded(CLEAN)


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_gives_one_line_with_its_place(loaded, text):
    with pytest.raises(StripelessError) as caught:
        loaded(text)
    assert FAULTS[text] in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["1", "1.10", "no", "010"])
def test_a_name_that_looks_like_something_else_stays_as_written(loaded, name):
    config = loaded(f"name: {name}\n" + CASE.format(name))
    assert config.name == list(config.noise_cases)[-1] == name


def test_null_drops_a_case_and_a_misspelt_one_is_pointed_out(loaded, caplog):
    config = loaded("noise_cases:\n  Case2: null\n  case_4: null\n")
    assert list(config.noise_cases) == ["case1", "case3", "case4", "case5", "case6"]
    assert "noise_cases.case_4 is null" in caplog.text


def test_an_empty_section_keeps_what_it_extends(loaded):
    assert loaded("extends: quick.yaml\nscan:\n") == loaded("extends: quick.yaml\n") != loaded("")


def test_a_case_can_copy_another_by_an_anchor(loaded):
    cases = loaded(CASE.format("a").replace("a:\n", "a: &a\n") + "  b: {<<: *a, alpha: 2}\n")
    assert (cases.noise_cases["b"].f_knee_hz, cases.noise_cases["b"].alpha) == (0.1, 2)


def test_a_users_file_is_found_beside_the_config(loaded, tmp_path):
    (tmp_path / "my horns.csv").write_text("x_deg,y_deg\n0,0\n")
    config = loaded("instrument:\n  focal_plane_file: my horns.csv\n")
    assert config.instrument.focal_plane_file == tmp_path / "my horns.csv"


KEYS = st.sampled_from("abc")
TREES = st.dictionaries(
    KEYS, st.recursive(st.integers(), lambda t: st.dictionaries(KEYS, t), max_leaves=4)
)


@given(TREES, TREES)
def test_merging_twice_changes_nothing_more(base, override):
    once = merge(base, override)
    assert merge(once, override) == once == merge(base, once)
