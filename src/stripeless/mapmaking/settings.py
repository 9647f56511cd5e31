"""The settings that decide a map, and the baseline length and precision that follow from them."""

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
_MOST_SINGLE_DRIFT = 1e5  # the most 1/f power over white, in a scan's slowest mode, for float32
_LEAST_STRETCH = 12  # an inner destriper pays only if its baselines are this many times as long
_MOST_FOR_INTENSITY = 5000  # iterations
_SHORTEST_BASELINE = 4  # samples; the shortest automatic baseline under a power law


@dataclass(frozen=True)
class MapSettings:
    """How to make a map. Construction checks the values."""

    method: str = "destripe"
    stokes: str = "QU"
    baseline_s: float | None = None  # None: from each scan's highest knee
    prior: str = "correlated"
    circulant_prior: bool = False  # as in the paper: see the module `prior`
    periodic_filter: bool = False  # as in the paper: see the module `filter_bank`
    filter_shape: FilterShape = DEFAULT_SHAPE
    templates: tuple[str, ...] = ()
    tolerance: float = 1e-6
    max_iterations: int = 1000
    rough: bool = False  # accept the map at `max_iterations`, and avoid very short baselines
    plain: bool = False  # use no coarse level and no inner destriper, as a reference for tests
    threads: int = 1
    keep_offsets: bool = False
    find_unmeasured: bool = True  # search for sky modes that templates mimic, in a second or two
    drop_unmeasured: bool = False  # take those modes out of the map
    drop_if_polarised: bool = False  # take them out if they hold Q or U
    # Record the zero levels of I, and the mean Q and U, whose error costs about ten iterations.
    report_levels: bool = False
    marginalise_i: bool = False  # solve for I, Q and U, but return only Q and U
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
            raise StripelessError(
                "the method gls needs a noise prior: use the prior correlated or independent"
            )
        check_templates(self.templates)
        if self.templates and self.method not in SOLVED_METHODS:
            raise StripelessError(f"templates need the method destripe or gls, not {self.method}")

    @property
    def pins_levels(self) -> bool:
        """Whether the prior holds each detector's level near zero. Otherwise the level is free."""
        return self.circulant_prior and self.prior != "none"

    def for_intensity(self) -> "MapSettings":
        """The settings of the destriped map whose I is filtered to find a leak: see `pairs`."""
        most = max(self.max_iterations, _MOST_FOR_INTENSITY)
        return MapSettings(stokes="IQU", max_iterations=most, threads=self.threads, mask=self.mask)

    def dtype(self, layout: ScanLayout) -> type[np.floating]:
        """The precision of a scan's kernels. Single is faster, and meets the default tolerance.

        Double is needed under a steep drift, whose rounding errors would show in the map's largest
        scales. It is also needed with templates, whose degeneracies with the offsets must stay
        exact.
        """
        if self.tolerance < 1e-6 or self.templates:
            return np.float64
        if self.method not in SOLVED_METHODS:
            return np.float32
        lowest_hz = np.array([layout.sample_rate_hz / (2 * layout.samples)])
        drift = layout.noise.drift(lowest_hz).max(initial=0)
        return np.float64 if max(layout.team.gather(drift)) > _MOST_SINGLE_DRIFT else np.float32

    def baseline_samples(self, layout: ScanLayout) -> int:
        """The number of samples in each of the scan's baselines: at least 1, and at most all."""
        if self.method == "gls":
            return 1  # one offset a sample gives the maximum-likelihood map (eq. 8)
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
        """The settings of a much cheaper destriper that gives nearly the same map, if there is one.

        Baselines that are far shorter than the noise needs, as in `gls`, add little to what the
        usual ones find. So a rough solve with the usual baselines is an excellent preconditioner.
        """
        if self.templates or self.prior == "none" or self.circulant_prior or self.plain:
            return None
        usual = replace(self, method="destripe", baseline_s=None, tolerance=MapSettings.tolerance)
        stretch = usual.baseline_samples(layout) / self.baseline_samples(layout)
        return usual if stretch >= _LEAST_STRETCH else None


def _measured_knee_hz(layout: ScanLayout) -> float:
    """The knee frequency that sets the baseline under binned PSDs, which are often very steep.

    The part of a common mode that the offsets miss adds up coherently over the detectors. So a
    mode's knee is that of its power summed over all of them.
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
    """The paper's rule for a near-optimal map (section 3): a baseline of `0.1 / f_knee` seconds."""
    return 0.1 / f_knee_hz if f_knee_hz > 0 else np.inf
