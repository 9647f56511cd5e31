"""What the job config that TOAST may save with an observation says about how to map it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence

import h5py

from stripeless._runtime.notes import listed
from stripeless.io.checks import Checker
from stripeless.io.hdf5 import plain

Operator = dict[str, str]  # its "name", its "class" without the module, and its traits that are set

# The operators that go between the sky and the TOD, in either direction.
_PROJECTORS = "Scan(Alm|Healpix|WCS)(?!Mask).*|InterpolateHealpixMap|BinMap|Madam"


class Job:
    """The enabled operators of a file's job config. There are none if it saved no config.

    A job may hold several sets of pointing and Stokes weights, for the atmosphere, say. `weights`
    and `pointing` are those that the user `named`, or else those that relate the TOD to the sky.
    """

    def __init__(self, file: h5py.File, named: Sequence[str]) -> None:
        self._check = Checker(file.filename)
        ignored = [name.lower() for name in named] == ["none"]
        self._operators = {} if ignored else _enabled(file)
        weights = self.of_class("StokesWeights|StokesWeightsHWP")
        pointing = self.of_class("PointingDetectorSimple")
        offered = [operator["name"] for operator in weights + pointing]
        for name in set(named) - set(offered) if offered else ():
            self._check.fail(f"its job config has no {name!r}: it holds {listed(offered)}")

        projectors = self.of_class(_PROJECTORS)
        used = [one for one in self.linked(projectors, "stokes_weights") if one in weights]
        chosen = [one for one in weights if one["name"] in named]
        self.weights = chosen or self._on_sky(used) or self._on_sky(weights) or weights
        pixels = self.linked(projectors, "pixel_pointing") or self.of_class("Pixels.*")
        self._pixels = [] if named else self._on_sky(pixels)
        self.pointing = (
            [one for one in pointing if one["name"] in named]
            or self.linked(self._pixels, "detector_pointing")
            or self._on_sky(self.linked(self.weights, "detector_pointing"))
            or self._on_sky(pointing)
        )
        self.binners = self.of_class("BinMap|Madam")
        self.simulators = self.of_class("SimGround|SimSatellite")

    def of_class(self, pattern: str) -> list[Operator]:
        return [one for one in self._operators.values() if re.fullmatch(pattern, one["class"])]

    def linked(self, operators: Iterable[Operator], trait: str) -> list[Operator]:
        """The operators that these name in a trait, as in "@config:/operators/weights"."""
        names = dict.fromkeys(one.get(trait, "").rpartition("/")[2] for one in operators)
        return [self._operators[name] for name in names if name in self._operators]

    def _on_sky(self, operators: list[Operator]) -> list[Operator]:
        """Those that do not work in azimuth and elevation.

        A script may set the boresight after it has made the config, so names count too.
        """

        def local(one: Operator) -> bool:
            pointing = self.linked([one], "detector_pointing")
            return "azel" in one["name"] or self.in_horizon(one) or any(map(local, pointing))

        return [one for one in operators if not local(one)]

    def in_horizon(self, pointing: Operator) -> bool:
        boresight = pointing.get("boresight", "")
        simulated = (one.get("boresight_azel") for one in self.of_class("SimGround"))
        return "azel" in boresight or boresight in simulated

    def agreed(self, operators: Sequence[Operator], trait: str) -> str | None:
        """The value that all these operators give a trait, or None if it is not set."""
        values = {one.get(trait) for one in operators}
        if len(values) > 1:
            self._check.fail(
                f"the operators {listed([one['name'] for one in operators])} in its job config "
                f"differ in {trait}: give --operators the pointing or weights that describe the "
                "data, or none to ignore the config"
            )
        return next(iter(values), None)

    def radians(self, operators: Sequence[Operator], trait: str) -> float:
        """An angle that is written like "Quantity('3.0e+00 arcmin')", or 0 if it is not set."""
        text = self.agreed(operators, trait) or "0 rad"
        value, unit = text.removeprefix("Quantity(").strip("'\")").split()
        return float(value) * self._check.unit(unit, trait, "rad")

    def key(self, trait: str, default: str) -> str:
        """The name under which the job stored something, such as the times or the signal."""
        return next((op[trait] for op in self.binners + self.simulators if trait in op), default)

    def masks(self, key_trait: str, mask_trait: str, default: int) -> dict[str, int]:
        """The bits that cut a sample in any of the job's maps, by the name of the flags."""
        masks = {} if self.binners else {self.key(key_trait, "flags"): default}
        for one in self.binners + self.pointing:
            if key_trait in one:
                masks[one[key_trait]] = masks.get(one[key_trait], 0) | int(one[mask_trait])
        return masks

    def views(self) -> list[str]:
        """The interval lists outside which the job computed no pointing, and so saw no sky."""
        return sorted(
            {op["view"] for op in self.weights + self._pixels + self.pointing if "view" in op}
        )


def _enabled(file: h5py.File) -> dict[str, Operator]:
    config, found = json.loads(plain(file.attrs.get("job_config", "{}"))), {}
    for name, traits in config.get("operators", {}).items():
        texts = {
            key: str(trait["value"] if isinstance(trait, dict) else trait).strip("'\"")
            for key, trait in traits.items()
        }
        texts |= {"name": name, "class": texts.get("class", "").rpartition(".")[2]}
        if texts.get("enabled") != "False":
            found[name] = {key: text for key, text in texts.items() if text != "None"}
    return found
