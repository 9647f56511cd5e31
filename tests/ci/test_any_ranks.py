"""The maps do not depend on how ranks share the scans, or the horns of one."""

import sys

import numpy as np
import pytest
from workflow_runs import results, run

from stripeless.analysis.products import MonteCarlo


def stage(folder, ranks, *words):
    launcher = ["mpiexec", "-n", ranks, sys.executable, "-m", "stripeless"]
    run([*launcher, "stage", *words, "--ranks", ranks, "--out", "out.npz"], folder)
    return folder / "out.npz"


@pytest.mark.parametrize("ranks", [1, 3])
def test_any_number_of_ranks_gives_the_maps_of_two(finished_run, tmp_path, ranks):
    """There are two scans, so three ranks share the horns of one."""
    folder, job = results(finished_run), "noise_maps/case3/destripe+prewhiten"
    settings = "--settings", folder / f"work/settings/{job}.json", "--realisations", "0-3"
    found = MonteCarlo.read([stage(tmp_path, ranks, "analysis.maps.noise_maps", *settings)])
    expected = MonteCarlo.read([folder / f"work/{job}/0-3.npz"])
    assert "on 2 ranks" in (folder / f"logs/{job}/0-3.log").read_text()
    for name in "data/destripe", "data/prewhiten":
        assert np.abs(found[name] - expected[name]).max() < 1e-3 * expected[name].std()


@pytest.mark.parametrize("study", ["season", "subset"])
def test_one_rank_repeats_the_season_of_two(finished_run, tmp_path, study):
    work = results(finished_run) / "work"
    inputs = (
        "--settings",
        work / f"settings/season_timed/{study}.json",
        "--theory",
        work / "theory.npz",
    )
    alone = dict(np.load(stage(tmp_path, 1, "analysis.season.season", *inputs)))
    shared = dict(np.load(work / f"season/{study}.npz"))
    assert (alone["ranks"], shared["ranks"]) == (1, 2)
    np.testing.assert_allclose(shared["error_uK"], alone["error_uK"], atol=0.01 * alone["white_uK"])
