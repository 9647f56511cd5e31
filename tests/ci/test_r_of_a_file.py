"""r for skies whose spectra come from a file that CAMB wrote."""

import camb
import numpy as np
import pytest
from notebook import Notebook, small_config

from stripeless import StripelessError
from stripeless.analysis.inference import r_tables
from stripeless.analysis.sky import spectra_for_r
from stripeless.config.selection import sky_lmax
from stripeless.spectra.likelihood import Model

CASE = {"neq_uK_sqrt_s": 0.1, "f_knee_hz": 0.01, "alpha": 1, "filters": []}


@pytest.fixture(scope="module")
def without_tensors():
    """L, and then the D_l of TT, EE, BB and TE."""
    found = camb.get_results(camb.set_params(H0=67.5, As=2.1e-9, lmax=400))
    dl = found.get_cmb_power_spectra(lmax=400, CMB_unit="muK")["total"]
    return np.c_[np.arange(401), dl][2:]


def configured(folder, rows, r):
    np.savetxt(folder / "camb.dat", rows, header="L TT EE BB TE")
    cosmology = {"cl_file": str(folder / "camb.dat"), "r": r}
    return small_config(folder, cosmology=cosmology, noise_cases={"deep": CASE}, realisations=30)


@pytest.mark.parametrize("dust", [0, 0.5])
def test_the_files_r_is_that_of_the_config(tmp_path, without_tensors, dust):
    rows = without_tensors + dust * np.outer((without_tensors[:, 0] / 80) ** -0.4, [0, 0, 2, 1, 0])
    config = configured(tmp_path, rows, 0)
    theory = spectra_for_r(config.cosmology, sky_lmax(config))
    (result,) = Notebook(config).results()
    model = Model.of(result.estimates, theory.tensor_bb, theory.r)
    np.testing.assert_allclose(model.lensing, result.estimates.input[1])
    (found,) = r_tables([result], theory)["r"].itertuples()
    assert abs(found.r) < 4 * found.mean_error < found.sigma_r * 2


def test_a_file_that_cannot_hold_the_configs_r_is_refused(tmp_path, without_tensors):
    with pytest.raises(StripelessError, match=r"set the config key cosmology\.r"):
        spectra_for_r(configured(tmp_path, without_tensors, 0.1).cosmology, 191)
