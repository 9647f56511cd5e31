"""`stripeless spectra` on one map: every form of input, and the refusals."""

import healpy as hp
import numpy as np
import pytest
from sky_maps import draw_alm, full_mask, patch, qu_map

from stripeless._runtime.errors import StripelessError
from stripeless.api.spectra import bandpowers
from stripeless.cli import main
from stripeless.data.skymap import SkyMap
from stripeless.io.maps import write_map_fits

NSIDE = 32
RNG = np.random.default_rng(0)
FLAT = 1.0 * (np.arange(65) >= 2)
E, B = draw_alm(4 * FLAT, RNG), draw_alm(FLAT, RNG)
SKY = np.vstack([RNG.normal(size=12 * NSIDE**2), qu_map(E, B, NSIDE)])
MASK = full_mask(patch(NSIDE, 70))
OUTSIDE = MASK == 0


@pytest.fixture
def spectra(tmp_path, capsys):
    """Runs the command. It gives the table, or the message if the command fails."""

    def run(*flags, sky=SKY, mask=MASK, sky_options=None, mask_options=None):
        paths = [tmp_path / name for name in ("map.fits", "mask.fits", "bands.csv")]
        paths[2].unlink(missing_ok=True)
        sky_options = {"column_units": "uK", **(sky_options or {})}
        for path, values, options in zip(
            paths, (sky, mask), (sky_options, mask_options), strict=False
        ):
            if values is not None:
                hp.write_map(path, values, overwrite=True, **{"dtype": float, **(options or {})})
        argv = ["spectra", paths[0], "--mask", paths[1], "--out", paths[2], "--bands", "16:48:16"]
        if main([*map(str, argv), *flags]) == 0:
            assert paths[2].read_text().startswith("ell_min,ell_max,EE,BB,EB")
            return np.loadtxt(paths[2], delimiter=",", skiprows=1)[:, :5]
        assert not paths[2].exists()
        return capsys.readouterr().err

    return run


@pytest.fixture(scope="module")
def plain():
    return np.column_stack(list(bandpowers(SKY[1:], MASK, (16, 48, 16)).values()))


def test_a_flat_spectrum_comes_back(spectra):
    table = spectra()
    np.testing.assert_array_equal(table[:, :2], [[16, 32], [32, 48]])
    np.testing.assert_allclose(table[:, 2:4], [[4, 1], [4, 1]], rtol=0.35)  # 3 sigma


def test_on_the_full_sky_the_bandpowers_are_those_of_the_coefficients(spectra):
    cl = np.array([hp.alm2cl(E), hp.alm2cl(B), hp.alm2cl(E, B)])
    expected = cl[:, 16:48].reshape(3, 2, 16).mean(axis=2).T
    np.testing.assert_allclose(spectra(mask=np.ones_like(MASK))[:, 2:], expected, atol=0.02)


def test_the_beam_is_removed_on_request(spectra, plain):
    beam = hp.gauss_beam(np.radians(2.0), 64)
    smoothed = qu_map(hp.almxfl(E, beam), hp.almxfl(B, beam), NSIDE)
    np.testing.assert_allclose(spectra("--beam", "120", sky=smoothed)[:, 2:4], plain[:, 2:4], 0.03)
    assert np.all(spectra(sky=smoothed)[:, 2:4] < 0.95 * plain[:, 2:4])


FORMS = {
    "nested map": {"sky": hp.reorder(SKY, r2n=True), "sky_options": {"nest": True}},
    "nested mask": {"mask": hp.reorder(MASK, r2n=True), "mask_options": {"nest": True}},
    "float32": {"sky_options": {"dtype": np.float32}, "mask_options": {"dtype": np.float32}},
    "partial map": {"sky": np.where(OUTSIDE, hp.UNSEEN, SKY), "sky_options": {"partial": True}},
    "partial mask": {"mask": np.where(OUTSIDE, hp.UNSEEN, MASK), "mask_options": {"partial": True}},
    "IAU": {"sky": SKY * [[1], [1], [-1]], "sky_options": {"extra_header": [("POLCCONV", "IAU")]}},
    "K": {"sky": SKY * 1e-6, "sky_options": {"column_units": "K_CMB"}},
    "mK": {"sky": SKY * 1e-3, "sky_options": {"column_units": "mK, thermodynamic"}},
    "Q and U alone": {"sky": SKY[1:]},
    "columns by name": {"sky": SKY[::-1], "sky_options": {"column_names": ["u", "q", "i"]}},
    "scaled mask": {"mask": 1e4 * MASK},
    "UNSEEN outside": {"sky": np.where(OUTSIDE, hp.UNSEEN, SKY)},
    "NaN outside": {"sky": np.where(OUTSIDE, np.nan, SKY)},
    "bright outside": {"sky": np.where(OUTSIDE, 1e12, SKY)},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_file_gives_the_same_bandpowers(spectra, plain, form):
    np.testing.assert_allclose(spectra(**FORMS[form]), plain, atol=1e-6)


def test_our_own_maps_and_arrays_give_the_same_bandpowers(spectra, plain, tmp_path):
    nested, mask = hp.reorder(SKY[1:], r2n=True), hp.reorder(MASK, r2n=True)
    pixels = np.flatnonzero(mask)
    weight = np.tile(np.eye(2), (len(pixels), 1, 1))
    sky = SkyMap(NSIDE, "QU", pixels, nested.T[pixels], np.ones(len(pixels), int), weight)
    write_map_fits(tmp_path / "map.fits", sky)
    np.testing.assert_allclose(spectra(sky=None), plain)
    for given in (sky, nested.astype(">f8"), hp.ma(np.where(mask > 0, nested, hp.UNSEEN))):
        np.testing.assert_allclose(
            bandpowers(given, mask, (16, 48, 16), nest=True)["BB"], plain[:, 3]
        )


@pytest.mark.parametrize("hole", [hp.UNSEEN, np.nan, np.inf])
def test_holes_under_the_window_are_counted(spectra, hole):
    sky, inside = SKY.copy(), np.flatnonzero(MASK)
    sky[1, inside[:4]] = sky[2, inside[2:7]] = hole
    message = spectra(sky=sky, sky_options={"dtype": np.float32})
    assert "7 pixels" in message and "map.fits" in message


REFUSED = {
    "mask has nside 16": ((), {"mask": hp.ud_grade(MASK, 16)}),
    "resolution": (("--bands", "16:112:16"), {}),
    "mask is empty": ((), {"mask": 0 * MASK}),
    "mask is negative": ((), {"mask": SKY[0]}),
    "hard edge": ((), {"mask": 1.0 * ~OUTSIDE}),
    "no whole band": (("--bands", "48:16:16"), {}),
    "exceed a limit": (("--bands", "2:1000000000000:1"), {}),
    "leaves no signal": (("--beam", "6000"), {}),
    "0 arcmin or more": (("--beam", "nan"), {}),
    "no Q and U": ((), {"sky_options": {"column_names": ["A", "B", "C"]}}),
    "MJy/sr": ((), {"sky_options": {"column_units": "MJy/sr"}}),
    "states the frame G": (("--mask-coord", "C"), {"mask_options": {"coord": "G"}}),
    "--input-coord": ((), {"mask_options": {"coord": "G"}}),
    "--as-is": (("--bands", "16:96:16"), {}),
    "No such file": ((), {"mask": None}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_input_gives_a_message_and_no_table(spectra, cause):
    flags, inputs = REFUSED[cause]
    assert cause in spectra(*flags, **inputs)


def test_a_hard_mask_is_apodised_on_request(spectra, plain):
    hard = {"mask": ~OUTSIDE, "mask_options": {"dtype": np.uint8}}
    np.testing.assert_allclose(spectra("--apodise", "35", **hard)[:, 2:4], plain[:, 2:4], rtol=0.03)
    np.testing.assert_allclose(spectra("--no-purify", **hard)[:, 2:4], [[4, 1]] * 2, rtol=0.35)


@pytest.mark.parametrize(
    ("sky", "mask", "bands", "cause"),
    [
        (SKY.T, MASK, (16, 48, 16), "shape"),
        (SKY, MASK[1:], (16, 48, 16), "not a whole HEALPix map"),
        (SKY, MASK, (16, 48), "three whole numbers"),
    ],
)
def test_bad_arrays_are_refused(sky, mask, bands, cause):
    with pytest.raises(StripelessError, match=cause):
        bandpowers(sky, mask, bands)


def test_columns_of_the_map_and_the_mask_can_be_chosen(spectra, plain, capsys):
    sky = {"sky": SKY[[0, 2, 1]], "sky_options": {"column_names": ["A", "B", "C"]}}
    mask = {"mask": [1 + 0 * MASK, MASK], "mask_options": {"column_names": ["ALL", "DISC"]}}
    np.testing.assert_allclose(
        spectra("--columns", "C,B", "--mask-column", "DISC", **sky, **mask), plain
    )
    assert "--mask-column" not in capsys.readouterr().err
    assert "ALL, DISC: choose the mask with --mask-column" in spectra(**mask).replace(" and", ",")


@pytest.mark.parametrize("hard", [False, True])
def test_a_galactic_mask_is_rotated_to_an_ecliptic_map(spectra, hard):
    ecliptic = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
    galactic = np.array(hp.Rotator(coord=["G", "E"])(ecliptic))  # where each Galactic pixel lies

    def mask(directions):
        height = np.array([0.6, 0, 0.8]) @ directions
        return 1.0 * (height > 0.2) if hard else np.sin(np.pi / 2 * np.clip(2 * height, 0, 1)) ** 2

    flags, sky = ("--apodise", "30") * hard, {"sky_options": {"coord": "E"}}
    wanted = spectra(*flags, **sky, mask=mask(ecliptic))[:, 2:4]
    stated = spectra(*flags, **sky, mask=mask(galactic), mask_options={"coord": "G"})[:, 2:4]
    np.testing.assert_allclose(stated, wanted, rtol=0.01)
    given = spectra(*flags, "--input-coord", "E", "--mask-coord", "G", mask=mask(galactic))[:, 2:4]
    np.testing.assert_array_equal(given, stated)
    assert np.abs(spectra(*flags, **sky, mask=mask(galactic))[:, 2:4] / wanted - 1).max() > 0.03


def test_holes_give_no_false_b_wherever_the_bands_stop():
    """E power that rises to the pixel scale, as the CMB's does, spills down through small holes.

    It ends at l = 150, since the window is known to 3 nside and the bands reach l = 40.
    """
    nside, rng, ell = 64, np.random.default_rng(1), np.arange(151)
    mask = full_mask(patch(nside, 60))
    mask[rng.choice(np.flatnonzero(mask), 300)] = 0
    found = []
    for _ in range(12):
        e = draw_alm(1.0 * (ell > 140), rng)
        qu = qu_map(e, 0 * e, nside)
        short, long = (bandpowers(qu, mask, (8, stop, 16), purify=False) for stop in (40, 140))
        np.testing.assert_allclose(short["BB"], long["BB"][:2], rtol=1e-9)
        found.append(short["BB"])
    error = np.std(found, axis=0) / np.sqrt(12)
    assert np.all(np.abs(np.mean(found, axis=0)) < 4 * error) and error.max() < 2e-4
