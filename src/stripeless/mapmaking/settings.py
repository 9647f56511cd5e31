"""The choices that decide a map."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.remedies import DEFAULT_SHAPE, FilterShape
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.templates import check_templates

SOLVED_METHODS = ("destripe", "gls")
PRIORS = ("correlated", "independent", "none")
STOKES = ("I", "QU", "IQU")

_BINNING_BLOCK = 1024  # binning has no baselines, and works through blocks of this many samples
_MOST_SINGLE_DRIFT = 1e5  # 1/f power over white power, in a scan's slowest mode
_LEAST_STRETCH = 12  # how many times as long the baselines of an inner destriper must be, to pay
_SHORTEST_BASELINE = 4  # samples, of one that is not given, under a power law


@dataclass(frozen=True)
class MapSettings:
    method: str = "destripe"
    stokes: str = "QU"
    baseline_s: float | None = None  # None: from each scan's highest knee
    prior: str = "correlated"
    circulant_prior: bool = False  # the paper's conventions: see `prior` and `filter_bank`
    periodic_filter: bool = False
    filter_shape: FilterShape = DEFAULT_SHAPE
    templates: tuple[str, ...] = ()
    tolerance: float = 1e-6
    max_iterations: int = 1000
    rough: bool = False  # the map after `max_iterations` will do, and needs no very short baselines
    plain: bool = False  # no coarse level and no inner destriper: what they are tested against
    threads: int = 1
    keep_offsets: bool = False
    find_unmeasured: bool = True  # the search takes a second or two
    drop_unmeasured: bool = False  # take the sky modes that templates mimic out of the map
    report_levels: bool = False  # the error of the mean Q and U takes about ten iterations
    marginalise_i: bool = False  # of IQU, give Q and U alone
    # True for the NESTED pixels that stay in the map but out of the offset solution.
    mask: Callable[[np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        check_method(self.method)
        baseline_ok = self.baseline_s is None or self.baseline_s > 0
        for name, ok, wanted in (
            ("stokes", self.stokes in STOKES, "one of " + ", ".join(STOKES)),
            ("prior", self.prior in PRIORS, "one of " + ", ".join(PRIORS)),
            ("baseline_s", baseline_ok, "positive"),
            ("tolerance", 0 < self.tolerance < 1, "between 0 and 1"),
            ("max_iterations", self.max_iterations >= 0, "0 or more"),
            ("threads", self.threads >= 1, "1 or more"),
        ):
            if not ok:
                raise StripelessError(f"{name} must be {wanted}, not {getattr(self, name)!r}")
        if self.method == "gls" and self.prior == "none":
            raise StripelessError("gls needs the noise model: the prior cannot be none")
        check_templates(self.templates)
        if self.templates and self.method not in SOLVED_METHODS:
            raise StripelessError(f"templates need the method destripe or gls, not {self.method}")

    @property
    def pins_levels(self) -> bool:
        """Whether the prior holds each detector's level near zero. Otherwise the level is free."""
        return self.circulant_prior and self.prior != "none"

    def dtype(self, layout: ScanLayout) -> type[np.floating]:
        """The precision of a scan's kernels. Single is faster, and serves the default tolerance.

        It does not under a steep drift, whose rounding would show in the map's largest scales. Nor
        with templates, which repeat the offsets in directions that must stay exactly null.
        """
        if self.tolerance < 1e-6 or self.templates:
            return np.float64
        if self.method not in SOLVED_METHODS:
            return np.float32
        lowest_hz = np.array([layout.sample_rate_hz / (2 * layout.samples)])
        drift = layout.noise.drift(lowest_hz).max(initial=0)
        return np.float64 if max(layout.team.gather(drift)) > _MOST_SINGLE_DRIFT else np.float32

    def baseline_samples(self, layout: ScanLayout) -> int:
        """The length of the scan's baselines: a whole number of samples, at most all of them."""
        if self.method == "gls":
            return 1  # one offset a sample models all of the correlated noise
        if self.method != "destripe":
            samples: float = _BINNING_BLOCK
        elif self.baseline_s is not None:
            samples = self.baseline_s * layout.sample_rate_hz
        else:
            measured = layout.noise.spectra is not None and not self.rough
            knees = np.append(layout.noise.f_knee_hz, _measured_knee_hz(layout) if measured else 0)
            samples = baseline_for(max(layout.team.gather(knees.max()))) * layout.sample_rate_hz
            samples = samples if measured else max(samples, _SHORTEST_BASELINE)
        return max(1, round(min(samples, layout.samples)))

    def inner(self, layout: ScanLayout) -> Self | None:
        """Those of a much cheaper destriper that gives nearly the same map, if there is one.

        Baselines that are far shorter than the noise needs, as in `gls`, add little to what the
        usual ones find. So a rough solve with the usual ones is an excellent preconditioner.
        """
        if self.templates or self.prior == "none" or self.circulant_prior or self.plain:
            return None
        usual = replace(self, method="destripe", baseline_s=None, tolerance=MapSettings.tolerance)
        stretch = usual.baseline_samples(layout) / self.baseline_samples(layout)
        return usual if stretch >= _LEAST_STRETCH else None


def _measured_knee_hz(layout: ScanLayout) -> float:
    """The knee that sets the baseline under binned spectra, which are often far steeper than 1/f.

    What a baseline leaves of a mode adds up over its detectors, so a mode counts as a whole.
    """
    spectra = layout.noise.spectra
    assert spectra is not None
    strength = layout.team.sum(np.sum(spectra.modes**2, axis=0))
    of_modes = spectra.knee_hz(strength[:, None] * spectra.mode_power)
    return float(np.append(of_modes, 2 * layout.noise.f_knee_hz).max(initial=0))


def every_method() -> list[str]:
    return [*SOLVED_METHODS, "bin", *FILTERS]


def check_method(method: str) -> None:
    if method not in (known := every_method()):
        raise StripelessError(f"unknown method {method!r}: choose from {', '.join(known)}")


def baseline_for(f_knee_hz: float) -> float:
    """The paper's rule for a near-optimal map: a baseline of `0.1 / f_knee` seconds."""
    return 0.1 / f_knee_hz if f_knee_hz > 0 else np.inf
