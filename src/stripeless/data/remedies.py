"""The settings of the remedies, which remove faults from the TOD, and of the filters."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from stripeless._runtime.errors import StripelessError

MOST_HARMONICS = 32
MOST_LINES = 64
MOST_ORDER = 30
USUAL_HARMONICS = 8
USUAL_DRIFT_S = 60.0
FEWEST_TURNS = 20  # HWP turns that a scan needs for the HWPSS to be told from a drift
SHORTEST_PIECE = 16  # fewest samples in a piece of the spline that follows a drifting amplitude
# A line at the edge of its band beats against the band's centre. The spline follows this many
# cycles of that beat in each piece, with an error of 0.4%.
_CYCLES_A_PIECE = 0.2

Band = tuple[float, float]  # the lowest and highest frequency of a line, Hz


def _require(name: str, value: Any, lowest: float, highest: float, whole: bool = False) -> None:
    if not isinstance(value, Integral if whole else Real) or not lowest <= float(value) <= highest:
        kind = "a whole number" if whole else "a number"
        raise StripelessError(
            f"{name} must be {kind} from {lowest:g} to {highest:g}, not {value!r}"
        )


@dataclass(frozen=True)
class FilterShape:
    """The settings of the polynomial, azimuth and notch filters."""

    polynomial_order: int = 3
    azimuth_bin_deg: float = 0.5
    notch_width_hz: float = 0.02

    def __post_init__(self) -> None:
        _require("polynomial_order", self.polynomial_order, 0, MOST_ORDER, whole=True)
        _require("azimuth_bin_deg", self.azimuth_bin_deg, 0.001, 360)
        _require("notch_width_hz", self.notch_width_hz, 1e-6, 1000)
        vars(self).update({k: (int if "order" in k else float)(v) for k, v in vars(self).items()})


DEFAULT_SHAPE = FilterShape()


@dataclass(frozen=True)
class Remedies:
    """The remedies to apply to the TOD. Each field is a keyword of `make_map`, described there."""

    hwpss: int = 0
    hwpss_drift_s: float = USUAL_DRIFT_S
    lines: tuple[Band, ...] = ()
    glitches: bool = False
    jumps: bool = False
    time_constant_s: float | Mapping[str, float] = 0.0  # one value, or one for each detector
    mask_sources: bool = False

    def __post_init__(self) -> None:
        _require("hwpss", self.hwpss, 0, MOST_HARMONICS, whole=True)
        _require("hwpss_drift_s", self.hwpss_drift_s, 1, 1e9)
        taus = self.time_constant_s
        for name, tau in taus.items() if isinstance(taus, Mapping) else [("", taus)]:
            _require("time_constant_s" + f" of detector {name!r}" * bool(name), tau, 0, 100)
        # Convert to built-in types, since these values go into the map's header as JSON.
        taus = (
            {str(k): float(v) for k, v in taus.items()}
            if isinstance(taus, Mapping)
            else float(taus)
        )
        vars(self).update(
            hwpss=int(self.hwpss), hwpss_drift_s=float(self.hwpss_drift_s), time_constant_s=taus
        )
        if len(self.lines) > MOST_LINES:
            raise StripelessError(
                f"at most {MOST_LINES} lines can be removed, not {len(self.lines)}"
            )


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    """The items of `after` whose values differ from those in `before`."""
    return {key: value for key, value in after.items() if before[key] != value}


def parse_lines(lines: str | float | Iterable[Any]) -> tuple[tuple[Band, ...], bool]:
    """Parse frequencies, `LOW..HIGH` bands and (low, high) pairs, in Hz.

    Returns the merged bands, and whether "auto" was among the items.
    """
    items: list[Any] = []
    for item in lines if isinstance(lines, Iterable) and not isinstance(lines, str) else [lines]:
        items += re.findall(r"[^,;\s]+", item.lower()) if isinstance(item, str) else [item]
    given = [item for item in items if not (isinstance(item, str) and item == "auto")]
    return merged(map(_band, given)), len(given) < len(items)


def _band(item: Any) -> Band:
    ends = item.split("..") if isinstance(item, str) else item
    try:
        numbers = [float(end) for end in (ends if isinstance(ends, Iterable) else [ends])]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in (1, 2) or not 0 < numbers[0] <= numbers[-1] < math.inf:
        raise StripelessError(
            f"a line must be a frequency in Hz, a band such as 1.38..1.42, or auto, not {item!r}"
        )
    return numbers[0], numbers[-1]


def merged(bands: Iterable[Band], closer_than_hz: float = 0.0) -> tuple[Band, ...]:
    """The bands in order, joining any that overlap or lie within `closer_than_hz` of each other."""
    joined: list[Band] = []
    for low, high in sorted(bands):
        if joined and low <= joined[-1][1] + closer_than_hz:
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    return tuple(joined)


def notch_hz(band: Band) -> float:
    """The width in Hz of the frequencies that are lost when a line is removed.

    The notch of a low-frequency line is narrower, so that it stays clear of f = 0.
    """
    low, high = band
    return max((high - low) / (2 * _CYCLES_A_PIECE), min(1 / USUAL_DRIFT_S, (low + high) / 16))


def is_removable(band: Band, sample_rate_hz: float) -> bool:
    """Whether a line is below the Nyquist frequency, and narrow enough to be fitted."""
    widest_hz = min(sample_rate_hz / SHORTEST_PIECE, sum(band) / 4)
    return band[0] < sample_rate_hz / 2 and notch_hz(band) <= widest_hz


def check_removable(band: Band, sample_rate_hz: float, where: str) -> None:
    if not is_removable(band, sample_rate_hz):
        raise StripelessError(
            f"{where}: the line at {lines_text([band])} Hz cannot be removed. It must be below "
            f"{sample_rate_hz / 2:g} Hz (the Nyquist frequency), and its band no wider than "
            f"{sample_rate_hz / 40:g} Hz or a fifth of its frequency"
        )


def flags_of(keywords: Mapping[str, Any]) -> list[str]:
    """The flags of `stripeless map` that equal these non-default keywords of `make_map`."""
    words = []
    for key, value in keywords.items():
        flag = "--" + key.removesuffix("_s").replace("_", "-")
        if key == "templates":
            words += [word for name in value for word in ("--template", name)]
        else:
            words += (
                [flag]
                if value is True
                else [flag, lines_text(value) if key == "lines" else str(value)]
            )
    return words


def lines_text(bands: Iterable[Band]) -> str:
    """The bands as text that `parse_lines` reads back exactly."""
    return ",".join(f"{low!r}" if low == high else f"{low!r}..{high!r}" for low, high in bands)
