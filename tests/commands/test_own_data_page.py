"""The examples of docs/own-data.md run, and the manual names the whole interface."""

import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from observations import run
from PIL import Image

import stripeless
from stripeless.io.user_tables import read_table

DOCS = Path(__file__).parents[2] / "docs"
PAGE, COMMANDS, API = (
    (DOCS / f"{name}.md").read_text(encoding="utf-8") for name in ("own-data", "commands", "api")
)


def blocks(language):
    return "".join(re.findall(f"```{language}\n(.*?)```", PAGE, flags=re.S))


def test_the_examples_recover_what_went_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = {}
    exec(blocks("python"), made)
    for line in blocks("sh").splitlines():
        assert run(*line.split()[1:]) == 0

    at_samples = made["iqu"][1, hp.ang2pix(32, made["theta"], made["phi"])]
    assert np.std(at_samples - made["q"]) < 2.5  # white noise alone leaves 1.5, and Q's rms is 5
    np.testing.assert_allclose(made["noise"]["sigma_uK"], 10, rtol=0.02)
    np.testing.assert_allclose(made["noise"]["alpha"], 2, rtol=0.1)
    recovered = made["recovered"].full()[1:]
    solved = recovered[0] != hp.UNSEEN
    np.testing.assert_allclose(recovered[:, solved], made["known"][:, solved], atol=1e-4)
    from_shell = read_table("bands.csv", ["EE"])["EE"]
    np.testing.assert_allclose(from_shell, made["bands"]["EE"], rtol=1e-3)
    assert from_shell.mean() == pytest.approx(5**2 * hp.nside2pixarea(32), rel=0.4)
    with Image.open("map.png") as preview:
        assert np.asarray(preview.convert("L")).std() > 20


@pytest.mark.parametrize("command", ["map", "noise", "spectra", "coadd", "simulate", "compare"])
def test_the_manual_names_every_flag(capsys, command):
    run(command, "--help")
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert "--out" in flags
    assert flags <= set(re.findall(r"--[a-z-]+", COMMANDS))


def test_the_manual_names_the_public_api():
    assert sorted(re.findall(r"^\| `(\w+)` \|", API, flags=re.M)) == stripeless.__all__
