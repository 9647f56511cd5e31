"""Writing our map files, and reading HEALPix maps and masks from any program."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stripeless._runtime.errors import StripelessError
from stripeless.data.skymap import SkyMap
from stripeless.io.maps import read_map, read_stokes, write_map_fits
from stripeless.io.masks import read_mask


def small_map(nside, stokes):
    """Forty hit pixels, of which the first is not solved."""
    rng, size = np.random.default_rng(0), len(stokes)
    pixels = np.sort(rng.choice(12 * nside**2, 40, replace=False))
    values, root = rng.normal(size=(40, size)), rng.normal(size=(40, size, 5))
    values[0] = np.nan
    info = {"coord": "G", "settings": {"method": "bin", "baseline_s": None}}
    weight = root @ root.transpose(0, 2, 1)
    return SkyMap(nside, stokes, pixels, values, rng.integers(1, 99, 40), weight, info)


@pytest.mark.parametrize(("nside", "stokes"), [(8, "I"), (8, "IQU"), (8, "QU"), (512, "QU")])
def test_healpy_opens_a_map_as_it_is(tmp_path, nside, stokes):
    sky, path = small_map(nside, stokes), tmp_path / "map.fits"
    write_map_fits(path, sky)
    maps, header = hp.read_map(path, field=(0, 1, 2), h=True)
    assert np.array_equal(maps, sky.full())
    cards = {"COORDSYS": "G", "POLCCONV": "COSMO", "TUNIT3": "uK_CMB"}
    assert cards.items() <= dict(header).items()
    ring = hp.nest2ring(nside, sky.pixels)
    np.testing.assert_array_equal(hp.read_map(path, field=3)[ring], sky.hits)
    corner = hp.read_map(path, field=[f"{stokes[0]}{stokes[-1]}_COV"])[ring]
    np.testing.assert_allclose(corner[1:], np.linalg.inv(sky.weight)[1:, 0, -1])
    assert corner[0] == hp.UNSEEN


@pytest.mark.parametrize(
    ("nside", "stokes", "name"), [(8, "I", "a.fits"), (8, "QU", "a.fits.gz"), (8192, "IQU", "a")]
)
def test_a_map_comes_back_using_memory_for_its_hit_pixels(tmp_path, nside, stokes, name):
    sky = small_map(nside, stokes)
    tracemalloc.start()
    write_map_fits(tmp_path / name, sky)
    back = read_map(tmp_path / name)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6
    assert (back.nside, back.stokes, back.info) == (nside, stokes, sky.info)
    for field in ("pixels", "values", "hits"):
        np.testing.assert_array_equal(getattr(back, field), getattr(sky, field))
    np.testing.assert_allclose(back.weight[1:], sky.weight[1:])


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.text(" '&/\"\\\n\x7fé=a", max_size=150))
def test_any_text_in_the_settings_survives_the_header(tmp_path, text):
    write_map_fits(tmp_path / "map.fits", replace(small_map(2, "I"), info={"scans": [text]}))
    assert read_map(tmp_path / "map.fits").info["scans"] == [text]


@pytest.mark.parametrize("keep", [0, 10, 2880, 4000, 9000])
def test_a_file_cut_short_is_refused_by_name(tmp_path, keep):
    path = tmp_path / "map.fits"
    hp.write_map(path, np.ones((3, 768)), dtype=float)
    path.write_bytes(path.read_bytes()[:keep])
    for read in (read_mask, read_stokes):
        with pytest.raises(StripelessError, match=r"map\.fits"):
            read(path)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("NSIDE", 2**20, "up to 8192"),
        ("NSIDE", 16, "has 768 values"),
        ("ORDERING", "", "ORDERING"),
        ("POLCCONV", "OTHER", "COSMO or IAU"),
        ("TUNIT2", "uK_RJ", "uK_RJ"),
        ("TTYPE2", "HITS", "no Q and U"),
    ],
)
def test_a_header_that_cannot_be_trusted_is_refused(tmp_path, key, value, cause):
    path = tmp_path / "map.fits"
    hp.write_map(path, np.ones((3, 768)), dtype=float, column_units="uK")
    fits.setval(path, key, value=value, ext=1)
    with pytest.raises(StripelessError, match=cause):
        read_stokes(path)


def test_a_map_without_a_covariance_cannot_be_read_as_ours(tmp_path):
    hp.write_map(tmp_path / "map.fits", np.ones((3, 48)), dtype=float)
    with pytest.raises(StripelessError, match="not a stripeless map"):
        read_map(tmp_path / "map.fits")


@pytest.mark.parametrize("nside", [4, 512])
def test_a_map_file_meets_the_fits_standard(tmp_path, nside):
    write_map_fits(
        tmp_path / "map.fits", replace(small_map(nside, "IQU"), info={"long": "x" * 200})
    )
    with fits.open(tmp_path / "map.fits") as file:
        file.verify("exception")
        assert file[1].header["SETTINGS"].count("x") == 200
    assert (tmp_path / "map.fits").stat().st_size % 2880 == 0


def test_a_stored_map_opens_whole():
    """Users keep their files for years, so the stored file must never be regenerated."""
    sky = read_map(Path(__file__).parents[1] / "released" / "map-release-0.1.fits")
    assert (sky.nside, sky.stokes, sky.coord) == (512, "QU", "G")
    assert (sky.pixels.tolist(), sky.hits.tolist()) == ([7, 40, 900], [1, 20, 30])
    np.testing.assert_array_equal(sky.values, [[np.nan, np.nan], [1.5, -2], [3, 4]])
    np.testing.assert_allclose(sky.weight[1:], [[[2, 1], [1, 4]], [[8, 0], [0, 5]]])
    assert sky.info["settings"] == {"method": "destripe", "baseline_s": 1.0}


@pytest.mark.parametrize("nside", [256, 512])
def test_the_hits_as_the_formats_page_reads_them(tmp_path, monkeypatch, nside):
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    write_map_fits("map.fits", sky := small_map(nside, "QU"))
    made = {"healpy": hp}
    exec(page.split("## The map file")[1].split("```python")[1].split("```")[0], made)
    assert made["hits"].sum() == sky.hits.sum()


def numbered(path, names, **options):
    """Write a map file in which every pixel of column k has the value k."""
    columns = np.arange(len(names))[:, None] + np.zeros(48)
    hp.write_map(path, columns, column_names=names, column_units="uK", dtype=float, **options)
    return path


@pytest.mark.parametrize(
    ("names", "wanted"),
    [
        ("Q_ML U_ML Q_RMS U_RMS", [0, 1]),
        ("Q_RMS U_RMS U_MEAN Q_MEAN", [3, 2]),
        ("I_STOKES Q_STOKES U_STOKES HITS QQ_COV QU_COV UU_COV", [0, 1, 2]),
        ("TEMPERATURE Q-POLARISATION U-POLARISATION N_OBS", [0, 1, 2]),
        ("stokesU stokesQ", [1, 0]),
        ("I_RMS Q_ML U_ML I_ML", [3, 1, 2]),
        ("HITS TEMPERATURE", [1]),
        ("HITS SIGNAL", [1]),
    ],
)
def test_i_q_and_u_are_found_by_name(tmp_path, names, wanted):
    assert read_stokes(numbered(tmp_path / "map.fits", names.split())).values[0].tolist() == wanted


@pytest.mark.parametrize(
    "names",
    [
        *("I_ML I_MEAN I_RMS", "Q_ML U_ML Q_MEAN U_MEAN", "I Q_RMS U_RMS", "A B C", "C1 C2 C3 C4"),
        *("COLUMN_0 COLUMN_1 COLUMN_2", "T E B", "I_MEAN Q_ML U_ML", "Q_INP U_INP Q U"),
    ],
)
def test_other_columns_are_listed_and_can_be_chosen(tmp_path, names):
    path = numbered(tmp_path / "map.fits", names := names.split())
    with pytest.raises(StripelessError, match=f"{', '.join(names)}.*--columns"):
        read_stokes(path)
    for columns in f"{names[2].lower()},{names[0]}", ["2", "0"]:
        assert read_stokes(path, columns).values[0].tolist() == [2, 0]


@pytest.mark.parametrize("extension", [0, 1])
@pytest.mark.parametrize("key", ["POLCCONV", "POLCONV"])
def test_the_convention_and_frame_are_obeyed_in_either_header(tmp_path, key, extension):
    path = numbered(tmp_path / "map.fits", ["I", "Q", "U"])
    fits.setval(path, key, value="iau", ext=extension)
    fits.setval(path, "COORDSYS", value="GALACTIC", ext=extension)
    read = read_stokes(path)
    assert (read.values[0].tolist(), read.coord) == ([0, 1, -2], "G")
    assert read_mask(path, "I").coord == "G"
    fits.setval(path, "POLCCONV", value="COSMO", ext=1 - extension)
    with pytest.raises(StripelessError, match="has both"):
        read_stokes(path)


def test_a_frame_that_is_not_known_is_refused(tmp_path):
    with pytest.raises(StripelessError, match="COORDSYS 'HORIZON'"):
        read_stokes(numbered(tmp_path / "map.fits", ["A"], coord="HORIZON"))


def test_what_a_map_does_not_state_can_be_given(tmp_path):
    hp.write_map(tmp_path / "map.fits", np.ones((3, 48)), dtype=float)
    read = read_stokes(tmp_path / "map.fits", None, "mK_CMB", "IAU", "ecliptic")
    assert (read.values[0].tolist(), read.coord, read.notes) == ([1000, 1000, -1000], "E", [])
    with pytest.raises(StripelessError, match="states its unit"):
        read_stokes(numbered(tmp_path / "stated.fits", ["Q", "U"]), units="K")


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_our_own_file_gives_what_was_solved(tmp_path, stokes):
    write_map_fits(tmp_path / "map.fits", sky := small_map(2, stokes))
    read = read_stokes(tmp_path / "map.fits")
    np.testing.assert_array_equal(read.values, sky.values[np.isfinite(sky.values[:, 0])])
    assert read.notes == []


@pytest.mark.parametrize(
    ("units", "cause", "remedy", "wanted"),
    [
        (["K", "uK", "uK"], None, {}, [1e6, 1, 1]),
        (
            [None, "mK", "mK"],
            "no unit for TEMPERATURE: give --units",
            {"units": "K"},
            [1e6, 1e3, 1e3],
        ),
        ([None] * 3, "give --units", {"units": "K"}, [1e6] * 3),
        (["MJy/sr", "uK", "uK"], "--columns Q_POLARISATION,U_", {"columns": "1,2"}, [1, 1]),
    ],
)
def test_each_column_needs_a_unit(tmp_path, units, cause, remedy, wanted):
    hp.write_map(path := tmp_path / "map.fits", np.ones((3, 48)), dtype=float, column_units=units)
    assert read_stokes(path, **remedy).values[0].tolist() == wanted
    if cause:
        with pytest.raises(StripelessError, match=cause):
            read_stokes(path)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("I,Q,U", "MJy/sr"),
        ("EMPTY,Q,U", "all of EMPTY is UNSEEN"),
        ("Q", "Q cannot be I"),
        ("Q,U,I", "Q cannot be I"),
        ("I,I,U", "both I and Q"),
        ("I,Q,U,EMPTY", "Q,U or I,Q,U or I alone"),
    ],
)
def test_an_i_that_was_asked_for_is_not_passed_over(tmp_path, columns, cause):
    values = np.ones((4, 48)) * [[1], [1], [1], [hp.UNSEEN]]
    cards = {"column_names": ["I", "Q", "U", "EMPTY"], "column_units": ["MJy/sr", "K", "K", "K"]}
    hp.write_map(tmp_path / "map.fits", values, dtype=float, **cards)
    with pytest.raises(StripelessError, match=cause):
        read_stokes(tmp_path / "map.fits", columns)


def test_a_masks_column_and_table_are_named_and_can_be_chosen(tmp_path):
    path = numbered(tmp_path / "mask.fits", ["GAL020", "GAL040", "GAL060"])
    with pytest.raises(StripelessError, match=r"GAL020, GAL040.*choose the mask with --mask-col"):
        read_mask(path)
    chosen = read_mask(path, "gal060")
    assert (chosen.values[0], chosen.column, chosen.notes) == (2, "GAL060", [])
    with pytest.raises(StripelessError, match="no column 'GAL99': it holds GAL020, GAL040"):
        read_mask(path, "GAL99")

    second = fits.getdata(numbered(tmp_path / "other.fits", ["A", "B", "C", "GAL020"]), header=True)
    second[1]["EXTNAME"] = "MASK-POL"
    fits.append(path, *second)
    with pytest.raises(StripelessError, match=r"MASK-POL.*--mask-column TABLE:COLUMN"):
        read_mask(path, "GAL020")
    assert read_mask(path, "B").values[0] == 1
    assert read_mask(path, "MASK-POL:GAL020").values[0] == 3
