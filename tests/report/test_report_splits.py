"""The null tests and cross-spectra of a simulated run."""

import numpy as np
import pytest
from made_up_data_run import HEADERS
from made_up_run import case, make_run, write_tables

from stripeless.report import listings, style
from stripeless.report.registry import FIGURES, active

PTES, TT_PTES = (0.9, 0.05, 0.55), (0.05, 0.2, 0.05)


def split_run(folder, bolometers):
    settings = {"instrument": {"bolometers": bolometers}}
    settings["systematics"] = {"nulls": {"cases": ["a"], "methods": ["destripe"]}}
    run, rows = make_run(folder, {"a": case(filters=[])}, **settings), []
    for band in run.table("bandpowers").to_dict("records"):
        band |= {"split": "scan", "observed": 0, "value": 2 * band["input"], "error": band["std"]}
        rows += ("cross_bandpowers", band), ("null_spectra", band)
    for number, (pte, tt_pte) in enumerate(zip(PTES, TT_PTES, strict=True)):
        test = band | {"realisation": number, "chi2": 7, "dof": 9, "simulations": 19, "pte": pte}
        rows.append(("null_tests", test | {"tt_pte": tt_pte if bolometers else None}))
    write_tables(folder, {name: HEADERS[name].split() for name, _ in rows}, rows)
    with style.styled():
        entries = active(FIGURES, run.config, "systematics")
        return run, {entry.name: entry.function()(run).figure.axes for entry in entries}


@pytest.mark.parametrize("bolometers", [False, True])
def test_splits_are_shown_with_temperature_where_there_is_an_i_map(tmp_path, bolometers):
    run, axes = split_run(tmp_path, bolometers)
    (row,) = listings.null_tests(run).rows
    assert row[4:] == ["0.9", "0.5", "1 of 3", *["0.05", "0.1", "2 of 3"] * bolometers]
    steps = [list(ax.lines[0].get_xdata()[1:-1]) for ax in axes["null_tests"][1:]]
    assert steps == [sorted(PTES), *[sorted(TT_PTES)] * bolometers]

    titles = [ax.get_title() for ax in axes["cross_spectra"]]
    assert titles == [f"{name}: a, destriping" for name in [*["TT"] * bolometers, "EE", "BB"]]
    band = run.table("bandpowers", spectrum="BB", ell_min=75).iloc[0]
    drawn = [points.get_ydata()[1] for points, _, _ in axes["cross_spectra"][-1].containers]
    expected = np.array([band["mean"], 2 * band["input"]]) * 99.5 * 100.5 / (2 * np.pi)
    np.testing.assert_allclose(drawn, expected)
