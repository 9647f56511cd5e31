"""The user's observations: their cuts, remedies and noise model, and their map by each method."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.analysis.products import Footprint
from stripeless.api.mapping import make_map
from stripeless.api.treatment import remedies_of
from stripeless.config.data import Data
from stripeless.data.quality import Cut
from stripeless.data.remedies import Remedies
from stripeless.data.skymap import SkyMap
from stripeless.io.choices import Choices
from stripeless.io.noise_table import as_written, to_table
from stripeless.io.open import OpenScans, open_scans
from stripeless.io.reader import ScanReader

_MASK = {"mask", "mask_column", "mask_coord"}
_SOLVER = "baseline_s", "prior", "templates", "drop_unmeasured", "tolerance", "max_iterations"


@dataclass(frozen=True)
class Observations:
    """The user's scans, with the cuts, remedies and noise model that all maps of them share.

    Stages take it in place of an `Experiment`, so that the simulations are treated like the data.
    """

    footprint: Footprint
    on_source: np.ndarray  # sorted pixels on bright sources, which are not used to fit the offsets
    described: str  # everything else, as JSON, which the properties read

    @cached_property
    def _about(self) -> dict[str, Any]:
        return json.loads(self.described)

    @cached_property
    def data(self) -> Data:
        return Data(**self._about["data"])

    @property
    def remedies(self) -> Remedies:
        return remedies_of(**self._about["remedies"])[0]

    @property
    def cuts(self) -> list[Cut]:
        return [Cut(*cut) for cut in self._about["cuts"]]

    @property
    def noise(self) -> dict[str, Any] | None:
        """The noise table, or None if the noise models stated in the scans are used."""
        return self._about["noise"]

    def solver(self, method: str) -> dict[str, Any]:
        """The method's solver settings, for `make_map` or `MapSettings`. A filter has none."""
        solver = self._about["solver"] | {"templates": tuple(self._about["solver"]["templates"])}
        by_method = {"destripe": solver, "gls": solver | {"baseline_s": None}}
        return by_method.get(method, {})

    def open(self) -> OpenScans:
        """Open the scans that `treatment` mapped, without those that it left out."""
        opened = open_scans(self.data.files, Choices.parse(self.data.choices))
        used = set(self._about["scans"])
        return replace(opened, scans=[scan for scan in opened.scans if scan.name in used])


def require_unfiltered(data: Data, scans: Sequence[ScanReader]) -> None:
    """Refuse scans that may have lost sky before they were saved, unless the config denies it."""
    suspect = next((scan for scan in scans if scan.record.get("signs_of_filters")), None)
    if suspect and data.filtered is None:
        raise StripelessError(
            f"{suspect.origin} has {listed(suspect.record['signs_of_filters'])}, so its TOD may "
            "have been filtered before they were saved, and BB and r would then come out low. If "
            "no step removed sky (as a polynomial, ground, PCA or high-pass filter does), set "
            "data.filtered: false. Otherwise save the TOD without those steps"
        )


def treatment(data: Data, nside: int, solver: dict[str, Any], comm: Comm = ALONE) -> dict[str, Any]:
    """Destripe and check the data as `stripeless map` would, and record the decisions it made.

    Returns `observations` for later stages, and the `treatment` record and `noise` table for users.
    """
    remedies = data.remedies.model_dump(include=set(vars(Remedies())))
    remedies["time_constant_s"] = data.time_constant_file or data.remedies.time_constant_s
    asked = {"auto", "baseline_s", "templates", "noise", "refit_noise", "spectrum", *_MASK}
    keywords = data.model_dump(include=asked) | remedies | solver
    opened = open_scans(data.files, Choices.parse(data.choices))
    require_unfiltered(data, opened.scans)
    sky = make_map(opened, nside, comm=comm, **keywords)
    if sky.stokes == "I":
        raise StripelessError(
            "no detector in data.files measures polarisation, so BB and r cannot be estimated"
        )
    if frame := sky.info.get("levelled_in"):  # the simulations would keep that mode's noise
        raise StripelessError(
            "demodulated data must be analysed in the frame of their Q and U: set data.coord to "
            f"{frame}. The spectra are the same in any frame, and a mask is rotated for you"
        )

    used, quality = sky.info["settings"], sky.quality
    models = {noise.scan: noise for own in comm.gather(quality.noise) for noise in own}
    table = to_table([models[name] for name in sky.info["scans"]])
    described = {
        "data": data.model_dump(mode="json"),
        "scans": sky.info["scans"],
        "remedies": {key: used[key] for key in vars(Remedies())},
        "solver": {key: used[key] for key in _SOLVER} | {"baseline_s": data.baseline_s},
        "cuts": quality.cuts,
        "noise": None if used["noise"] == "stated" else table,
    }
    on_source = np.zeros(len(sky.pixels), bool) if quality.on_source is None else quality.on_source
    footprint = Footprint.of(sky, sky.solved & ~on_source, sky.stokes, sky.coord)
    return {
        "observations": Observations(footprint, sky.pixels[on_source], _as_json(described)),
        "treatment": json.loads(
            _as_json({"record": sky.info, "cuts": [cut._asdict() for cut in quality.cuts]})
        ),
        "noise": as_written(table),
    }


def data_map(observations: Observations, method: str, comm: Comm = ALONE) -> SkyMap:
    """Map the observations with one method, and run the data check on that map."""
    data, scans = observations.data, observations.open()
    keywords = data.model_dump(include=_MASK) | vars(observations.remedies)
    keywords |= observations.solver(method)
    # `make_map` refuses the parameters of any filter other than the method's own.
    shapes = vars(data.remedies.filter_shape).items()
    keywords |= {key: value for key, value in shapes if key.partition("_")[0] in method}
    nside, noise = observations.footprint.nside, observations.noise
    sky = make_map(scans, nside, method=method, noise=noise, comm=comm, **keywords)
    if unused := [scan.name for scan in scans.scans if scan.name not in sky.info["scans"]]:
        raise StripelessError(
            f"{method} cannot use {listed(unused)}: {sky.info['left_out'][unused[0]]}. All methods "
            "must map the same data, so remove those scans from data.files, or the method from "
            "data.methods"
        )
    return sky


def _as_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())
