"""The example scan files, mapped as `stripeless map` would map a user's own."""

from pathlib import Path
from typing import Any

from stripeless._runtime.parallel import ALONE, Comm
from stripeless.api.mapping import make_map
from stripeless.config.experiment import NoiseCase
from stripeless.data.skymap import SkyMap


def scan_map(
    scans: list[Path], nside: int, noise: NoiseCase, solver: dict[str, Any], comm: Comm = ALONE
) -> SkyMap:
    """Only the remedies are taken from `noise`. `solver` holds keywords of `make_map`."""
    remedies = vars(noise.remedies.resolved(noise.lines))
    return make_map(scans, nside, comm=comm, **solver, **remedies)
