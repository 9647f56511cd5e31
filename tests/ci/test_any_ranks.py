"""The maps do not depend on how ranks share the scans, or the horns of one."""

import numpy as np
import pytest
from workflow_runs import rerun_job

from stripeless.analysis.products import MonteCarlo


@pytest.mark.parametrize("ranks", [1, 3])
def test_any_number_of_ranks_gives_the_maps_of_two(run_copy, ranks):
    """There are two scans, so three ranks share the horns of one."""
    (log,) = run_copy.glob("results/tiny/logs/noise_maps/case3/*/*")
    assert "on 2 ranks" in log.read_text()
    expected, found = (MonteCarlo.read([f]) for f in rerun_job(run_copy, ranks, "noise_maps/case3"))
    for name in "data/destripe", "data/prewhiten":
        assert np.abs(found[name] - expected[name]).max() < 1e-3 * expected[name].std()


@pytest.mark.parametrize("study", ["season", "subset"])
def test_one_rank_repeats_the_season_of_two(run_copy, study):
    shared, alone = (dict(np.load(file)) for file in rerun_job(run_copy, 1, f"season/{study}."))
    assert (alone["ranks"], shared["ranks"]) == (1, 2)
    np.testing.assert_allclose(shared["error_uK"], alone["error_uK"], atol=0.01 * alone["white_uK"])
