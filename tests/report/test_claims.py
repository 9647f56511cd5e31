"""Each claim's verdict follows the numbers, on runs that are made up to be one way or the other."""

import numpy as np
import pytest
from made_up_run import SIX_CASES, case, make_run

from stripeless.analysis.spectra import Result
from stripeless.config import load_config
from stripeless.io.tables import write_csv
from stripeless.report.claims import paper_claims
from stripeless.report.evidence import Value, together, verdict
from stripeless.report.run import Run
from stripeless.spectra.debias import Skies, estimate

CASES = SIX_CASES | {
    "case3": case(),
    "case6": SIX_CASES["case6"] | {"filters": ["prewhiten", "overwhiten", "notch"]},
}
COUNT, BANDS = 300, 22
HARSHNESS = {"case1": 3, "case2": 3, "case3": 3, "case4": 4, "case5": 2, "case6": 1}


class Transparent:
    def decouple(self, pseudo):
        return pseudo

    def expected(self, ee, bb):
        return np.array(np.broadcast_arrays(ee, bb, 0.0))

    def windows(self, spectra):
        return np.broadcast_to(np.eye(BANDS), (spectra, BANDS, BANDS))


def result(name, method, as_claimed):
    """A result with unit spectra, for which the paper's claims are all true or all false."""
    rng, harsh = np.random.default_rng(0), HARSHNESS[name] + (method == "overwhiten")
    filtered, sign = method != "destripe", 1 if as_claimed else -1
    transfer = 1 - filtered * (0.1 * harsh if as_claimed else 0.6 - 0.1 * harsh)
    spurious = filtered * (0.5 + 0.1 * harsh) if as_claimed else filtered * 0.01 * (6 - harsh)
    spurious *= 5 if method == "notch" else 1
    widening = np.array([1.2, 1.5 + 0.2 * harsh, 1])[:, None] ** (sign * filtered)
    noise = 0.5 * transfer * widening * rng.normal(size=(2, COUNT, 3, BANDS))
    only_e, only_b = np.ones((2, COUNT, 3, BANDS)) * np.eye(3)[:2, None, :, None]
    seen = Skies(transfer * only_e + spurious * only_b, transfer * only_b)
    data = (1 if as_claimed else 1.3) * (seen.e_only + seen.b_only) + noise[0]
    ones = np.ones(BANDS), np.ones(BANDS)
    estimates = estimate(Transparent(), ones, data, noise[1], Skies(only_e, only_b), seen)
    level = 1 + sign * 0.1 * (
        filtered * (-1 if name in ("case1", "case2") else 1) - (name == "case4")
    )
    residual = level * rng.uniform(0.9, 1.1, (COUNT, 2))
    return Result(name, method, not filtered, estimates, residual, 0 * residual, 1.0, {})


def write_studies(folder, good):
    sizes = np.array([1, 2, 4, 8, 16])
    sets = {"study": "subset", "scans_per_set": sizes, "sets": 16 // sizes}
    excess = [0.3, 0.05, 3, 0.5] if good else [16, 15, 43, 40]
    tables = {
        "leakage_check": {"spurious": [1e-6 if good else 0.1], "input": [1]},
        "tod_power_check": [
            {"result": "pass" if good else "fail", "f_hz": 1, "departure": 0.1}
            | {"error": 0.01, "allowed": 0.1}
        ],
        "prior_gain": [
            {"rho": 0.2, "alpha": 1, "measure": "pixel_rms", "error_percent": 0.3}
            | {"gain_percent": 2 if good else 20}
        ],
        "season_timings": sets | {"solve_s": np.array([1, 1.02, 0.99, 1, 1]) * sizes ** (not good)},
        "season_iterations": sets | {"iterations_mean": 20.0 * sizes ** (-0.2 if good else 0.2)},
        "season_residuals": {
            "study": ["subset", "subset", "single_horn", "single_horn"],
            "scans_per_set": [1, 2, 1, 2],
            "excess_percent": excess,
            "excess_error_percent": 0.02,
        },
    }
    for name, table in tables.items():
        write_csv(folder / "tables" / f"{name}.csv", table)


def claims(folder, as_claimed, cases=CASES, with_studies=True, realisations=COUNT):
    run = make_run(folder, cases, realisations=realisations)
    write_studies(folder, as_claimed)
    if with_studies:
        whole = load_config(overrides={"realisations": realisations}).model_copy(
            update={"noise_cases": run.config["noise_cases"]}
        )
        (folder / "config.json").write_text(whole.model_dump_json(warnings=False))
    pairs = [(name, m) for name, noise in cases.items() for m in ("destripe", *noise["filters"])]
    return paper_claims(Run(folder), [result(*pair, as_claimed) for pair in pairs])


@pytest.mark.parametrize(("as_claimed", "expected"), [(True, "holds"), (False, "fails")])
def test_every_claim_can_hold_and_can_fail(tmp_path, as_claimed, expected):
    table = claims(tmp_path, as_claimed)
    assert list(table) == ["claim", "where", "verdict", "evidence"]
    assert list(table["verdict"]) == [expected] * 13, "\n".join(table["evidence"])
    assert table["evidence"].str.contains("±").all()


def test_the_evidence_is_the_number_worked_by_hand(tmp_path):
    evidence = claims(tmp_path, True)["evidence"]
    assert f"{100 * (0.9**0.5 - 1):.2f}" in evidence[1]  # mean squares of 0.9 and 1
    assert "20.0" in evidence[6] and "110.0" in evidence[7]  # the widening of case 3's errors


def test_what_a_run_lacks_is_undecided_and_says_why(tmp_path):
    table = claims(tmp_path, True, {"case3": CASES["case3"]}, with_studies=False)
    assert list(table.index[table["verdict"] != "undecided"]) == [5]  # any run can be unbiased
    assert "the run has no case 4" in table["evidence"][1]
    assert "leaves out `season`" in table["evidence"][12]


def test_a_handful_of_realisations_decides_nothing_about_the_spectra(tmp_path):
    table = claims(tmp_path, True, realisations=3)
    assert set(table["verdict"][:9]) == {"undecided"}
    assert table["evidence"][:9].str.contains("too few").all()


@pytest.mark.parametrize(
    ("value", "expected"),
    [(2.1, "holds"), (1.9, "undecided"), (-1.9, "undecided"), (-2.1, "fails"), (12.1, "fails")],
)
def test_a_verdict_takes_twice_the_error(value, expected):
    assert verdict(Value(value, 1), 0, 10) == expected
    assert verdict(Value(value, np.nan), 0, 10) == "undecided"
    assert together(["holds", expected]) == expected
