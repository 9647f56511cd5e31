"""What is checked and said before any job starts."""

import healpy
import numpy as np
import pytest
from notebook import NSIDE, Notebook, small_config, write_spectra

from stripeless._runtime.errors import StripelessError
from stripeless.config import Config, load_config
from stripeless.config.layers import merge
from stripeless.config.load import project_root
from stripeless.config.selection import methods_of
from stripeless.workflow.preflight import check_inputs
from stripeless.workflow.resources import Size

CASE = {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.1, "alpha": 1}


def packaged(name):
    return load_config([project_root() / "config" / f"{name}.yaml"])


def one_case(folder, changes):
    return small_config(folder, **merge({"noise_cases": {"a": CASE}}, changes))


def write_window(path, nside=NSIDE, radius_deg=7, dec_deg=-39, smooth=True):
    vectors = np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    distance = np.degrees(np.arccos(healpy.ang2vec(181, dec_deg, lonlat=True) @ vectors))
    taper = np.cos(np.pi / 2 * distance / radius_deg) ** 2 if smooth else 1.0
    healpy.write_map(path, mask := (distance < radius_deg) * taper, dtype=float)
    return str(path), mask


def test_the_default_file_is_the_paper_and_agrees_with_the_model():
    paper = load_config()
    defaults = Config(noise_cases=paper.noise_cases)
    for key, value in defaults:  # an optional study is off unless a file asks for it
        assert value in (None, getattr(paper, key)), key
    assert Size(paper).samples == 90_744_000
    sigma = [10 * case.neq_uK_sqrt_s for case in paper.noise_cases.values()]
    assert sigma == pytest.approx([130, 59.3, 17.9, 17.9, 17.9, 17.9])


def test_the_quick_config_keeps_the_cases_and_the_scan():
    paper, quick = load_config(), packaged("quick")
    assert (quick.noise_cases, quick.instrument) == (paper.noise_cases, paper.instrument)
    assert quick.scan.model_copy(update={"sample_rate_hz": 100}) == paper.scan


def test_resources_follow_the_config():
    def cost(**overrides):
        config = load_config(overrides=overrides)
        methods = methods_of(config.noise_cases["case3"], config)
        return Size(config).mapping(config.chunk, CASE, list(methods.values()))

    paper, longer, chunked = cost(), cost(scan={"duration_s": 12000}), cost(chunk=10)
    assert chunked.mem_mb(2) < paper.mem_mb(2) < min(longer.mem_mb(2), paper.mem_mb(1), 8000)
    assert chunked.minutes(2) < paper.minutes(2) < longer.minutes(2)


def test_the_example_falls_back_on_the_first_case():
    assert load_config().example == "case3"
    assert load_config(overrides={"noise_cases": {"case1": None, "case3": None}}).example == "case2"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise_cases": {"a": None}}, "noise_cases: every case is dropped"),
        ({"realisations": 1}, "realisations"),
        ({"name": "Reference"}, "published run"),
        ({"maps": {"nside": 100}}, "maps.nside: must be a power of two"),
        ({"maps": {"nside": 32}}, "spectra.bands.stop is 120"),
        ({"spectra": {"bands": {"width": 30}}}, "spectra.bands: bands 30 wide do not fill"),
        ({"spectra": {"peak_ell": 10}}, "outside the bands"),
        ({"instrument": {"beam_fwhm_arcmin": 600}}, "leaves no signal"),
        ({"noise_cases": {"a": {"alpha": [1, 2]}}}, "noise_cases.a: alpha has 2 values for 14"),
        ({"noise_cases": {"a": {"rho": -0.5}}}, "noise_cases.a: .* not positive definite"),
    ],
)
def test_a_bad_value_is_named(tmp_path, changes, message):
    with pytest.raises(StripelessError, match=message):
        check_inputs(one_case(tmp_path, changes))


def test_a_file_that_does_not_fit_is_named(tmp_path):
    np.savetxt(matrix := tmp_path / "matrix.txt", np.eye(3))
    (table := tmp_path / "horns.csv").write_text("x_deg,y_deg\n0,0\n60,0\n")
    short = write_spectra(tmp_path / "short.dat", 100)
    coarse, _ = write_window(tmp_path / "coarse.fits", nside=32)
    hard, _ = write_window(tmp_path / "hard.fits", smooth=False)
    for changes, message in [
        ({"noise_cases": {"a": {"correlation_file": str(matrix)}}}, "3 rows, but there are 14"),
        ({"instrument": {"focal_plane_file": str(table)}}, "focal_plane_file: horn h01"),
        ({"cosmology": {"cl_file": str(short)}}, "short.dat ends at l = 100"),
        ({"spectra": {"window": {"file": coarse}}}, "coarse.fits has nside 32"),
        ({"spectra": {"window": {"file": hard}}}, "hard.fits has a hard edge"),
    ]:
        with pytest.raises(StripelessError, match=message):
            check_inputs(one_case(tmp_path, changes))


def test_a_users_window_and_focal_plane_are_used(tmp_path):
    path, mask = write_window(tmp_path / "window.fits")
    horns = "".join(f"{x},{y}\n" for x in (-1, 1) for y in (-4, -2, 0, 2, 4))
    (table := tmp_path / "horns.csv").write_text(f"x_deg,y_deg\n{horns}")
    files = {"spectra": {"window": {"file": path}}, "instrument": {"focal_plane_file": str(table)}}
    config = one_case(tmp_path, files)
    check_inputs(config)
    run = Notebook(config)
    assert len(run.window.pixels) == np.count_nonzero(mask)
    np.testing.assert_allclose(run.window.weights, mask[healpy.nest2ring(NSIDE, run.window.pixels)])
    assert run.footprint.hits.sum() == Size(config).samples == 120_000


def test_a_window_beyond_the_patch_is_refused(tmp_path):
    path, _ = write_window(tmp_path / "window.fits", dec_deg=0)
    for window, message in [({"file": path}, "not observed"), ({"radius_deg": 40}, "radius_deg")]:
        with pytest.raises(StripelessError, match=message):
            Notebook(one_case(tmp_path, {"spectra": {"window": window}}))
