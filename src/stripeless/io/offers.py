"""The rule that every reader follows where a file offers several things, or states too little."""

import logging
from collections.abc import Sequence
from typing import Any

from stripeless._runtime.notes import listed
from stripeless.io.checks import TO_MICROKELVIN, Checker
from stripeless.io.choices import Choices
from stripeless.io.reader import ScanReader

NOISE_MODEL = "noise model"  # the start of the cause of each note that matters only if it is used


def components(
    scan: ScanReader, offered: Sequence[str], usual: str, choices: Choices
) -> tuple[str, ...]:
    """The time streams to add up: those chosen, or else the usual one, or else the only one."""
    check, taken = Checker(scan.name), choices.component
    for name in taken:
        if name not in offered:
            check.fail(f"there is no component {name!r}: it holds {listed(offered)}")
    if not taken:
        if not offered:
            check.fail(f"there is no time stream: {usual} is missing")
        if usual not in offered and len(offered) > 1:
            check.fail(
                f"there are several time streams ({listed(offered)}), and none is called {usual}: "
                "choose one, or several to add up, with --component"
            )
        taken = (usual if usual in offered else offered[0],)
        if others := [name for name in offered if name not in taken]:
            scan.note(f"mapping {usual}, and leaving out {listed(others)}: choose with --component")
        elif usual not in offered:
            scan.note(f"there is no {usual}, so mapping the only time stream, {taken[0]}")
    scan.record |= {"components": list(taken), "components_offered": list(offered)}
    return taken


def noise_model(
    scan: ScanReader, offered: Sequence[str], usual: str, choices: Choices, doubt: str = ""
) -> str | None:
    """The model to read, or None to fit one. With a `doubt`, none is read unless it is chosen."""
    taken = choices.noise_model
    if taken is None:
        if not doubt:
            taken = usual if usual in offered else offered[0] if len(offered) == 1 else None
        if others := [name for name in offered if name != taken]:
            what = f"taking the noise model {taken}" if taken else "fitting the noise"
            message = f"{what}, and not using {listed(others)}{doubt}: choose with --noise-model"
            scan.note(message, f"{NOISE_MODEL}: {message}")
    elif taken.lower() == "none":
        taken = None
    elif taken not in offered:
        Checker(scan.name).fail(f"there is no noise model {taken!r}: it holds {listed(offered)}")
    scan.record |= {"noise_model": taken, "noise_models_offered": list(offered)}
    return taken


def to_microkelvin(
    scan: ScanReader, label: str, stated: str | None, choices: Choices, usual: str | None = None
) -> float:
    """The factor from a stream's unit: as stated, or else as given, or else the format's own."""
    check, unit = Checker(scan.name), stated or choices.units or usual
    if unit is None:
        check.fail(f"{label} states no unit: give it with --units ({', '.join(TO_MICROKELVIN)})")
    factor = TO_MICROKELVIN.get(unit) or check.unit(unit, label, "uK")
    if choices.units and abs(factor / TO_MICROKELVIN[choices.units] - 1) > 1e-9:
        overruled(scan, "units", unit)
    scan.record["units"] = scan.record.get("units", {}) | {label: unit}
    if not stated and not choices.units:
        assume(scan, "units", f"{label} states no unit: taking it as {unit}")
    return factor


def frame(scan: ScanReader, stated: str, choices: Choices) -> str:
    """The frame of a file that states it."""
    if choices.input_coord not in (None, stated):
        overruled(scan, "input_coord", stated)
    scan.record["coord"] = stated
    return stated


def overruled(scan: ScanReader, key: str, stated: Any) -> None:
    flag = key.replace("_", "-")
    scan.note(f"the file states {stated}, so --{flag}, which is for files that do not, is ignored")


def assume(scan: ScanReader, key: str, message: str, doubtful: bool = False) -> None:
    """Say and record that the format's custom stands in for the choice `key`."""
    level = logging.WARNING if doubtful else logging.INFO
    scan.note(f"{message}. If that is wrong, give --{key.replace('_', '-')}", level=level)
    scan.record["assumed"] = sorted({*scan.record.get("assumed", []), key})
