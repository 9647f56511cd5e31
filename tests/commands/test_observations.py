"""The Monte Carlo through a user's scans treats a simulation just as the data were treated."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from dirty import NSIDE, observe, saved, sky_values
from observations import observe as circling
from observations import run

import stripeless
from stripeless.analysis import maps, sky, spectra
from stripeless.analysis.observations import data_map, treatment
from stripeless.analysis.products import FiducialSpectra
from stripeless.config.analysis import BandEdges
from stripeless.config.data import Data
from stripeless.config.selection import Method
from stripeless.io.tables import write_csv
from stripeless.spectra.window import Window

METHODS = [Method(name="destripe", solver={"method": "destripe"}), Method(name="prewhiten")]
ELL = np.arange(300)
# So faint that adding it to the data moves the edge of no cut.
THEORY = FiducialSpectra(np.outer([20, 1, 1, 0], (ELL > 1) / (ELL + 10) ** 2), 0 * ELL)
# Each has faults in the data, the flags that `auto` must choose, and further keys of `data`.
CASES = {
    "glitches jumps": ("--glitches --jumps", {}),
    "hwpss lines": ("--hwpss", {}),
    "source": ("--mask-sources", {"methods": ["destripe"]}),
    "atmosphere": ("--refit-noise", {}),
    "ground": ("", {"auto": False, "templates": ["ground"], "methods": ["destripe"]}),
}


def treated(folder, scans, **keys):
    data = Data(files=[str(path) for path in saved(folder, scans)], **keys)
    return data, treatment(data, NSIDE, {})


def weighted_rms(values, like):
    """Of Q and U about their means, in units of the white noise."""
    errors = np.sqrt(np.diagonal(like.covariance(), axis1=1, axis2=2))[like.solved, 1:]
    values = values[..., like.solved, 1:]
    mean = np.sum(values / errors**2, axis=-2, keepdims=True) / np.sum(1 / errors**2, axis=0)
    return np.sqrt(np.mean(((values - mean) / errors) ** 2))


@pytest.mark.parametrize("faults", CASES)
def test_a_simulated_sky_comes_out_as_it_would_if_it_were_added_to_the_data(tmp_path, faults):
    """Both maps of the data are by `stripeless map`, with the flags that the run recorded."""
    wanted, keys = CASES[faults]
    scans = list(observe(3, *faults.split(), scans=2, duration_s=400))
    data, found = treated(tmp_path, scans, **keys)
    flags = found["treatment"]["record"].get("auto", {"flags": "--template ground"})["flags"]
    assert flags.startswith(wanted)
    observations, methods = found["observations"], METHODS[: len(data.methods)]
    skies = sky.skies(THEORY, observations.footprint, 60, 1, range(1), 2)
    simulated = maps.signal_maps(observations, data.case, methods, skies, range(1))

    fine, values = sky.SkyModel.of(skies).scanned("data", 0), np.zeros((3, 48 * NSIDE**2))
    values[:, fine.pixels] = fine.values.T
    seen = stripeless.simulate_like(scans, values, nest=True)
    both = (a.replace(signal=a.signal + b.signal) for a, b in zip(scans, seen, strict=True))
    (tmp_path / "added").mkdir()
    added = saved(tmp_path / "added", both)
    write_csv(tmp_path / "noise.csv", found["noise"])
    words = flags.partition("--refit-noise")[0].split()
    for method in data.methods:
        made = []
        for paths in data.files, added:
            options = "--nside", NSIDE, "--method", method, "--noise", tmp_path / "noise.csv"
            options += "--tolerance", 1e-8  # two noisy maps are to differ by a faint sky alone
            assert run("map", *paths, *words, *options, "--out", tmp_path / "map.fits") == 0
            made.append(stripeless.read_map(tmp_path / "map.fits"))
        own, size = data_map(observations, method), weighted_rms(skies["data/sky"][0], made[0])
        assert weighted_rms(own.values - made[0].values, own) < 1e-3
        missed = made[1].values - made[0].values - simulated[f"data/{method}"][0]
        rounding = 0.01 if faults in ("source", "atmosphere") else 0.001
        assert weighted_rms(missed, own) < rounding * size


@pytest.mark.parametrize(
    ("faults", "readout"),
    [("glitches jumps", {}), ("atmosphere", {}), ("", {"time_constant_s": 0.03})],
)
def test_simulated_noise_maps_are_as_noisy_as_the_datas(tmp_path, monkeypatch, faults, readout):
    monkeypatch.chdir(tmp_path)  # a scan's path is part of the key of its simulated noise
    scans = observe(4, *faults.split(), duration_s=400, readout=readout)
    data, found = treated(Path(), scans, remedies=readout)
    own = data_map(found["observations"], "destripe")
    simulated = maps.noise_maps(found["observations"], data.case, METHODS[:1], 1, range(8))
    variance = np.diagonal(own.covariance(), axis1=1, axis2=2)[own.solved, 1:]

    def roughness(values):
        """From pixel to pixel, since one smooth mode can outweigh the rest of so small a map."""
        steps = np.diff(values[..., own.solved, 1:], axis=-2)
        return np.sqrt(np.mean(steps**2 / (variance[1:] + variance[:-1])))

    ratio = roughness(own.values - sky_values()[own.pixels])
    ratio /= roughness(simulated["noise_only/destripe"])
    assert ratio == pytest.approx(1, abs=4 / np.sqrt(2 * own.solved.sum()))


def test_a_very_bright_temperature_sky_does_not_stop_the_solver():
    """In single precision it leaves some rounding in the monopole, which no step can remove."""
    bright = 300 * sky_values().T * [[1], [0], [0]]
    scans = stripeless.simulate_like(
        list(observe(0, noise=0, scans=2)), bright, nest=True, noise=True
    )
    scans = [scan.replace(f_knee_hz=8, alpha=1.0) for scan in scans]
    found = stripeless.make_map(scans, NSIDE // 2, baseline_s=0.05, check=False)
    wanted = hp.ud_grade(bright[0], NSIDE // 2, order_in="NESTED")[found.pixels]
    assert found.info["iterations"] < 100
    assert np.corrcoef(found.values[found.solved, 0], wanted[found.solved])[0, 1] > 0.9


def test_a_filtered_map_is_debiased_although_no_pair_sees_some_of_the_window(tmp_path):
    scans = list(observe(5, hwp=True, scans=2, duration_s=200))
    pixels = [hp.ang2pix(NSIDE, scan.theta, scan.phi, nest=True)[scan.horn] for scan in scans]
    hole = np.bincount(pixels[0].ravel()).argmax()
    second = np.c_[np.arange(8) % 2 == 1]
    scans = [
        s.replace(flags=s.flags | second & (p == hole)) for s, p in zip(scans, pixels, strict=True)
    ]
    data, found = treated(tmp_path, scans, auto=False, methods=["prewhiten"])
    observations, two = found["observations"], range(2)
    own = data_map(observations, "prewhiten")
    footprint = observations.footprint
    weights = Window.from_mask(NSIDE, footprint.pixels, footprint.hits**2.0 * footprint.solved)
    assert hole in weights.pixels and hole not in own.pixels[own.solved]

    theory, bands = replace(THEORY, tensor_bb=THEORY.cl[2]), BandEdges(start=40, stop=200, width=80)
    skies = sky.skies(theory, footprint, 60, 1, two, 1, 2)
    noise = maps.noise_maps(observations, data.case, METHODS[1:], 1, two)
    signal = maps.signal_maps(observations, data.case, METHODS[1:], skies, two)
    both = spectra.case_spectra("data", "prewhiten", 1, skies, noise, signal, weights, bands, two)
    biases = (spectra.bias_spectra(one, weights, bands, two) for one in (noise, signal, skies))
    fixed = 1, theory, weights, spectra.coupling(weights, bands), bands, 60, 2, 1
    result = spectra.debias(both, *biases, *fixed, observed=own).estimates
    assert np.isfinite(result.observed.value[0, -1] + result.errors[0, -1])


def test_demodulated_data_are_not_analysed_in_another_frame(tmp_path):
    data = circling(1, 6000, sky=np.zeros((3, 12)), size=0.05) | {"psi": np.full((2, 6000), 0.3)}
    with pytest.raises(stripeless.StripelessError, match=r"set data\.coord to C"):
        treated(tmp_path, [stripeless.Scan(**data)], auto=False, coord="G")
