"""sotodlib files before and after its processing steps: what they state is applied or asked for."""

import json

import healpy
import numpy as np
import pytest
import yaml
from peer_files import assert_ranks_share_the_horns, read_record, run_map, write_with
from workflow_runs import results, run_workflow

import stripeless

NSIDE, SIGMA_UK, RATE_HZ, REACH = 128, 100, 50, 16
GIVEN = {"units": "K_CMB", "site": "so"}
FLAGS = "--units", "K_CMB", "--site", "so", "--band", "f090"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sotodlib-steps")
    return write_with("SOTODLIB_PYTHON", "write_sotodlib_steps.py", folder)


def opened(root, variant, **choices):
    return stripeless.open_scan(root / f"{variant}.h5", **GIVEN | choices)


def polarisation(root, path):
    """The amplitude of a map's polarisation over the sky's, and its rotation in degrees."""
    _, q, u = healpy.read_map(path, (0, 1, 2), nest=True)
    _, true_q, true_u = np.load(root / "sky.npy")
    ours, true = (x[q != healpy.UNSEEN] for x in (q + 1j * u, true_q + 1j * true_u))
    ratio = np.vdot(true, ours) / np.vdot(true, true)
    return abs(ratio), np.degrees(np.angle(ratio)) / 2


@pytest.mark.parametrize(
    ("variant", "flags", "named"),
    [
        ("slow", (), "iir_params and det_cal/tau_eff, but does not show"),
        ("slow-demodulated", (), "--deconvolve none"),
        ("one-readout", (), "--deconvolve all"),
        ("one-readout", ("--deconvolve", "tau"), "needs det_cal/tau_eff"),
        ("dark", ("--deconvolve", "all"), "states neither"),
        ("slow", ("--deconvolve", "yes"), "all, iir, tau, none"),
        ("slow", ("--deconvolve", "all", "--time-constant", 0.01), "--time-constant"),
        ("readout-lost", ("--deconvolve", "all"), "iir_params/ufm_b lacks a, b or fscale"),
        ("readout-unassigned", ("--deconvolve", "all"), "no det_info/stream_id"),
        ("readout-steep", ("--deconvolve", "all"), "too steep"),
        ("slow-demodulated-no-angle", ("--deconvolve", "all"), "hwp_angle"),
        ("no-hwp-angle", (), "apply_hwp_angle_model"),
        ("spinning", (), "apply_hwp_angle_model"),
        ("encoder-angle", (), "apply_hwp_angle_model"),
        ("model-az", (), "apply_pointing_model"),
        ("model-el", (), "apply_pointing_model"),
        ("model-boresight", (), "apply_pointing_model"),
        ("model-on-sky", (), "apply_pointing_model"),
        ("wire-grid", (), "wiregrid_cal/gamma"),
        ("fog", (), "'fog', is not known: give it as --site"),
        ("pascals", (), "in its weather, the site's pressure"),
        ("own-flags", (), "--flags default,moon"),
    ],
)
def test_what_is_left_to_do_is_named(root, tmp_path, capsys, variant, flags, named):
    assert run_map([root / f"{variant}.h5"], tmp_path / "map.fits", NSIDE, *FLAGS, *flags) == 1
    assert named in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("variant", ["readout-off", "hwp-angle", "wire-grid-same"])
def test_a_file_with_nothing_left_to_do_is_read_as_it_is(root, variant):
    plain = opened(root, "wobble")
    np.testing.assert_array_equal(opened(root, variant).signal, plain.signal)


def assert_same_in_band(ours, theirs):
    """Equal to 0.1% at each frequency up to 0.8 of Nyquist's, where the inverse is to be exact."""
    parts = (x[:, 500:-500].reshape(len(x), -1, 500) * np.hanning(500) for x in (ours, theirs))
    first, second = (np.fft.rfft(part)[..., :198] for part in parts)
    error = np.sum(abs(first - second) ** 2, axis=1) / np.sum(abs(second) ** 2, axis=1)
    assert error.max() < 1e-3**2


@pytest.mark.parametrize(("number", "part"), list(enumerate(["all", "iir", "tau"])))
def test_the_deconvolved_tod_are_sotodlibs(root, number, part):
    theirs = 1e6 * np.load(root / "slow.npy")[number]
    assert_same_in_band(opened(root, "slow", deconvolve=part).signal, theirs)


def test_one_readout_filter_for_the_whole_file(root):
    ours = opened(root, "one-readout", deconvolve="all").signal
    assert_same_in_band(ours, 1e6 * np.load(root / "one-readout.npy"))


def test_deconvolving_after_demodulation_is_as_good_as_before(root):
    scan = opened(root, "slow-demodulated", deconvolve="all")
    error = (scan.signal - 1e6 * np.load(root / "slow-demodulated.npy"))[~scan.flags]
    assert np.abs(error).max() < 1  # of 1000 uK


@pytest.mark.parametrize("variant", ["slow", "slow-demodulated"])
def test_deconvolving_turns_the_polarisation_back(root, tmp_path, variant):
    path, out = root / f"{variant}.h5", tmp_path / "map.fits"
    assert run_map([path], out, NSIDE, *FLAGS, "--deconvolve", "none") == 0
    assert abs(polarisation(root, out)[1]) > 10
    assert run_map([path], out, NSIDE, *FLAGS, "--deconvolve", "all") == 0
    amplitude, rotation_deg = polarisation(root, out)
    assert amplitude == pytest.approx(1, abs=0.01) and abs(rotation_deg) < 0.2
    assert read_record(out)["read"][0]["deconvolved"] == ["iir_params", "det_cal/tau_eff"]


def test_bad_samples_and_gaps_do_not_spread_to_the_samples_in_use(root):
    whole, broken = (opened(root, name, deconvolve="all") for name in ("slow", "slow-broken"))
    assert broken.names == whole.names[:4]  # the others have no valid time constant
    used = ~broken.flags & np.isfinite(broken.signal)
    np.testing.assert_allclose(broken.signal[used], whole.signal[:4][used], atol=1e-3)
    assert not used[:, 20_050 - REACH : 20_050 + REACH].any()
    assert used.mean() > 0.93


@pytest.mark.parametrize("variant", ["slow", "slow-demodulated"])
def test_a_selection_is_deconvolved_like_the_whole(root, variant):
    whole = opened(root, variant, deconvolve="all")
    row, start = 3, np.flatnonzero(np.diff(whole.flags[3].astype(int)) < 0)[1] - 5
    time = f"+{start / RATE_HZ}..+{(start + 1000) / RATE_HZ}"
    part = opened(root, variant, deconvolve="all", time=time, detectors=whole.names[row])
    np.testing.assert_array_equal(part.signal[0], whole.signal[row, start : start + 1000])
    np.testing.assert_array_equal(part.flags[0], whole.flags[row, start : start + 1000])
    assert_ranks_share_the_horns(root / f"{variant}.h5", NSIDE, deconvolve="all", **GIVEN)


@pytest.mark.parametrize(
    ("variant", "part"), [("readout-noise", "all"), ("readout-noise-deconvolved", "none")]
)
def test_the_noise_level_is_that_at_which_the_sky_is_modulated(root, variant, part):
    fitted = stripeless.fit_noise(opened(root, variant, deconvolve=part, band="f090"), 16)
    at_8_hz = SIGMA_UK * abs(1 + 2j * np.pi * 8 * 0.02)
    assert np.mean(fitted["sigma_uK"]) == pytest.approx(at_8_hz, rel=0.05)


def test_detectors_that_are_not_optical_are_left_out(root, tmp_path):
    out = tmp_path / "map.fits"
    assert run_map([root / "dark.h5"], out, NSIDE, *FLAGS[:4]) == 0
    (read,) = read_record(out)["read"]
    assert (read["detectors"], read["bands"]) == (3, ["f090"])
    assert polarisation(root, out)[0] == pytest.approx(1, abs=0.01)


def arcsec_from(scan, pointing):
    ra, dec, cos, sin = np.moveaxis(pointing, -1, 0)
    turn = np.exp(2j * (scan.psi[scan.horn] + scan.angle[:, None])) / (cos + 1j * sin) ** 2
    assert np.degrees(np.abs(np.angle(turn)).max() / 2) < 0.01
    ours = healpy.ang2vec(scan.theta[scan.horn].ravel(), scan.phi[scan.horn].ravel())
    theirs = healpy.ang2vec(np.pi / 2 - dec.ravel(), ra.ravel())
    return np.degrees(np.linalg.norm(ours - theirs, axis=1).max()) * 3600


@pytest.mark.parametrize(
    "variant",
    [
        *("wobble", "wobble-on-sky", "wobble-applied", "vacuum", "damp", "model-naive"),
        *(f"model-{term}-applied" for term in ("az", "el", "boresight", "on-sky")),
    ],
)
def test_the_pointing_is_sotodlibs(root, variant):
    assert arcsec_from(opened(root, variant), np.load(root / f"{variant}.npy")) < 1


def test_the_users_weather_comes_before_the_files(root):
    scan = opened(root, "fog", site="so,pressure=0")
    assert arcsec_from(scan, np.load(root / "vacuum.npy")) < 1
    scan = opened(root, "vacuum", site="so,pressure=700,temperature=10,humidity=0.6")
    assert arcsec_from(scan, np.load(root / "damp.npy")) < 1


def test_without_glitch_flags_the_flags_of_bad_samples_are_cut(root):
    for variant, flags, stop in ("no-union", None, 1300), ("own-flags", "default,moon", 1400):
        cut = opened(root, variant, flags=flags).flags
        np.testing.assert_array_equal(np.flatnonzero(cut.any(axis=0)), np.arange(1000, stop))


def test_a_map_records_that_the_tod_may_have_been_filtered(root, tmp_path):
    assert run_map([root / "preprocessed.h5"], tmp_path / "map.fits", NSIDE, *FLAGS) == 0
    assert read_record(tmp_path / "map.fits")["read"][0]["signs_of_filters"] == ["preprocess"]


def test_the_workflow_asks_whether_the_tod_were_filtered(root, tmp_path):
    def run(variant, **keys):
        data = {"files": [str(root / f"{variant}.h5")], "band": ["f090"], "auto": False}
        config = {"extends": "own-data.yaml", "instrument": {"beam_fwhm_arcmin": 30}}
        (path := tmp_path / "data.yaml").write_text(
            yaml.safe_dump(config | {"data": data | GIVEN | keys})
        )
        return run_workflow(tmp_path, "--until", "data_treatment", config=path, check=False)

    for keys, said in ({}, "data.filtered: false"), ({"filtered": True}, "would come out low"):
        done = run("preprocessed", **keys)
        assert done.returncode and said in " ".join(done.stdout.split())
    done = run("preprocessed", filtered=False)
    assert done.returncode == 0, done.stdout
    (record,) = results(tmp_path).rglob("treatment.json")
    assert json.loads(record.read_text())["record"]["read"][0]["signs_of_filters"] == ["preprocess"]
