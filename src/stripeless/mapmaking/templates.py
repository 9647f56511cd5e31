"""Templates: shapes in time whose amplitudes the destriper solves for, besides the offsets.

To add one, write a function that returns its `TemplateBasis`, and list it in `TEMPLATES`. Its
arguments are the scan's layout, the samples in a baseline, and the number in `name:number`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.offsets import TemplateBasis, cubic_splines
from stripeless.data.scan import ScanLayout
from stripeless.data.sweeps import Sweeps

_STEP_DEG = 0.5


def azimuth(layout: ScanLayout, length: int, bins: int) -> TemplateBasis:
    """Ground pick-up: `bins` steps across the scan's range of azimuth, or by default 0.5° steps."""
    sweeps = Sweeps(layout)
    return TemplateBasis.steps(sweeps.bins_across(bins) if bins else sweeps.azimuth_bins(_STEP_DEG))


def ground(layout: ScanLayout, length: int, pieces: int) -> TemplateBasis:
    """Smooth ground pick-up: a cubic spline in azimuth of `pieces`, by default 0.5° each."""
    position = Sweeps(layout).from_lowest_azimuth()
    pieces = pieces or int(np.ceil(np.degrees(position.max()) / _STEP_DEG)) or 1
    position = position * pieces / (position.max() or 1)
    piece = np.minimum(position.astype(np.intp), pieces - 1)
    return TemplateBasis(piece[:, None] + np.arange(4), cubic_splines(position - piece))


def common_mode(layout: ScanLayout, length: int, samples: int) -> TemplateBasis:
    """A common mode: steps of a few `samples`, which start afresh with each baseline."""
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
    """One kind of template that a user can name."""

    basis: Callable[[ScanLayout, int, int], TemplateBasis]
    default: int  # the number that `basis` gets, unless the user writes `name:number`
    most: int  # the largest number allowed
    shared_by: Literal["detector", "horn", "plane"] = "detector"  # who shares an amplitude


TEMPLATES = {
    "azimuth": Template(azimuth, 0, 10_000),
    "ground": Template(ground, 0, 10_000),
    "horn-ground": Template(ground, 0, 10_000, "horn"),
    "common-mode": Template(common_mode, 2, 10**9, "plane"),
    "horn-mode": Template(common_mode, 2, 10**9, "horn"),
    "legendre": Template(legendre, 1, 16),
    "fourier": Template(fourier, 1, 8),
}


def parse_template(text: str) -> tuple[Template, int]:
    """The template that `name` or `name:number` refers to, and its number."""
    name, colon, number = text.strip().lower().replace("_", "-").partition(":")
    if name not in TEMPLATES:
        raise StripelessError(f"unknown template {text!r}: choose from {', '.join(TEMPLATES)}")
    template = TEMPLATES[name]
    if colon and not (number.strip().isdecimal() and 1 <= int(number) <= template.most):
        raise StripelessError(
            f"in the template {text!r}, the part after the colon must be a whole number "
            f"from 1 to {template.most}"
        )
    return template, int(number) if colon else template.default


def against_ground(names: Sequence[str]) -> tuple[str, ...]:
    """The templates among `names` that remove ground pick-up."""
    return tuple(name for name in names if parse_template(name)[0].basis in (azimuth, ground))


def check_templates(names: Sequence[str]) -> None:
    if len({parse_template(name)[0] for name in names}) < len(names):
        raise StripelessError(f"a template is named twice in {', '.join(names)}")
