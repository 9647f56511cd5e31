"""Flags, odd files and hand-worked samples, through `stripeless map` and each of its methods."""

import numpy as np
import pytest
from observations import (
    METHODS,
    NSIDE,
    SKY,
    assert_same,
    mapped,
    observe,
    pixels,
    rms,
    save,
    unstated,
)

from stripeless.mapmaking.filters import FILTERS

EVERY_METHOD = list(dict.fromkeys([*METHODS, *FILTERS]))


def with_gaps(seed):
    scan, rng = observe(seed, 800), np.random.default_rng(seed)
    scan["flags"] = rng.random(scan["signal"].shape) < 0.03
    scan["flags"][:, 100:160] = scan["flags"][0, :25] = scan["flags"][1, -7:] = True
    return scan


def holding(scan, junk):
    return scan | {"signal": np.where(scan["flags"], junk, scan["signal"])}


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_what_flagged_samples_hold_does_not_matter(tmp_path, method):
    scan = with_gaps(1)
    wanted = mapped(tmp_path, [scan], "--method", method)
    for junk in 0, 1e30, np.nan:
        assert_same(mapped(tmp_path, [holding(scan, junk)], "--method", method), wanted, atol=0)


def test_what_flagged_samples_hold_does_not_reach_the_noise_fit(tmp_path):
    scan = unstated(with_gaps(1))
    first, *others = (mapped(tmp_path, [holding(scan, junk)]) for junk in (0, 1e300, np.nan))
    for other in others:
        assert_same(other, first, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_wholly_flagged_detector_or_scan_leaves_the_map_of_the_rest(tmp_path, method):
    scan, lost = with_gaps(1), with_gaps(2)
    scan["flags"][3] = lost["flags"][:] = True
    rows = "signal flags names horn angle intensity efficiency sigma f_knee_hz alpha".split()  # noqa: SIM905
    wanted = mapped(tmp_path, [scan | {key: scan[key][:3] for key in rows}], "--method", method)
    found = mapped(tmp_path, [holding(scan, np.nan), holding(lost, np.nan)], "--method", method)
    assert_same(found, wanted)


def test_a_wholly_flagged_scan_needs_no_noise_model(tmp_path):
    scan, lost = unstated(with_gaps(1)), unstated(with_gaps(2))
    lost["flags"][:] = True
    assert_same(mapped(tmp_path, [scan, holding(lost, np.nan)]), mapped(tmp_path, [scan]))


def test_wholly_flagged_baselines_without_a_prior_leave_the_map_of_the_rest(tmp_path):
    scan, kept = with_gaps(1), np.r_[0:100, 160:800]
    streams = "signal", "flags", "theta", "phi", "psi", "azimuth"
    rest = scan | {key: scan[key][..., kept] for key in streams}
    found, wanted = (
        mapped(tmp_path, [s], "--prior", "none", "--baseline", 2) for s in (scan, rest)
    )
    assert_same(found, wanted)


@pytest.mark.parametrize("method", METHODS)
def test_unflagged_nan_is_dropped_and_counted(tmp_path, capsys, method):
    scan = observe(1, 800)
    flags = np.zeros(scan["signal"].shape, bool)
    flags[1, 50:53] = flags[2:, 300] = True
    wanted = mapped(tmp_path, [scan | {"flags": flags}], "--method", method)
    scan["signal"][1, 50:53], scan["psi"][1, 300] = np.nan, np.nan
    assert_same(mapped(tmp_path, [scan], "--method", method), wanted)
    warnings = capsys.readouterr().err
    assert "dropped 3 unflagged samples" in warnings
    assert "dropped 2 unflagged samples" in warnings


@pytest.mark.parametrize("method", [*METHODS, "fitted"])
def test_how_a_file_is_stored_does_not_matter(tmp_path, method):
    scan = observe(1, 800)
    in_kelvin = scan | {key: scan[key] / 1e6 for key in ("signal", "sigma")} | {"units": "K_CMB"}
    flags = () if method == "fitted" else ("--method", method)
    if method == "fitted":
        scan, in_kelvin = unstated(scan), unstated(in_kelvin)
    swapped = {key: scan[key].astype(">f8") for key in ("signal", "theta", "phi", "psi")}
    wanted = mapped(tmp_path, [scan], *flags)
    for path in (
        save(tmp_path / "kelvin.h5", in_kelvin),
        save(tmp_path / "swapped.h5", scan | swapped, text=np.bytes_, compression="gzip"),
        save(tmp_path / "single.h5", scan | {"signal": scan["signal"].astype(np.float32)}),
    ):
        assert_same(mapped(tmp_path, [path], *flags), wanted)


# One detector at 22.5 degrees sees Q = 3 and U = -2 in COSMO, at a = 0, 45, ... 315 degrees.
_SAMPLES = [3.0, -2.0, -3.0, 2.0, 3.0, -2.0, -3.0, 2.0]
_PLAIN = {"psi": [-22.5, 22.5, 67.5, 112.5, 157.5, 202.5, 247.5, 292.5]}
_WITH_HWP = {"psi": [32.5] * 8, "hwp": [-5, 17.5, 40, 62.5, 85, 107.5, 130, 152.5]}


@pytest.mark.parametrize("method", ["bin", "destripe", "gls"])
@pytest.mark.parametrize(("convention", "u"), [("COSMO", -2), ("IAU", 2)])
@pytest.mark.parametrize("degrees", [_PLAIN, _WITH_HWP])
def test_eight_samples_worked_by_hand(tmp_path, degrees, convention, u, method):
    scan = {key: np.radians(angles) for key, angles in degrees.items()}
    scan |= {"psi": scan["psi"][None], "theta": np.ones((1, 8)), "phi": np.ones((1, 8))}
    scan |= {"signal": [_SAMPLES], "sample_rate_hz": 1.0, "pol_convention": convention}
    scan |= {"names": ["d"], "horn": np.array([0]), "angle": [np.pi / 8], "intensity": [0.0]}
    sky = mapped(tmp_path, [scan], "--method", method)
    np.testing.assert_allclose(sky[:, pixels(scan)[0, 0]], [np.nan, 3, u], atol=1e-4)


@pytest.mark.parametrize("method", ["prewhiten", "overwhiten"])
def test_a_filtered_drift_does_not_ring(tmp_path, method):
    """Each pixel is a short stretch of time, so the map shows the filtered TOD itself."""
    scan = observe(1, 2000, horns=1, noise=0, sky=0 * SKY, f_knee_hz=0.5, alpha=2)
    scan |= {"theta": np.full((1, 2000), 1.5), "phi": np.linspace(0, 6, 2000)[None]}
    scan["signal"] += np.linspace(0, 1000, 2000)
    sky = mapped(tmp_path, [scan], "--method", method, nside=NSIDE)
    assert np.nanmax(np.abs(sky)) < 10  # a wrapped end would leave tens to hundreds


def test_threads_and_the_order_of_the_files_do_not_matter(tmp_path):
    paths = [save(tmp_path / f"{seed}.h5", unstated(observe(seed))) for seed in (1, 2, 3)]
    wanted = mapped(tmp_path, paths)
    assert rms(wanted - SKY) < 1
    assert_same(mapped(tmp_path, paths[::-1], "--threads", 2), wanted)
