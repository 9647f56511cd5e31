"""Experiments that their samples or pixels cannot hold are refused, with a value that works."""

import re

import numpy as np
import pytest
from notebook import write_spectra

from stripeless._runtime.errors import StripelessError
from stripeless.config import load_config
from stripeless.config.layers import merge
from stripeless.workflow.preflight import check_inputs

SCHEDULE = """atacama small -22.958 -67.786 5200
2027-04-01 00:20:00 2027-04-01 01:50:00 0 deep 108 138 50 0 0
"""
PLAN = {
    "extends": "own-data.yaml",
    "scan": {"schedule_file": "schedule.txt", "sample_rate_hz": 20},
    "instrument": {"hwp_hz": 2, "beam_fwhm_arcmin": 30},
    "noise_cases": {"a": {"neq_uK_sqrt_s": 3, "f_knee_hz": 0.05, "alpha": 1.5}},
    "cosmology": {"cl_file": "spectra.dat"},
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schedule.txt").write_text(SCHEDULE)
    write_spectra(tmp_path / "spectra.dat", 400)


def check(*changes):
    keys = PLAN
    for change in changes:
        keys = merge(keys, change)
    check_inputs(load_config(overrides=keys))


def case(**keys):
    return {"noise_cases": {"a": keys}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"instrument": {"hwp_hz": 2.5}}, "instrument.hwp_hz below 2.5"),
        (case(f_knee_hz=10), "a.f_knee_hz is at 10 Hz.* give 0.01"),
        (case(f_knee_hz=[0.05] * 37 + [50]), "a.f_knee_hz is at 50 Hz"),
        (case(atmosphere={"f_knee_hz": 500}), "atmosphere.f_knee_hz"),
        (case(lines={"frequency_hz": 50, "amplitudes_uK": [1]}), "harmonic 1 of .*lines"),
        (case(lines={"frequency_hz": 4, "amplitudes_uK": [1, 0, 1, 0]}), "harmonic 3 of .*lines"),
        (case(hwpss={"amplitudes_uK": np.ones(6).tolist()}), "harmonic 6 of .*hwpss"),
        ({"scan": {"sample_rate_hz": 1}, "instrument": {"hwp_hz": 0}}, "too far apart"),
    ],
)
def test_what_the_sample_rate_cannot_hold_is_refused_with_a_rate_that_can(change, message):
    with pytest.raises(StripelessError, match=message) as refusal:
        check(change)
    rate = re.search(r"raise (?:it|scan.sample_rate_hz) to ([\d.]+)", str(refusal.value))[1]
    check(change, {"scan": {"sample_rate_hz": float(rate)}})


def test_a_plate_in_rpm_is_refused_at_any_sample_rate():
    with pytest.raises(StripelessError, match=r"instrument\.hwp_hz .* 120 rpm, give 2$"):
        check({"instrument": {"hwp_hz": 120}, "scan": {"sample_rate_hz": 2000}})


@pytest.mark.parametrize(
    "keys",
    [
        {"extends": "own-data.yaml", "noise_cases": PLAN["noise_cases"]},
        {"extends": "quick.yaml", "scan": PLAN["scan"]},
        {"instrument": {"focal_plane_file": "plane.h5"}},
    ],
)
def test_the_papers_beam_is_not_given_to_another_experiment(keys, tmp_path):
    (tmp_path / "plane.h5").write_bytes(b"\x89HDF")
    with pytest.raises(StripelessError, match=r"needs instrument\.beam_fwhm_arcmin"):
        load_config(overrides=keys)
