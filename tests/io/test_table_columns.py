"""No column, label or cell of a table is ignored or misread, and no name becomes a formula."""

import csv

import numpy as np
import pandas as pd
import pytest

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.experiment import Experiment
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.io.noise_table import NoiseTable, write_table
from stripeless.io.tables import read_csv, write_csv

NOISE = {"detector": ["a", "b"], "sigma_uK": [3, 4], "f_knee_hz": [0.1, 0.1], "alpha": [1, 1]}
NAMES = ["h00_Q1", "h00_U1", "h01_Q1", "h01_U1"]
RHO = np.array([[1, 0.1, 0.2, 0.3], [0.1, 1, 0.4, 0], [0.2, 0.4, 1, 0.5], [0.3, 0, 0.5, 1]])
FORMULAS = ["=1+1", "+1", "-1", "-a", "@SUM(A1)", "\t=1", "\r=1", "'=1", "'a", "#a", "#0", '=",']


def plane(tmp_path, text):
    (tmp_path / "horns.csv").write_text(text)
    return Experiment(ScanStrategy(), Instrument(focal_plane_file=tmp_path / "horns.csv"), 16).plane


@pytest.mark.parametrize("name", ["angle_deg", "pol_angle", "PA", "gamma", "pis_deg", "wafer_rot"])
def test_a_column_that_may_be_the_angle_is_refused(tmp_path, name):
    with pytest.raises(StripelessError, match=f"column {name}, .* no column psi_deg"):
        plane(tmp_path, f"x_deg,y_deg,{name}\n0,0,0\n1,0,45\n")
    beside = plane(tmp_path, f"x_deg,y_deg,{name},psi_deg\n0,0,0,10\n1,0,45,20\n")
    assert np.degrees(beside.angle) == pytest.approx([10, 20])


def test_harmless_columns_pass(tmp_path):
    text = ",x_deg,y_deg,notes,maker,wafer,Serial No.\n0,0,0,a; b,NIST,3,17\n1,2,0,,NIST,3,4\n"
    assert np.degrees(plane(tmp_path, text).x) == pytest.approx([0, 2])
    extra = {"channel": [7, 3], "sigma_err": [0.1, 0.2], "model": ["x", "y"]}
    assert NoiseTable(NOISE | extra).model(["b"], 10, "scan").sigma.tolist() == [4]


@pytest.mark.parametrize("from_file", [True, False])
@pytest.mark.parametrize(
    ("name", "cell", "meant"),
    [
        ("rate_hz", 36, "sample_rate_hz"),
        ("sample_rate", "36 Hz", "sample_rate_hz"),
        ("fs", 36, "sample_rate_hz"),
        ("file", "one.h5", "scan"),
        ("rho", 0.2, "mode1"),
        ("mode0", 0.2, "mode1"),
    ],
)
def test_a_near_miss_in_a_noise_table_is_refused(tmp_path, name, cell, meant, from_file):
    table = pd.DataFrame(NOISE | {name: cell})
    table.to_csv(tmp_path / "noise.csv", index=False)
    with pytest.raises(StripelessError, match=f"column {name}, .* no column {meant}"):
        NoiseTable(tmp_path / "noise.csv" if from_file else table)


@pytest.mark.parametrize(
    ("rows", "sigma"),
    [
        ('a,"1,250",0.1,1', None),
        ('a,"1,250",0,1', None),
        ("a;1,250;0.1;1", None),
        ("a;1.250;0,1;1", None),
        ("a;1,250;0;1", 1.25),
        ('a,"1,250","0,1",1', 1.25),
        ("a,1.250,0.1,1", 1.25),
    ],
)
def test_the_other_cells_decide_what_a_comma_means(tmp_path, rows, sigma):
    path = tmp_path / "noise.csv"
    path.write_text(f"{rows[1].join(NOISE)}\n{rows}\n")
    if sigma:
        assert NoiseTable(path).model(["a"], 10, "scan").sigma.tolist() == [sigma]
    else:
        with pytest.raises(StripelessError, match=r"line 2, column sigma_uK: '1.250' is ambiguous"):
            NoiseTable(path)


def test_a_hash_starts_a_name_or_a_comment(tmp_path):
    text = "name,x_deg,y_deg\n#0,0,0\n#old,5,5\n#01b,1,0\n'#c,2,0\n"
    assert plane(tmp_path, text).names == ("#0", "#01b", "#c")
    assert len(plane(tmp_path, "x_deg,y_deg\n0,0\n#0.5,1\n#1,1\n")) == 1
    with pytest.raises(StripelessError, match="line 3: #2 may be a name or a comment"):
        plane(tmp_path, "name,x_deg,y_deg\n1,0,0\n#2,1,0\n")


def test_a_lone_quotation_mark_hides_no_rows(tmp_path):
    assert len(plane(tmp_path, 'x_deg,y_deg\n0,0\n# a,"b\n1,0\n')) == 2
    with pytest.raises(StripelessError, match="line 2: a quotation mark is not closed"):
        plane(tmp_path, 'x_deg,y_deg,note\n0,0,"old\n1,0,new\n')


def correlation(tmp_path, labels, order, form):
    path, matrix = tmp_path / "rho.txt", RHO[np.ix_(order, order)]
    labels = [labels[place] for place in order]
    if form == "comment":
        np.savetxt(path, matrix, header=", ".join(labels))
    else:
        frame = pd.DataFrame(matrix, labels, labels)
        frame.to_csv(path, index=form != "top", header=form != "side")
    case = NoiseCase(neq_uK_sqrt_s=1, f_knee_hz=0.1, alpha=1, correlation_file=path)
    experiment = Experiment(ScanStrategy(), Instrument(horns=2), 16)
    return experiment.noise_model(case).correlation.matrix()


@pytest.mark.parametrize("form", ["both", "top", "side", "comment"])
def test_the_labels_of_a_matrix_are_obeyed_or_refused(tmp_path, form):
    respelt = ["H00_Q1", "h0-U1", *NAMES[2:]]
    np.testing.assert_allclose(correlation(tmp_path, respelt, [2, 0, 3, 1], form), RHO, atol=1e-5)
    with pytest.raises(StripelessError, match="no label h01_U1, but has h01_V1"):
        correlation(tmp_path, [*NAMES[:3], "h01_V1"], [2, 0, 3, 1], form)


@pytest.mark.parametrize("form", ["both", "top", "side"])
def test_other_labels_must_be_in_sequence(tmp_path, form):
    labels = ["det8", "det9", "det10", "det11"]
    np.testing.assert_allclose(correlation(tmp_path, labels, range(4), form), RHO, atol=1e-5)
    with pytest.raises(StripelessError, match="no label h00_Q1, but has det10"):
        correlation(tmp_path, labels, [2, 0, 3, 1], form)


def test_no_name_is_a_formula_and_each_is_read_back(tmp_path):
    path, sigma = tmp_path / "noise.csv", np.arange(1.0, len(FORMULAS) + 1)
    write_table(path, {"detector": FORMULAS, "sigma_uK": sigma, "f_knee_hz": 0, "alpha": 1})
    with open(path, newline="") as file:
        firsts = [row[0] for row in csv.reader(file)]
    assert len(firsts) == len(FORMULAS) + 1
    assert not [cell for cell in firsts if cell[0] in "=+-@\t\r"]
    assert NoiseTable(path).model(FORMULAS, 10, "scan").sigma.tolist() == sigma.tolist()
    assert read_csv(path)["detector"].tolist() == FORMULAS


def test_numbers_stay_numbers_beside_escaped_text(tmp_path):
    write_csv(tmp_path / "t.csv", {"=x": [-1.5, -2], "value": ["-3e-2", "-a"]})
    assert (tmp_path / "t.csv").read_text() == "'=x,value\n-1.5,-3e-2\n-2,'-a\n"
    assert read_csv(tmp_path / "t.csv").to_dict("list") == {
        "=x": [-1.5, -2],
        "value": ["-3e-2", "-a"],
    }
