"""Skies that change within a pixel, and errors of gain."""

import healpy as hp
import numpy as np
import pytest
from notebook import NSIDE, Notebook, small_config

from stripeless._kernels.random import Draw
from stripeless.analysis import maps, sky
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import MonteCarlo, save_arrays
from stripeless.analysis.spectra import bias_spectra
from stripeless.config.experiment import NoiseCase
from stripeless.data.beam import beam_power, with_pixel_window
from stripeless.simulate.contaminants import measured_sky
from stripeless.simulate.sky import Sky
from stripeless.simulate.tod import whole

CASE = {"neq_uK_sqrt_s": 0.3, "f_knee_hz": 0.1, "alpha": 1, "baseline_s": 4, "filters": []}


def test_the_gaussian_pixel_window_is_what_averaging_a_fine_map_does():
    nside, lmax = 16, 32
    alm = np.random.default_rng(0).normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    alm[: lmax + 1] = alm[: lmax + 1].real
    coarse = hp.ud_grade(hp.alm2map(alm, 16 * nside), nside)
    found = hp.alm2cl(hp.map2alm(coarse, lmax), alm) / hp.alm2cl(alm)
    wanted = np.sqrt(beam_power(with_pixel_window(0, nside), lmax))
    assert wanted[-1] < 0.85
    np.testing.assert_allclose(found, wanted, atol=0.02)


def test_bandpowers_of_a_finer_sky_are_unbiased_and_destriping_has_a_transfer_function(tmp_path):
    instrument = {"bolometers": True, "hwp_hz": 0.23, "beam_fwhm_arcmin": 60}
    keys = {"instrument": instrument, "maps": {"sky_oversampling": 2}, "studies": None}
    config = small_config(tmp_path, realisations=64, noise_cases={"a": CASE}, **keys)
    tables = Notebook(config).tables()
    found = tables["bandpowers"]
    assert set(found["spectrum"]) == {"TT", "TE", "EE", "BB"}
    assert np.abs((found["mean"] - found["input"]) / found["mean_error"]).max() < 3.5
    # The pixel window takes a quarter of the upper band's power, which this would show.
    assert (found["mean_error"] / found["input"])[found["spectrum"] == "EE"].max() < 0.08
    assert list(tables["transfer"]["method"]) == ["destripe"] * 2
    assert tables["rms_residuals"]["distortion_uK"].min() > 0


@pytest.mark.parametrize("per_scan", [False, True])
def test_each_detector_has_a_gain_of_its_own_in_each_realisation(tmp_path, per_scan):
    case = NoiseCase(**CASE, gain={"rms": 0.05, "per_scan": per_scan})
    keys = {"instrument": {"bolometers": True}, "scan": {"duration_s": 300}, "studies": None}
    config = small_config(tmp_path, noise_cases={"a": CASE}, **keys)
    layouts = Experiment.of(config).layouts(case)
    pixels = np.arange(12 * NSIDE**2)
    flat = Sky(NSIDE, pixels, np.tile(np.float32([1, 0, 0]), (len(pixels), 1)))
    draws = [Draw(1, "data", number) for number in range(20)]
    gains = np.array(
        [[whole(measured_sky(s, flat, d, case), s.detectors) for d in draws] for s in layouts]
    )
    assert np.ptp(gains, axis=-1).max() < 1e-6
    assert np.std(gains[..., 0], axis=1, ddof=1).mean() == pytest.approx(0.05, rel=0.15)
    assert np.std(gains[..., 0], axis=2, ddof=1).mean() == pytest.approx(0.05, rel=0.15)
    assert np.array_equal(*gains) != per_scan


def test_errors_of_gain_leak_temperature_into_b_modes_as_their_square(tmp_path):
    cases = {
        name: CASE | {"gain": {"rms": rms}} for name, rms in {"a": 0.05, "b": 0.1, "c": 0.2}.items()
    }
    keys = {"instrument": {"bolometers": True}, "studies": None}
    leakage = Notebook(small_config(tmp_path, noise_cases=cases, **keys)).tables()["leakage"]
    a, b, c = (leakage["spurious"][leakage["case"] == name].to_numpy() for name in cases)
    assert np.all(a > leakage["input"][: len(a)])
    # A few skies also have a chance term that is linear in the error, which this cancels.
    np.testing.assert_allclose(c - 2 * b, 4 * (b - 2 * a), rtol=0.1)


def test_the_skies_that_measure_the_transfer_function_may_end_within_any_chunk(tmp_path):
    case = CASE | {"filters": ["prewhiten"]}
    book = Notebook(small_config(tmp_path, realisations=5, noise_cases={"a": case}))
    job, paths = book.shared["signal"].holding("a", "prewhiten"), []
    for chunk in range(2), range(2, 4), range(4, 5):
        skies = sky.skies(book.theory, book.footprint, book.beam, book.config.seed, chunk, 1, 3)
        made = maps.signal_maps(book.experiment, NoiseCase(**job.noise), job.methods, skies, chunk)
        paths.append(tmp_path / f"{chunk.start}.npz")
        save_arrays(paths[-1], bias_spectra(made, book.window, book.config.spectra.bands, chunk))
    signal = book.maps("signal", "a", "prewhiten")
    wanted = bias_spectra(signal, book.window, book.config.spectra.bands, range(3))
    for name in "e_only/prewhiten", "b_only/prewhiten":
        np.testing.assert_allclose(MonteCarlo.read(paths)[name], wanted[name], rtol=1e-6)
