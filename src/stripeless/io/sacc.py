"""Writing bandpowers as a SACC file, in the layout that BBPower reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sacc

from stripeless._runtime.files import whole_file

TRACER = "band1"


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
