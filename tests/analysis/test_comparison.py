"""The stages together, on a very small experiment."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from notebook import Notebook, small_config

from stripeless.analysis.products import MonteCarlo, save_arrays

CASE = {"neq_uK_sqrt_s": 2, "f_knee_hz": 0.1, "alpha": 1, "rho": 0.2, "baseline_s": 4}
WHITE = {"neq_uK_sqrt_s": 4, "f_knee_hz": 0, "alpha": 1, "filters": []}


def test_the_bandpowers_are_unbiased(tmp_path):
    """The noise bias is about as large as BB, and the filter halves a band's signal."""
    tables = Notebook(small_config(tmp_path, realisations=32, noise_cases={"a": CASE})).tables()
    found = tables["bandpowers"]
    assert np.abs((found["mean"] - found["input"]) / found["mean_error"]).max() < 3.5
    assert np.median(found["mean_error"] / found["input"]) < 0.2  # the test can see a bias
    assert tables["transfer"]["ee"].min() < 0.5


@pytest.mark.parametrize("rate_hz", [2, 8])
def test_white_noise_leaves_the_white_level_at_any_sample_rate(tmp_path, rate_hz):
    scan = {"sample_rate_hz": rate_hz}
    case = WHITE | {"filters": ["prewhiten"]}  # with no knee it removes only each TOD's mean
    config = small_config(tmp_path, realisations=4, noise_cases={"a": case}, scan=scan)
    noise = Notebook(config).maps("noise", "a", "prewhiten")
    variance = np.linalg.inv(noise.shared["weight"]).diagonal(0, 1, 2)
    seconds = 2 * 1500 * 7  # scans, their length, and the horns that each measure Q
    assert np.sum(1 / variance[:, 0]) == pytest.approx(seconds, rel=1e-4)
    chi_squared = noise["noise_only/prewhiten"] ** 2 / variance
    assert chi_squared.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / chi_squared.size))


def test_one_case_with_no_knee_and_no_filter_has_whole_tables(tmp_path):
    tables = Notebook(small_config(tmp_path, noise_cases={"a": WHITE})).tables()
    assert np.isfinite(tables["bandpowers"]["mean"]).all()
    assert list(tables["noise_cases"]["baseline_s"]) == [1500]
    for name in ("leakage", "transfer", "filters", "error_increase"):
        assert tables[name].empty and list(tables[name])[:2] == ["case", "method"]


@given(cuts=st.sets(st.integers(1, 11), max_size=4), ends=st.sets(st.integers(0, 12), min_size=2))
@settings(max_examples=20)
def test_any_realisations_can_be_taken_from_any_chunks(tmp_path_factory, cuts, ends):
    folder, rows, paths = tmp_path_factory.mktemp("chunks"), np.arange(24.0).reshape(12, 2), []
    for start, stop in pairwise([0, *sorted(cuts), 12]):
        paths.append(folder / f"{start}-{stop}.npz")
        save_arrays(paths[-1], MonteCarlo(range(start, stop), {"a/b": rows[start:stop]}, of=start))
    whole, wanted = MonteCarlo.read(paths), range(min(ends), max(ends))
    np.testing.assert_array_equal(whole.take("a/b", wanted), rows[wanted])
    assert (whole.names, whole.shared["of"]) == (["a/b"], 0)
    with pytest.raises(ValueError, match="not all"):
        whole.take("a/b", range(5, 13))
