"""Reading users' files of CMB spectra."""

import gzip

import camb
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.sky import fiducial_spectra
from stripeless.config.experiment import Cosmology
from stripeless.io.cl import TO_UK2, read_cl

CAMB = """\
#    L    TT             EE             BB             TE
     2   0.60000E+03   0.30000E-01   0.15000E-02  -0.30000E+01
     3   0.12000E+04   0.12000E+00   0.60000E-02   0.24000E+01
"""
ROWS = CAMB.split("\n", 1)[1]
CL = np.pi * np.array([[0, 0, 200, 200], [0, 0, 0.01, 0.02], [0, 0, 5e-4, 1e-3], [0, 0, -1, 0.4]])


def joined(separator):
    return "\n".join(separator.join(line.split()) for line in CAMB[1:].splitlines())


@pytest.mark.parametrize(
    "content",
    [
        CAMB.encode(),
        ROWS.encode(),
        gzip.compress(CAMB.encode(), mtime=0),
        CAMB.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        ("Best fit, EE and BB\n" + CAMB.lower()).encode("utf-16"),
        joined(",").encode(),
        joined("\t\t").encode(),
        ("# D_l in µK^2\n" + CAMB).encode("cp850"),
        joined(", ").encode(),
        joined(";").replace(".", ",").encode(),
        joined("\t").replace(".", ",").encode(),
        b"# L TT TE EE BB PP\n0 0 0 0 0 0\n1 0 0 0 0 0\n2 600 -3 .03 .0015 1\n"
        b"3 1200 2.4 .12 .006 1",
        b"ell,Dl_TT,Dl_TE,Dl_EE,Dl_BB\n2,600,-3,.03,.0015\n3,1200,2.4,.12,.006",
    ],
)
def test_camb_text_as_people_save_it(tmp_path, content):
    (tmp_path / "cl.dat").write_bytes(content)
    np.testing.assert_allclose(read_cl(tmp_path / "cl.dat"), CL)


def test_cambs_scalar_file_has_no_bb(tmp_path):
    (tmp_path / "cl.dat").write_text("2 600 0.03 -3\n3 1200 0.12 2.4\n")
    np.testing.assert_allclose(read_cl(tmp_path / "cl.dat"), CL * [[1], [1], [0], [1]])


@pytest.mark.parametrize(
    ("unit", "scale"), [("", 1), ("", 1e-12), ("K^2", 1e-12), ("mK_CMB**2", 1e-6), ("uK2", 1)]
)
def test_healpix_files_in_any_unit(tmp_path, unit, scale):
    hp.write_cl(tmp_path / "cl.fits", CL * scale, dtype=np.float64)
    fits.setval(tmp_path / "cl.fits", "TUNIT2", value=unit, ext=1)
    np.testing.assert_allclose(read_cl(tmp_path / "cl.fits"), CL)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        (CAMB.replace("0.12000E+00", "NaN"), "line 3"),
        (CAMB[:-15], "line 3: it has 4 numbers"),
        (CAMB.replace("     3 ", "     5 "), "every multipole"),
        (CAMB.replace(" 0.30000E-01", "-0.30000E-01"), "not negative"),
        ("2 600\n3 1200\n", "cl_columns"),
        ("2 600 .03 .0015\n3 1200 .12 .006\n", "4 columns and no headings"),
        ("2 600 .03 .0015 -3 0\n3 1200 .12 .006 2.4 0\n", "6 columns and no headings"),
        ("2 600 -3 .03 .0015\n3 1200 2.4 .12 .006\n", "not L, TT, EE, BB, TE, name them"),
        ("# in uK_RJ^2\n" + CAMB, "Rayleigh-Jeans"),
        ("L TT EE\n2 1e-20 1e-25\n3 1e-20 1e-25\n", "cl_unit"),
    ],
)
def test_bad_spectra_are_refused(tmp_path, content, cause):
    (tmp_path / "cl.dat").write_text(content)
    with pytest.raises(StripelessError, match=cause):
        read_cl(tmp_path / "cl.dat")


def test_damaged_compression_is_refused(tmp_path):
    (tmp_path / "cl.dat.gz").write_bytes(gzip.compress(CAMB.encode(), mtime=0)[:-12])
    with pytest.raises(StripelessError, match="cut short"):
        read_cl(tmp_path / "cl.dat.gz")


@pytest.fixture(scope="module")
def cambs_own(tmp_path_factory):
    """The text that CAMB saves, and the C_l that it holds."""
    parameters = camb.set_params(H0=67, lmax=300, DoLensing=False, WantTensors=True, r=0.05)
    results, path = camb.get_results(parameters), tmp_path_factory.mktemp("camb") / "cl.dat"
    results.save_cmb_power_spectra(str(path), 300)
    return path.read_text(), results.get_total_cls(300, "muK", raw_cl=True).T


@pytest.fixture(scope="module")
def cmb(cambs_own):
    """C_l from CAMB, and what to multiply it by for D_l."""
    return cambs_own[1], np.arange(301) * np.arange(1, 302) / (2 * np.pi)


CLASS = """dimensionless total lensed [l(l+1)/2pi] C_l's
-> C_l^gg = 1/4 (l(l+1))^2 C_l^phi-phi
1:l 2:TT 3:EE 4:TE 5:BB"""
# A header, whether the numbers are D_l, their unit in uK², and the order of the columns.
STATED = [
    ("l Cl_TT Cl_EE Cl_BB Cl_TE", False, 1, [0, 1, 2, 3]),
    ("ell C_ell^TT C_ell^TE C_ell^EE C_ell^BB\nin K^2", False, 1e12, [0, 3, 1, 2]),
    ("Raw C_l in muK^2\nL TT EE BB TE", False, 1, [0, 1, 2, 3]),
    ("l Dl_TT[mK^2] Dl_EE[mK^2] Dl_BB[mK^2] Dl_TE[mK^2]", True, 1e6, [0, 1, 2, 3]),
    ("D_l in mK²\nL TT EE BB TE", True, 1e6, [0, 1, 2, 3]),
    ("l*(l+1)*C_l/2pi in $\\mu K^2$\nL TT EE BB TE", True, 1, [0, 1, 2, 3]),
    (CLASS, True, 2.7255e6**2, [0, 1, 3, 2]),
    (CLASS.replace("dimensionless", "(units: [microK]^2)"), True, 1, [0, 1, 3, 2]),
]


def write_text(path, cmb, header, is_dl, unit, order=(0, 1, 2, 3)):
    cl, factor = cmb
    columns = np.vstack([np.arange(301), cl[list(order)] * factor**is_dl / unit])
    np.savetxt(path, columns.T[2:], header=header, encoding="utf-8")
    return path


@pytest.mark.parametrize("form", STATED, ids=[form[0][:20] for form in STATED])
def test_a_file_that_says_what_it_holds_is_read_so(tmp_path, cmb, form, caplog):
    np.testing.assert_allclose(read_cl(write_text(tmp_path / "cl.txt", cmb, *form)), cmb[0])
    assert not caplog.messages


@pytest.mark.parametrize(
    ("header", "is_dl", "unit"),
    [
        ("", False, "uK2"),
        ("L TT EE BB TE", False, "uK2"),
        ("L TT EE BB TE", True, "mK2"),
        ("", False, "K2"),
        ("l Cl_TT Cl_EE Cl_BB Cl_TE", True, "uK2"),
    ],
)
def test_numbers_of_another_size_are_refused_until_the_keys_say(tmp_path, cmb, header, is_dl, unit):
    path = write_text(tmp_path / "cl.txt", cmb, header, is_dl, TO_UK2[unit])
    quantity = "D_l" if is_dl else "C_l"
    with pytest.raises(StripelessError, match=f"size of {quantity} in {unit}.*cl_quantity"):
        read_cl(path)
    cosmology = Cosmology(cl_file=path, cl_quantity=quantity, cl_unit=unit)
    np.testing.assert_allclose(fiducial_spectra(cosmology, 300).cl, cmb[0])


def test_a_file_with_no_header_is_read_as_cambs_if_it_looks_so(tmp_path, cmb, caplog):
    np.testing.assert_allclose(read_cl(write_text(tmp_path / "cl.txt", cmb, "", True, 1)), cmb[0])
    assert not caplog.messages


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (1, 0, 2, 3), (0, 1, 2, 2)])
def test_a_file_with_no_header_in_another_order_is_refused(tmp_path, cmb, order):
    with pytest.raises(StripelessError, match="cl_columns"):
        read_cl(write_text(tmp_path / "cl.txt", cmb, "", True, 1, order))


def read_as(tmp_path, text, **keys):
    (tmp_path / "cl.dat").write_text(text)
    return fiducial_spectra(Cosmology(cl_file=tmp_path / "cl.dat", **keys), 300).cl


@pytest.mark.parametrize("name", ["TT", "TT_lensed", "lensed_TT", "Dl_TT_total", "TT_uK2"])
def test_a_qualified_heading_names_its_spectrum(tmp_path, cambs_own, name):
    text, cl = cambs_own
    np.testing.assert_allclose(read_as(tmp_path, text.replace("TT", name)), cl, rtol=1e-5)


@pytest.mark.parametrize(("right", "wrong"), [("TT", "Temp"), ("BB", "BB_r0"), ("TE", "cross")])
def test_an_unknown_heading_does_not_make_a_spectrum_zero(tmp_path, cambs_own, right, wrong):
    with pytest.raises(StripelessError, match=f"column {wrong}, .* no column {right}.*cl_columns"):
        read_as(tmp_path, cambs_own[0].replace(right, wrong))


def test_a_misspelt_name_in_the_config_does_not_either(tmp_path, cambs_own):
    names = ["l", "TT", "EE", "BBB", "TE", "PP", "TP", "EP"]
    with pytest.raises(StripelessError, match="column BBB"):
        read_as(tmp_path, cambs_own[0], cl_columns=names)


@pytest.mark.parametrize("unit", [1, 1 / (2 * np.pi)])
def test_a_heading_with_no_two_pi_is_read_by_the_size_of_the_numbers(tmp_path, cmb, unit):
    path = write_text(tmp_path / "cl.txt", cmb, "l(l+1) C_l in uK^2\nl TT EE BB TE", True, unit)
    np.testing.assert_allclose(read_cl(path), cmb[0])


@pytest.mark.parametrize(
    ("header", "unit", "cause"),
    [
        ("L TT EE BB TE", 1 / (2 * np.pi), r"size of l\(l\+1\) C_l"),
        ("l(l+1) C_l / 4pi in uK^2\nL TT EE BB TE", 2, "4 pi"),
        ("L TT EE BB TE", 50, "does not state what it holds.*cl_quantity"),
        ("l(l+1) C_l in uK^2\nL TT EE BB TE", 50, "does not state what it holds"),
    ],
)
def test_what_the_numbers_do_not_confirm_is_not_assumed(tmp_path, cmb, header, unit, cause):
    with pytest.raises(StripelessError, match=cause):
        read_cl(write_text(tmp_path / "cl.txt", cmb, header, True, unit))


def test_polarised_dust_does_not_hide_the_cmb(tmp_path, cmb):
    cl, factor = cmb
    dusty = cl + np.outer([0, 20, 10, 0], (factor > 0.5) / np.maximum(factor, 0.5))
    path = write_text(tmp_path / "cl.txt", (dusty, factor), "L TT EE BB TE", True, 1)
    np.testing.assert_allclose(read_cl(path), dusty)


def test_columns_can_be_named_and_need_no_multipoles(tmp_path, cmb):
    np.savetxt(tmp_path / "cl.txt", np.vstack([cmb[0][::-1], np.ones((2, 301))]).T)
    columns = ["TE", "BB", "EE", "TT", "PP", "other"]
    np.testing.assert_allclose(read_cl(tmp_path / "cl.txt", columns, "C_l", "uK2"), cmb[0])


def test_a_fits_table_is_read_by_its_columns_names(tmp_path, cmb):
    columns = dict(
        zip(["ELL", "TT", "TE", "EE", "BB"], [np.arange(301), *cmb[0][[0, 3, 1, 2]]], strict=True)
    )
    Table(columns)[2:].write(tmp_path / "cl.fits")
    np.testing.assert_allclose(read_cl(tmp_path / "cl.fits"), cmb[0])
