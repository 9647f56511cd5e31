"""Templates: shapes in time whose amplitudes the destriper solves for, beside the offsets.

To add one, write a function from a scan to its `TemplateBasis`, and list it in `TEMPLATES`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.offsets import TemplateBasis
from stripeless.data.scan import ScanLayout
from stripeless.data.sweeps import Sweeps


def azimuth(layout: ScanLayout, length: int, bins: int) -> TemplateBasis:
    """Ground pick-up: `bins` steps across the scan's range of azimuth, or by default 0.5° steps."""
    return TemplateBasis.steps(
        Sweeps(layout).bins_across(bins) if bins else Sweeps(layout).azimuth_bins
    )


def common_mode(layout: ScanLayout, length: int, samples: int) -> TemplateBasis:
    """Steps of a few samples, which start afresh with each baseline."""
    baseline, within = np.divmod(np.arange(layout.samples), length)
    return TemplateBasis.steps(baseline * -(-length // samples) + within // samples)


def legendre(layout: ScanLayout, length: int, order: int) -> TemplateBasis:
    """Legendre polynomials of degree 1 to `order` on each baseline. The offset is degree 0."""
    baseline, position = _position_in_baseline(layout.samples, length)
    shapes = np.polynomial.legendre.legvander(2 * position - 1, order)[:, 1:]
    return TemplateBasis.per_baseline(baseline, shapes)


def fourier(layout: ScanLayout, length: int, order: int) -> TemplateBasis:
    """Sines and cosines of 1 to `order` cycles on each baseline."""
    baseline, position = _position_in_baseline(layout.samples, length)
    phase = 2 * np.pi * np.outer(position, np.arange(1, order + 1))
    return TemplateBasis.per_baseline(baseline, np.hstack([np.cos(phase), np.sin(phase)]))


def _position_in_baseline(samples: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's baseline, and its place in it from 0 to 1. The last baseline may be short."""
    baseline, within = np.divmod(np.arange(samples), length)
    return baseline, (within + 0.5) / np.minimum(length, samples - baseline * length)


@dataclass(frozen=True)
class Template:
    # From a scan, its baseline length and a number.
    basis: Callable[[ScanLayout, int, int], TemplateBasis]
    default: int  # the number, which `name:number` overrides
    most: int
    # Who shares an amplitude. A shared template must be able to make any baseline's constant.
    shared_by: Literal["detector", "horn", "plane"] = "detector"


TEMPLATES = {
    "azimuth": Template(azimuth, 0, 10_000),
    "common-mode": Template(common_mode, 2, 10**9, "plane"),
    "horn-mode": Template(common_mode, 2, 10**9, "horn"),
    "legendre": Template(legendre, 1, 16),
    "fourier": Template(fourier, 1, 8),
}


def parse_template(text: str) -> tuple[Template, int]:
    """Read `name` or `name:number`."""
    name, colon, number = text.strip().lower().replace("_", "-").partition(":")
    if name not in TEMPLATES:
        raise StripelessError(f"unknown template {text!r}: choose from {', '.join(TEMPLATES)}")
    template = TEMPLATES[name]
    if colon and not (number.strip().isdecimal() and 1 <= int(number) <= template.most):
        raise StripelessError(
            f"in the template {text!r}, the number must be a whole one from 1 to {template.most}"
        )
    return template, int(number) if colon else template.default


def against_ground(names: Sequence[str]) -> tuple[str, ...]:
    """Those of the templates that take out ground pick-up."""
    return tuple(name for name in names if parse_template(name)[0].basis is azimuth)


def check_templates(names: Sequence[str]) -> None:
    if len({parse_template(name)[0] for name in names}) < len(names):
        raise StripelessError(f"a template is named twice in {', '.join(names)}")
