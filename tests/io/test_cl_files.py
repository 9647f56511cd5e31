import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from stripeless._runtime.errors import StripelessError
from stripeless.io.cl import read_cl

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
        CAMB.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        ("Best fit, EE and BB\n" + CAMB.lower()).encode("utf-16"),
        joined(",").encode(),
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
        (CAMB[:-15], "line 3 has 4 numbers"),
        (CAMB.replace("     3 ", "     5 "), "every multipole"),
        (CAMB.replace(" 0.30000E-01", "-0.30000E-01"), "not negative"),
        ("2 600\n3 1200\n", "columns"),
        ("2 1e-10 1e-15 0 0\n3 1e-10 1e-15 0 0\n", r"uK\^2"),
    ],
)
def test_bad_spectra_are_refused(tmp_path, content, cause):
    (tmp_path / "cl.dat").write_text(content)
    with pytest.raises(StripelessError, match=cause):
        read_cl(tmp_path / "cl.dat")
