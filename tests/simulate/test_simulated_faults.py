"""The simulator's faults and binned noise, and remedies in the Monte Carlo."""

import healpy as hp
import numpy as np
import pytest
from scipy.signal import csd, lsim

import stripeless
from stripeless._kernels.random import Draw
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.maps import noise_maps
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.config.faults import Readout
from stripeless.config.model import Config
from stripeless.config.selection import Method, methods_of, noise_shape, signal_shape
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.faults import read_out
from stripeless.simulate.pointing import horn_angles
from stripeless.simulate.tod import whole

RATE_HZ = 20
STRATEGY = ScanStrategy(duration_s=400, sample_rate_hz=RATE_HZ, hour_angles_h=[-3, 3])
EXPERIMENT = Experiment(STRATEGY, Instrument(horns=3, hwp_hz=0.7), 128)
NOISE = {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.05, "alpha": 1}
SOURCE = {"peak_uK": 3000, "ra_deg": 181, "dec_deg": -39, "fwhm_arcmin": 45}


def streams(experiment=EXPERIMENT, seed=1, **faults):
    case = NoiseCase(**NOISE | faults)
    (layout,) = experiment.layouts(case, [0])
    return layout, whole(contaminated_noise(layout, Draw(seed, "data", 0), case), layout.detectors)


def added(**faults):
    return streams(**faults)[1] - streams()[1]


def test_harmonics_have_their_frequencies_and_amplitudes():
    faults = {
        "hwpss": {"amplitudes_uK": [0, 100]},
        "lines": {"frequency_hz": 3, "amplitudes_uK": [40, 10]},
    }
    sizes = np.abs(np.fft.rfft(added(**faults))) / 4000
    found = np.flatnonzero(sizes.mean(axis=0) > 0.1)
    assert (found / 400).tolist() == [1.4, 3, 6]
    np.testing.assert_allclose(sizes.mean(axis=0)[found], [100, 40, 10], rtol=0.25)


def test_glitches_die_and_jumps_last():
    steps = {"per_hour": 900, "amplitude_uK": 1000}
    glitches, jumps = added(glitches=steps), np.diff(added(jumps=steps))
    assert np.mean(np.abs(glitches) < 1) > 0.8
    for found in np.diff(glitches), np.abs(jumps):
        assert np.sum(found > 50) == pytest.approx(600, abs=4 * 600**0.5)
    assert np.median(np.abs(jumps[np.abs(jumps) > 50])) == pytest.approx(1000 / 10**0.5, rel=0.2)


def test_hot_and_dead_detectors():
    layout, found = streams(f_knee_hz=0, hot={"detectors": 2, "factor": 5}, readout={"dead": 1})
    np.testing.assert_allclose(found.std(axis=1) / RATE_HZ**0.5, [0, 5, 1, 5, 1, 1], rtol=0.04)
    assert layout.flags.all(axis=1).tolist() == [True] + [False] * 5


def test_the_source_is_polarised_along_q_behind_the_hwp():
    theta, phi, psi = horn_angles(EXPERIMENT.scans[0], EXPERIMENT.plane)
    distance = hp.rotator.angdist([theta[1], phi[1]], np.radians([90 + 39, 181]))
    hwp = 2 * np.pi * 0.7 * np.arange(8000) / RATE_HZ
    wanted = (
        3000
        * 0.5 ** (2 * distance / np.radians(0.75)) ** 2
        * np.cos(2 * (psi[1] + 2 * hwp - np.pi / 4))
    )
    np.testing.assert_allclose(added(source=SOURCE)[3], wanted, atol=0.5)
    assert np.abs(wanted).max() > 1000


def test_the_time_constant_solves_its_differential_equation():
    (layout,), seconds = EXPERIMENT.layouts(numbers=[0]), np.arange(8000) / RATE_HZ
    signal = np.tile(np.exp(-(((seconds - 100) / 1.5) ** 2)), (6, 1))
    found = read_out(layout, signal, Readout(time_constant_s=2))[:1][0]
    np.testing.assert_allclose(found, lsim(([1], [2, 1]), signal[0], seconds)[1], atol=1e-3)


def test_noise_from_a_table_of_binned_spectra(tmp_path):
    header = "detector,sigma_uK,f_knee_hz,alpha,bins_hz,own_power,horn_power,shared1,shared1_power"
    experiment = Experiment(
        ScanStrategy(duration_s=20_000, sample_rate_hz=4), Instrument(horns=2), 8
    )
    rows = (
        f"{name},9,1,1,0.01 0.1 1,8 2 1,100 4 1,0.5,400 40 1"
        for name in experiment.plane.detectors.name
    )
    (tmp_path / "n.csv").write_text("\n".join([header, *rows]))
    _, found = streams(experiment, spectrum_file=tmp_path / "n.csv")
    f_hz, power = csd(found[:1], found[:3], 4, nperseg=2000)
    near = (f_hz > 0.08) & (f_hz < 0.125)
    # The white level is the case's, 1 uK² s, which is 2 in a one-sided density.
    np.testing.assert_allclose(power[:, near].real.mean(axis=1) / 2, [17, 14, 10], rtol=0.12)


@pytest.mark.parametrize(
    ("faults", "remedies"),
    [
        ({"hwpss": {"amplitudes_uK": [300, 900, 0, 200]}}, {"hwpss": 4}),
        (
            {"lines": {"frequency_hz": 2.9, "amplitudes_uK": [80], "drift": 0.003}},
            {"lines": "auto"},
        ),
        ({"glitches": {"per_hour": 50, "amplitude_uK": 1e4}}, {"glitches": True}),
        ({"jumps": {"per_hour": 30, "amplitude_uK": 1e5}}, {"jumps": True}),
    ],
)
def test_the_monte_carlo_applies_a_cases_remedies(faults, remedies):
    def noise(**more):
        method, case = (
            Method(name="destripe", solver={"method": "destripe"}),
            NoiseCase(**NOISE | more),
        )
        return np.nanmedian(
            np.abs(noise_maps(EXPERIMENT, case, [method], 1, range(2))["data/destripe"])
        )

    assert noise(**faults) > 1.1 * noise()
    assert noise(**faults, remedies=remedies) < 1.07 * noise()


def config(**case):
    settings = {"instrument": {"hwp_hz": 1}, "noise_cases": {"case": NOISE | case}}
    found = Config.model_validate(settings)
    return found.noise_cases["case"], found


def test_only_what_alters_the_sky_needs_signal_maps_and_levels_still_scale():
    faults = {"lines": {"frequency_hz": 2, "amplitudes_uK": [8], "drift": 0.01}, "source": SOURCE}
    assert methods_of(*config(**faults, remedies={"glitches": True}))["destripe"].keeps_signal
    case, whole_config = config(
        **faults, remedies={"lines": "auto", "glitches": True}, neq_uK_sqrt_s=4
    )
    method = methods_of(case, whole_config)["destripe"]
    remedies = signal_shape(case, method)["remedies"]
    assert (
        not method.keeps_signal and not remedies["glitches"] and remedies["lines"] == ["1.98..2.02"]
    )
    shape = noise_shape(case)
    assert (shape["lines"]["amplitudes_uK"], shape["source"]["peak_uK"]) == ([2], 750)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"hwpss": {"amplitudes_uK": [1]}}, "instrument.hwp_hz"),
        ({"remedies": {"lines": [70]}}, "below 50 Hz"),
    ],
)
def test_a_fault_that_the_experiment_cannot_have_is_refused(case, cause):
    with pytest.raises((ValueError, stripeless.StripelessError), match=cause):
        Config.model_validate({"noise_cases": {"case": NOISE | case}})
