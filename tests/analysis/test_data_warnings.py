"""The warnings about observed bandpowers that the fiducial sky does not describe."""

import re

import numpy as np
import pandas as pd
import pytest

from stripeless.analysis.tables import warn_if_unlike_fiducial


@pytest.mark.parametrize(
    ("spectrum", "fiducial", "values", "expected"),
    [
        ("EE", [10, 10, 10], [11, 8, 12], None),
        ("EE", [10, 10, 10], [20, 20, 20], "EE by destripe is 2.00 times the fiducial"),
        ("TT", [10, 10, 10], [5, np.nan, 5], "TT by destripe is 0.50 times the fiducial"),
        ("BB", [1, 0, 0], [9, 9, 9], None),
    ],
)
def test_a_spectrum_unlike_the_fiducial_gets_one_warning(
    caplog, spectrum, fiducial, values, expected
):
    bands = {"ell_min": [40, 100, 160], "value": values, "error": 1.0, "input": fiducial}
    warn_if_unlike_fiducial(pd.DataFrame({"method": "destripe", "spectrum": spectrum} | bands))
    assert len(caplog.messages) == (expected is not None)
    assert all(re.search(expected, message) for message in caplog.messages)
