"""Destriped and filtered CMB polarisation maps, and their B-mode spectra."""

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
