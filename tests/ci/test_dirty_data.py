"""Faulty data from TOAST's simulators through `--auto`, and from our own through Snakemake."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from traced_jobs import ran_outside_digests
from workflow_runs import TINY, results, run_workflow

from stripeless.io.tables import read_csv

BENCHMARK = Path(__file__).parents[2] / "benchmarks/dirty_ground.py"
MIXED = "hwpss+glitch+jump+lines+source"


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    out = tmp_path_factory.mktemp("dirty") / "table.csv"
    flags = ["--toast-python", os.environ["TOAST_PYTHON"], "--seeds", "7", "--out", out]
    rows = ["--only", "clean", "hwp", MIXED, "atm"]
    subprocess.run([sys.executable, BENCHMARK, *flags, *rows], check=True, timeout=900)
    return read_csv(out).set_index("faults").fillna({"findings": "", "flags": ""})


def test_toasts_clean_data_raise_nothing(table):
    assert set(table.loc[["clean", "hwp"], "findings"]) == {""}


def test_auto_takes_out_five_faults_at_once(table):
    row, clean = table.loc[MIXED], table.loc["hwp"]
    assert {"hwpss", "glitch", "jump", "line"} <= set(row["findings"].split())
    assert row["plain_P_uK"] > 100 * clean["auto_P_uK"]
    assert (
        row["auto_I_uK"] < 1.1 * clean["auto_I_uK"] and row["auto_P_uK"] < 1.1 * clean["auto_P_uK"]
    )
    assert "--mask-sources" in row["flags"] and row["findings_left"] == 0


def test_toasts_atmosphere_costs_polarisation_nothing(table):
    row = table.loc["atm"]
    assert (row["findings"], row["flags"]) == ("excess_power", "--refit-noise")
    assert row["auto_P_uK"] < 1.05 * table.loc["clean", "auto_P_uK"]
    assert row["auto_I_uK"] < min(row["plain_I_uK"] / 5, row["toast_I_uK"])


def test_the_workflow_remedies_a_faulty_case_and_corrects_for_the_sky_that_it_loses(tmp_path):
    noise = {"neq_uK_sqrt_s": 0.5, "f_knee_hz": 0.05, "alpha": 1, "filters": ["polynomial"]}
    faults = {
        "hwpss": {"amplitudes_uK": [300, 900]},
        "lines": {"frequency_hz": 0.73, "amplitudes_uK": [50]},
        "glitches": {"per_hour": 10, "amplitude_uK": 1e3},
    }
    remedies = {"hwpss": 4, "lines": "auto", "glitches": True, "polynomial_order": 1}
    remedies["hwpss_drift_s"] = 300  # so slow an HWP turns only 7 times in the usual 60 s
    cases = {
        "clean": noise,
        "faulty": noise | faults,
        "mended": noise | faults | {"remedies": remedies},
    }
    config = {"noise_cases": dict.fromkeys((f"case{k}" for k in range(1, 7)), None) | cases}
    config |= {
        "instrument": {"hwp_hz": 0.11},
        "example_case": "mended",
        "season": None,
        "studies": None,
    }
    (tmp_path / "dirty.yaml").write_text(yaml.safe_dump(config))
    run_workflow(tmp_path, config=[TINY, tmp_path / "dirty.yaml"])
    out = results(tmp_path)
    rms = (
        pd.read_csv(out / "tables/rms_residuals.csv")
        .query("method == 'destripe'")
        .set_index("case")
    )
    noise_uK = np.sqrt((rms["q_uK"] ** 2 + rms["u_uK"] ** 2) / 2 - rms["distortion_uK"] ** 2)
    assert (
        noise_uK["faulty"] > 100 * noise_uK["clean"]
        and noise_uK["mended"] < 1.5 * noise_uK["clean"]
    )
    transfer = pd.read_csv(out / "tables/transfer.csv").query("method == 'destripe'")
    assert set(transfer["case"]) == {"mended"} and transfer["ee"].between(0.3, 1.05).all()
    record = json.loads((out / "example/map.json").read_text())
    assert (
        record["findings"] == [] and record["settings"]["hwpss"] == 4 and record["cuts"]["glitch"]
    )
    assert (out / "report.html").exists()
    assert ran_outside_digests(tmp_path) == {}
