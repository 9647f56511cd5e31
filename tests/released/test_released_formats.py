"""Files that version 0.1.0 wrote. Users keep theirs for years, so never regenerate these."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml
from notebook import Notebook

import stripeless
from stripeless.cli import main
from stripeless.config import load_config
from stripeless.config.selection import resolved
from stripeless.io.tables import read_csv

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def remade(tmp_path_factory):
    """The stored map and offsets, made again from the stored scan and noise table."""
    folder = tmp_path_factory.mktemp("remade")
    outputs = f"--out={folder}/map.fits", f"--offsets={folder}/offsets.h5"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(HERE)
        assert not main(
            ["map", "scan.h5", "--noise=noise.csv", "--nside=2", "--baseline=4", *outputs]
        )
    return folder


def holds(found, stored):
    """Whether `found` has all of `stored`. A later release may add keys."""
    if not isinstance(stored, dict):
        return found == stored
    return all(key in found and holds(found[key], value) for key, value in stored.items())


def test_the_noise_table_gives_the_stored_map_and_record(remade):
    ours, stored = (stripeless.read_map(folder / "map.fits") for folder in (remade, HERE))
    np.testing.assert_allclose(ours.values, stored.values, atol=1e-4)
    np.testing.assert_allclose(ours.weight, stored.weight, rtol=1e-5, atol=1e-6)
    ours, stored = (json.loads((folder / "map.json").read_text()) for folder in (remade, HERE))
    assert set(stored) <= set(ours) and set(stored["seconds"]) <= set(ours["seconds"])
    assert holds(ours["settings"], stored["settings"])


def test_the_offsets_file_has_the_same_layout(remade):
    with h5py.File(remade / "offsets.h5") as ours, h5py.File(HERE / "offsets.h5") as stored:
        for group in "/", "0":
            assert holds(dict(ours[group].attrs), dict(stored[group].attrs))
        assert list(ours["0/detector"]) == list(stored["0/detector"])
        np.testing.assert_allclose(ours["0/offsets"], stored["0/offsets"], atol=1e-3)


@pytest.mark.parametrize(
    ("words", "replaced"),
    [
        (
            "map scan.h5 --nside=2 --out=map.fits --offsets=offsets.h5",
            "map.fits map.json offsets.h5",
        ),
        (
            "map scan.h5 --nside=2 --out=map-release-0.1.fits --preview=preview.png",
            "map-release-0.1.fits preview.png",
        ),
        ("noise scan.h5 --nside=2 --out=noise.csv", "noise.csv noise.pdf"),
    ],
)
def test_a_command_replaces_the_stored_outputs(tmp_path, monkeypatch, words, replaced):
    monkeypatch.chdir(shutil.copytree(HERE, tmp_path / "copy"))
    before = {Path(name).stat().st_ino for name in replaced.split()}
    assert main(words.split()) == 0
    assert before.isdisjoint(Path(name).stat().st_ino for name in replaced.split())


@pytest.fixture(scope="module")
def earlier():
    """The stored config file, with the keys that the docs say give the earlier numbers back."""
    page = (HERE.parents[1] / "CHANGELOG.md").read_text(encoding="utf-8")
    keys = re.search(r"(?s)## From commit ac81368.*?```yaml\n(.*?)```", page)[1]
    return load_config([HERE / "run" / "config.yaml"], yaml.safe_load(keys))


def test_a_config_file_and_a_runs_record_of_it_mean_what_they_did(earlier):
    stored = json.loads((HERE / "run" / "config.json").read_text())
    assert holds(resolved(earlier), stored)
    assert holds(resolved(load_config([HERE / "run" / "config.json"])), stored)


def test_the_listed_keys_give_the_earlier_residuals_back(earlier):
    ours, stored = Notebook(earlier).tables(), read_csv(HERE / "run/tables/rms_residuals.csv")
    pd.testing.assert_frame_equal(ours["rms_residuals"], stored, rtol=1e-3)


def test_a_runs_tables_can_be_compared(tmp_path):
    assert main(["compare", str(HERE / "run"), str(HERE / "run"), f"--out={tmp_path}/both"]) == 0
    stored = read_csv(HERE / "run" / "tables" / "significance.csv").query("method != 'notch'")
    assert set(read_csv(tmp_path / "both.csv")["peak"].dropna()) == set(stored["peak"])
