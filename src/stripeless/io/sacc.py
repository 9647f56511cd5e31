"""Writing bandpowers as a SACC file in the layout that BBPower reads, and a config for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sacc

from stripeless._runtime.files import whole_file

TRACER = "band1"
_BBPOWER_CONFIG = """\
# BBPower's fit of r to any one of the SACC files here. Run it in this folder.
global: {{compute_dell: false}}
BBCompSep:
  # Not h&l, which takes the logarithm of data plus noise: in a pure-B band that can be negative.
  likelihood_type: chi2
  pol_channels: [B]
  l_min: 2
  l_max: {lmax}
  sampler: emcee
  nwalkers: 16
  n_iters: 1000
  cmb_model:
    cmb_templates: [cmb_r0.txt, cmb_r1.txt]
    params:
      r_tensor: [r_tensor, tophat, [-100.0, 0.0, 100.0]]
      A_lens: [A_lens, fixed, [1.0]]
  fg_model: {{}}
"""


@dataclass(frozen=True)
class Bandpowers:
    """Bandpowers as C_l in uK², with the beam removed."""

    spectra: Sequence[str]  # such as "EE" and "TE"
    ell: np.ndarray  # the centre of each band
    values: np.ndarray  # [spectrum, band]
    windows: np.ndarray | None  # [spectrum, band, l] from l = 0
    covariance: np.ndarray | None  # of the flattened `values`


def write_sacc(
    path: Path, bandpowers: Bandpowers, frequency_ghz: float, metadata: Mapping[str, object]
) -> None:
    """Write the spectra of one map, whose passband is a single frequency."""
    file, windows = sacc.Sacc(), bandpowers.windows
    file.metadata.update(metadata)
    ell = np.arange(2 if windows is None else windows.shape[-1])
    file.add_tracer(
        "NuMap",
        TRACER,
        quantity="cmb_polarization",
        spin=2,
        nu=frequency_ghz + np.array([-1.0, 0.0, 1.0]),  # readers need the samples' spacing
        bandpass=np.array([0.0, 1.0, 0.0]),
        ell=ell,
        beam=np.ones(len(ell)),
        nu_unit="GHz",
        map_unit="uK_CMB",
    )
    for index, name in enumerate(bandpowers.spectra if bandpowers.ell.size else ()):
        window = None if windows is None else sacc.BandpowerWindow(ell, windows[index].T)
        kind, values = f"cl_{name.lower().replace('t', '0')}", bandpowers.values[index]
        file.add_ell_cl(kind, TRACER, TRACER, bandpowers.ell, values, window=window)
    if bandpowers.covariance is not None and bandpowers.ell.size:
        file.add_covariance(bandpowers.covariance)
    with whole_file(path) as partial:
        file.save_fits(str(partial))


def write_bbpower_config(folder: Path, scalar: np.ndarray, tensor: np.ndarray, lmax: int) -> None:
    """Write BBPower's config, and its templates: the C_l `scalar`, without and with `tensor`.

    Each has the rows TT, EE, BB and TE. BBPower needs them up to the windows' `lmax`.
    """
    ell = np.arange(2, lmax + 1)
    for name, cl in ("cmb_r0.txt", scalar), ("cmb_r1.txt", scalar + tensor):
        dl = np.pad(cl, ((0, 0), (0, lmax)))[:, ell] * ell * (ell + 1) / (2 * np.pi)
        with whole_file(folder / name) as partial:
            np.savetxt(partial, np.c_[ell, dl.T], "%.10g", header="L TT EE BB TE (D_l in uK^2)")
    with whole_file(folder / "bbpower.yml") as partial:
        partial.write_text(_BBPOWER_CONFIG.format(lmax=lmax), encoding="utf-8")
