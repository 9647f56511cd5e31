"""Which cases show which effect. The registry asks too, so this imports nothing heavy."""

from collections.abc import Mapping
from typing import Any

from stripeless.mapmaking.filters import TEMPORAL

_CONTAMINANTS = ("ground", "atmosphere", "white_rho")
_NOISE = ("neq_uK_sqrt_s", "f_knee_hz", "alpha", "rho", "correlation_file")


def cases_with(config: Mapping[str, Any], effect: str) -> list[str]:
    """`effect` is a contaminant's key, or "filters" for the filters that work sweep by sweep."""
    cases = config["noise_cases"]
    if effect != "filters":
        return [name for name, case in cases.items() if case.get(effect)]
    filtered = [name for name, case in cases.items() if TEMPORAL.keys() & set(case["filters"])]
    return [name for name in filtered if _is_clean(cases[name])]


def clean_twin(config: Mapping[str, Any], name: str) -> str | None:
    """Another case with the same noise and no contaminant, if there is one."""
    cases = config["noise_cases"]
    alike = (n for n, case in cases.items() if all(case[k] == cases[name][k] for k in _NOISE))
    return None if _is_clean(cases[name]) else next((n for n in alike if _is_clean(cases[n])), None)


def _is_clean(case: Mapping[str, Any]) -> bool:
    return not any(case.get(key) for key in _CONTAMINANTS)
