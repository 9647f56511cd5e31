"""How every reader chooses among what a file offers, and fills in what a file does not state.

Each function here tells the user what was taken, and records it for MAP.json. The rule is the first
table of docs/formats.md.
"""

import logging
from collections.abc import Sequence
from typing import Any

from stripeless._runtime.notes import listed
from stripeless.io.checks import TO_MICROKELVIN, Checker
from stripeless.io.choices import Choices
from stripeless.io.reader import ScanReader

# A note whose cause starts with this is dropped when the file's own noise model is not used.
NOISE_MODEL = "noise model"


def components(
    scan: ScanReader, offered: Sequence[str], usual: str, choices: Choices
) -> tuple[str, ...]:
    """The names of the time streams to add up: those chosen, the `usual` one, or the only one."""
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
                "use --component to choose one, or several to add up"
            )
        taken = (usual if usual in offered else offered[0],)
        if others := [name for name in offered if name not in taken]:
            scan.note(
                f"mapping the time stream {usual}, and leaving out {listed(others)}: choose with "
                "--component"
            )
        elif usual not in offered:
            scan.note(f"nothing is called {usual}, so mapping the only time stream, {taken[0]}")
    scan.record |= {"components": list(taken), "components_offered": list(offered)}
    return taken


def noise_model(
    scan: ScanReader, offered: Sequence[str], usual: str, choices: Choices, doubt: str = ""
) -> str | None:
    """The name of the noise model to read, or None if the noise is to be fitted.

    `doubt` is a clause that says why the file's models may be wrong. If it is given, a model is
    read only when the user names it.
    """
    taken = choices.noise_model
    if taken is None:
        if not doubt:
            taken = usual if usual in offered else offered[0] if len(offered) == 1 else None
        if others := [name for name in offered if name != taken]:
            what = f"using the noise model {taken}" if taken else "fitting the noise to the data"
            message = (
                f"{what}, and ignoring the file's {listed(others)}{doubt}: choose a model with "
                "--noise-model"
            )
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
    """The factor that converts a time stream to uK.

    Its unit is the one `stated` in the file, or else that of --units, or else the format's `usual`
    one.
    """
    check, unit = Checker(scan.name), stated or choices.units or usual
    if unit is None:
        check.fail(f"{label} states no unit: give it with --units ({', '.join(TO_MICROKELVIN)})")
    factor = TO_MICROKELVIN.get(unit) or check.unit(unit, label, "uK")
    if choices.units and not stated:
        scan.supplied.add("units")
    elif choices.units and abs(factor / TO_MICROKELVIN[choices.units] - 1) > 1e-9:
        contradicted(scan, "units", unit)
    scan.record["units"] = scan.record.get("units", {}) | {label: unit}
    if not stated and not choices.units:
        assume(scan, "units", f"{label} states no unit: taking it as {unit}")
    return factor


def frame(scan: ScanReader, stated: str, choices: Choices) -> str:
    """Record and return the frame that a file states."""
    if choices.input_coord not in (None, stated):
        contradicted(scan, "input_coord", stated)
    scan.record["coord"] = stated
    return stated


def overruled(scan: ScanReader, key: str, stated: Any) -> None:
    """Warn that the user's choice `key` is ignored, because the file states its own value."""
    flag = key.replace("_", "-")
    scan.note(f"--{flag} is ignored, because the file itself states {stated}")


def contradicted(scan: ScanReader, key: str, stated: str) -> None:
    """Note that the file and the user's choice `key` disagree. See `refuse_contradictions`."""
    scan.contradicted[key] = stated
    overruled(scan, key, stated)


def refuse_contradictions(scans: Sequence[ScanReader]) -> None:
    """Refuse a choice that contradicts a file, unless it was given for another of these files."""
    needed = {key for scan in scans for key in scan.supplied}
    for scan in scans:
        for key in sorted(scan.contradicted.keys() - needed):
            Checker(scan.name).fail(
                f"it states {scan.contradicted[key]}, which --{key.replace('_', '-')} contradicts: "
                "leave that out, or correct the file"
            )
        scan.contradicted = {}  # the scan may later be mapped without the others


def assume(scan: ScanReader, key: str, message: str) -> None:
    """Report and record that the default of the file's package stands in for the choice `key`."""
    scan.note(f"{message}. If that is wrong, give --{key.replace('_', '-')}", level=logging.INFO)
    scan.record["assumed"] = sorted({*scan.record.get("assumed", []), key})
