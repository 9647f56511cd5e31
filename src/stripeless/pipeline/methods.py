"""A case's methods as data, and the parts of its noise on which each map depends."""

from dataclasses import replace
from statistics import fmean
from typing import Any

from pydantic import BaseModel, ConfigDict

from stripeless.config.analysis import Maps
from stripeless.config.experiment import NoiseCase
from stripeless.config.systematics import Solver
from stripeless.data.scan import ScanLayout

REFERENCE = "destripe"  # every case has this method, and the others are compared with it
UNCONTAMINATED = {"ground": None, "atmosphere": None}


class Method(BaseModel):
    """One way from time streams to a map. Equal methods share their jobs."""

    model_config = ConfigDict(frozen=True)

    name: str
    """Its label in the tables."""
    solver: dict[str, Any] | None = None
    """The fields of `MapSettings`. Without them, `name` is a filter, followed by binning."""
    keeps_signal: bool = False
    """Whether a noiseless sky comes back unchanged. If not, skies are scanned and mapped too."""
    white_correlation: bool = True
    """Whether the weights know of the correlation of the white noise."""

    @property
    def kind(self) -> str:
        """What the map-maker calls it."""
        return self.solver["method"] if self.solver else self.name

    def sees(self, layouts: list[ScanLayout]) -> list[ScanLayout]:
        """The scans as they are described to the map-maker."""
        if self.white_correlation:
            return layouts
        return [replace(layout, white_correlation=None) for layout in layouts]


def methods_of(case: NoiseCase, maps: Maps) -> list[Method]:
    """The reference first."""
    solver = {"method": "destripe", "baseline_s": case.baseline_s}
    solver |= maps.model_dump(exclude={"nside"})
    destripe = Method(name=REFERENCE, solver=solver, keeps_signal=True)
    others = [_further(name, other, solver) for name, other in case.solvers.items()]
    return [destripe, *others, *(Method(name=name) for name in case.filters)]


def _further(name: str, solver: Solver, reference: dict[str, Any]) -> Method:
    """What the solver does not set is as in the reference."""
    dropping = solver.drop_unmeasured and bool(solver.templates)
    own = solver.model_dump(exclude={"white_correlation"}, exclude_none=True)
    settings = reference | own | {"drop_unmeasured": dropping}
    if solver.method == "gls":
        settings["baseline_s"] = None
    weights = solver.white_correlation
    return Method(name=name, solver=settings, keeps_signal=not dropping, white_correlation=weights)


def noise_of(case: NoiseCase) -> dict[str, Any]:
    """The case without the choice of methods. A correlation file takes the place of rho."""
    noise = case.model_dump(exclude={"baseline_s", "filters", "solvers"})
    return noise | {"rho": 0.0} if case.correlation_file else noise


def level_of(case: NoiseCase) -> float:
    """The factor between the case's noise and that of its `noise_shape`."""
    neq = case.neq_uK_sqrt_s
    return neq if isinstance(neq, int | float) else fmean(neq)


def noise_shape(case: NoiseCase) -> dict[str, Any]:
    """The case's noise at unit level. Every method is linear, so its maps scale with the level."""
    neq, level = case.neq_uK_sqrt_s, level_of(case)
    # Rounding lets two lists that differ by a factor have one shape.
    unit = 1.0 if isinstance(neq, int | float) else [float(f"{n / level:.12g}") for n in neq]
    ground = case.ground and case.ground.model_dump() | {"rms_uK": case.ground.rms_uK / level}
    return noise_of(case) | {"neq_uK_sqrt_s": unit, "ground": ground}


def signal_shape(case: NoiseCase, method: Method) -> dict[str, Any]:
    """The noise model as it acts on a sky. A filter takes each detector by itself."""
    shape = noise_shape(case) | UNCONTAMINATED
    return shape if method.solver else shape | {"rho": 0.0, "correlation_file": None}
