"""Destriped and filtered CMB polarisation maps, and their B-mode spectra.

The method is that of Sutton et al. 2010. Describe your time-ordered data (TOD) with ``Scan``, or
open a file with ``open_scan``. Then ``make_map`` returns a ``SkyMap``, and ``bandpowers`` gives its
spectra. ``help()`` on any of these names shows its arguments and an example.

============  ========================================================================
Topic         Names
============  ========================================================================
Scans         ``Scan``, ``open_scan``, ``write_scan``, ``simulate_like``
Maps          ``make_map``, ``SkyMap``, ``write_map``, ``read_map``, ``coadd``
Noise         ``fit_noise``, ``pixel_covariance``, ``write_quality_report``
Spectra       ``bandpowers``, ``null_test``
The workflow  ``snakefile``
Errors        ``StripelessError``
============  ========================================================================

These names are stable, and the submodules are private. Results are in uK_CMB and in HEALPix's COSMO
polarisation convention. Progress and warnings go to the logger ``"stripeless"``.

Examples
--------
A bolometer sees one pixel at four polarisation angles, which is enough to solve for I, Q and U:

>>> import numpy as np
>>> import stripeless
>>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)
>>> scan = stripeless.Scan([12, 13, 8, 7], here, here, psi, sample_rate_hz=1, sigma=2)
>>> stripeless.make_map(scan, nside=2, method="bin").values.round(3)
array([[10.,  2.,  3.]])
"""

import importlib
from typing import Any

# Names are imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "Scan": "io.scan",
    "SkyMap": "data.skymap",
    "StripelessError": "_runtime.errors",
    "bandpowers": "api.spectra",
    "coadd": "api.maps",
    "fit_noise": "api.noise",
    "make_map": "api.mapping",
    "null_test": "spectra.significance",
    "open_scan": "io.open",
    "pixel_covariance": "api.mapping",
    "read_map": "io.maps",
    "simulate_like": "api.simulation",
    "snakefile": "config.load",
    "write_map": "api.maps",
    "write_quality_report": "report.quality",
    "write_scan": "io.scan_file",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
