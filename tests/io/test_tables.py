"""Reading users' tables and matrices, and writing and reading our own CSV tables."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from stripeless._runtime.errors import StripelessError
from stripeless.io.noise_table import NoiseTable
from stripeless.io.tables import read_csv, write_csv
from stripeless.io.user_tables import read_correlation, read_focal_plane, read_matrix

PLANES = {
    "clean": "name,x_deg,y_deg\nA,0,0.5\nB,-1.125,2\n",
    "semicolons": "name;x_deg;y_deg\r\nA;0;0,5\r\nB;-1,125;2\r\n",
    "tabs": "name\tx_deg\ty_deg\nA\t0\t0,5\nB\t-1,125\t2",
    "quoted commas": 'name,x_deg,y_deg\n"A","0","0,5"\nB,"-1,125",2\n',
    "title": "Focal plane, March; v2,,\n\nname,x_deg,y_deg,\n,,\nA,0,0.5,\n\nB,-1.125,2,\n,,\n",
    "headings": "Y (deg), Note, X [deg], NAME\n0.5, good, 0, A\n2, , \u22121.125, B\n",
    "aligned": "# name  x_deg   y_deg\n  A   0      0.5\n# C 1 1\n  B  -1.125  2  \n",
    "excel hint": "sep=;\nname;x_deg;y_deg\nA;0;0,5\nB;-1,125;2\n",
}
MATRICES = {
    "clean": "1,0.25\n0.25,1\n",
    "semicolons": "1;0,25\r\n0,25;1\r\n\r\n",
    "spaces": "# from numpy\n1.0e+00 2.5e-01\n2.5e-01 1.0e+00\n",
    "spaces and commas": "1  0,25\n0,25  1\n",
    "padded": "1, 0.25\n0.25, 1\n",
    "named": "Correlation of 2 detectors\n,a,b\na,1,0.25\nb,0.25,1\n",
    "named columns": "a,b\n1,0.25\n0.25,1\n",
    "pandas": ",0,1\n0,1.0,0.25\n1,0.25,1.0\n",
    "pandas without index": "0,1\n1.0,0.25\n0.25,1.0\n",
}


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "table.csv"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("way", PLANES)
def test_a_focal_plane_as_people_save_it(tmp_path, way, encoding):
    table = read_focal_plane(saved(tmp_path, PLANES[way], encoding))
    assert {name: list(column) for name, column in table.items()} == {
        "name": ["A", "B"],
        "x_deg": [0, -1.125],
        "y_deg": [0.5, 2],
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x_deg,y_rad\n0,1\n", "no column headed y_deg"),
        ("x_deg,y_deg\n", "no rows"),
        ("name,x_deg,y_deg\nA,0,1\nTotal,0,1\n", "line 3: it is a total"),
        ("x_deg,y_deg\n0,1\n#REF!,2\n", "line 3, column x_deg"),
        ("x_deg,y_deg\n0,1\n0,5,1,5\n", "line 3: .*decimal commas"),
        ("x_deg,y_deg\n0,n/a\n", "line 2, column y_deg: 'n/a' is not a number"),
        ("x_deg,y_deg\n1\n", "column y_deg: the cell is empty"),
        ("x_deg,y_deg,X_DEG\n0,1,2\n", "more than one column headed x_deg"),
        ("x_deg,y_deg,psi\n0,1,2\n", "psi.*psi_deg"),
    ],
)
def test_a_faulty_focal_plane_names_its_fault(tmp_path, text, cause):
    with pytest.raises(StripelessError, match=f"table.csv.*{cause}"):
        read_focal_plane(saved(tmp_path, text))


def test_a_noise_table_may_list_each_detectors_horn(tmp_path):
    """A column `horn` is not `horn_power` in another unit, as `psi` may be `psi_deg`."""
    path = saved(tmp_path, "detector,horn,sigma_uK,f_knee_hz,alpha\na,0,3,0.1,1\n")
    assert NoiseTable(path).model(["a"], 10, "scan").sigma.tolist() == [3]


def test_a_name_that_starts_with_a_hash_is_not_a_comment(tmp_path):
    table = read_focal_plane(saved(tmp_path, "name,x_deg,y_deg\n#1,0,0\n# old,5,5\n#2,1,1\n"))
    assert list(table["name"]) == ["#1", "#2"]


@pytest.mark.parametrize("way", MATRICES)
def test_a_matrix_as_people_save_it(tmp_path, way):
    assert read_matrix(saved(tmp_path, MATRICES[way])).tolist() == [[1, 0.25], [0.25, 1]]


@pytest.mark.parametrize(
    "text",
    [
        ",c,a,b\nc,1,.2,.3\na,.2,1,.1\nb,.3,.1,1\n",
        "c,a,b\n1,.2,.3\n.2,1,.1\n.3,.1,1\n",
        ",c,a,b\na,.2,1,.1\nb,.3,.1,1\nc,1,.2,.3\n",
        ",x,y,z\nx,1,.1,.2\ny,.1,1,.3\nz,.2,.3,1\n",
    ],
)
def test_the_detectors_own_names_set_the_order_of_a_matrix(tmp_path, text):
    found = read_correlation(saved(tmp_path, text), ["a", "b", "c"]).matrix()
    np.testing.assert_allclose(found, [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], atol=1e-6)


def test_a_correlation_from_numpy(tmp_path):
    matrix = np.array([[1, 0.25], [0.25, 1]], dtype=">f4")
    np.save(tmp_path / "rho.npy", matrix)
    np.testing.assert_allclose(read_correlation(tmp_path / "rho.npy", ["a", "b"]).matrix(), matrix)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,0.2,0.3\n0.2,1,0.1\n", "must be square"),
        ("1,0,0\n0,1,0\n0,0,1\n", "3 rows, but there are 2 detectors"),
        ("1,0.2\n0.3,1\n", "not symmetric"),
        ("1,2\n2,1\n", "not positive definite"),
        ("1,0.2\nx,1\n", "line 2, column 1"),
        ("", "no rows of numbers"),
    ],
)
def test_a_faulty_correlation_names_its_fault(tmp_path, text, cause):
    with pytest.raises(StripelessError, match=f"table.csv.*{cause}"):
        read_correlation(saved(tmp_path, text), ["a", "b"])


def test_written_tables_keep_text_and_every_digit(tmp_path):
    row = {"case": 'a,"b"', "mean": np.float64(1 / 3), "n": np.int64(2), "error": np.nan}
    write_csv(tmp_path / "t.csv", [row])
    assert (tmp_path / "t.csv").read_text() == f'case,mean,n,error\n"a,""b""",{1 / 3!r},2,\n'
    assert read_csv(tmp_path / "t.csv").equals(pd.DataFrame([row]))


@pytest.mark.parametrize(
    "table",
    [
        [{"case": "1", "n": 2, "x": 1.0}, {"case": "NA", "x": np.nan}],
        {"case": np.array(["1", "NA"]), "n": [2, None], "x": np.array([1, np.nan])},
        pd.DataFrame({"case": ["1", "NA"], "n": pd.array([2, None]), "x": [1, np.nan]}),
    ],
)
def test_names_stay_text_and_whole_numbers_whole_beside_empty_cells(tmp_path, table):
    write_csv(tmp_path / "t.csv", table)
    assert (tmp_path / "t.csv").read_text() == "case,n,x\n1,2,1.0\nNA,,\n"
    assert list(read_csv(tmp_path / "t.csv")["case"]) == ["1", "NA"]


def test_an_empty_table_keeps_its_header(tmp_path):
    write_csv(tmp_path / "t.csv", {"a": [], "b": []})
    assert (tmp_path / "t.csv").read_text() == "a,b\n"
    assert list(read_csv(tmp_path / "t.csv").columns) == ["a", "b"]
    write_csv(tmp_path / "t.csv", [])
    assert read_csv(tmp_path / "t.csv").empty


def test_a_damaged_table_is_refused_by_name(tmp_path):
    with pytest.raises(StripelessError, match=r"table\.csv is not a CSV table"):
        read_csv(saved(tmp_path, "a,b\n1,2\n1,2,3\n"))


def test_mapping_and_the_registry_start_without_pandas():
    modules = "api.mapping", "cli.map", "report.preview", "report.registry"
    imports = ", ".join(f"stripeless.{name}" for name in modules)
    code = f"import sys, {imports}; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
