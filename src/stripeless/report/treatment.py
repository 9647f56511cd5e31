"""What the data check found, and what was cut and remedied, from the records of maps."""

from pathlib import PurePath
from typing import Any

from stripeless._runtime.notes import listed
from stripeless.data.remedies import lines_text
from stripeless.report.formatting import Listing, method_name, series
from stripeless.report.run import Run

_MOST_ROWS = 200
_FINDING = ["Kind", "Scan", "Detectors", "What was seen", "Remedy"]
_CUTS = {
    "dead": "Dead detectors, counted in each scan",
    "stuck": "Stuck stretches",
    "glitch": "Glitches",
    "jump": "Jumps",
    "samples": "Samples cut, besides those that the files flag",
    "source_pixels": "Pixels on bright sources, kept out of the offsets",
}


def scan_name(scan: str) -> str:
    """Without its folder, which says whose machine it was."""
    return PurePath(scan).name


def first_rows(header: list[str], rows: list[list[str]]) -> Listing:
    """As many rows as a page can bear. The caption says if there are more."""
    rest = f"The first {_MOST_ROWS} of {len(rows):,} rows." if rows[_MOST_ROWS:] else ""
    return Listing(header, rows[:_MOST_ROWS], rest)


def _cells(finding: dict[str, Any]) -> tuple[str, ...]:
    where = scan_name(finding["scan"]), listed(finding["detectors"], 3)
    return finding["kind"], *where, finding["description"], finding["remedy"]


def findings_listing(findings: list[dict[str, Any]]) -> Listing:
    return first_rows(_FINDING, [list(_cells(finding)) for finding in findings])


def remaining(run: Run) -> Listing:
    """The findings of every method's map of the data. One that several share has one row."""
    assert run.data
    methods: dict[tuple[str, ...], dict[str, None]] = {}
    for method in run.data["methods"]:
        for finding in run.record(method)["findings"]:
            methods.setdefault(_cells(finding), {})[method_name(method)] = None
    rows = [[series(names), *cells] for cells, names in methods.items()]
    header, shown, rest = first_rows(["Method", *_FINDING], rows)
    caption = (
        "Each remedy is in the flags of stripeless map. In a config, the keys under data and "
        f"data.remedies have the same names. All findings are in data/METHOD.json. {rest}"
    )
    return Listing(header, shown, caption.strip() if rows else "No finding remains.")


def _remedies(settings: dict[str, Any]) -> list[str]:
    time_constants, lines = settings["time_constant_s"], lines_text(settings["lines"])
    used = {
        f"{settings['hwpss']} harmonics of the half-wave plate removed": settings["hwpss"],
        f"lines removed at {lines.replace(',', ', ')} Hz": lines,
        "glitches flagged": settings["glitches"],
        "jumps mended": settings["jumps"],
        "time constants deconvolved": time_constants,
        "bright sources masked": settings["mask_sources"],
    }
    templates = [f"the template {name}" for name in settings.get("templates", [])]
    return [words for words, on in used.items() if on] + templates


def applied(run: Run) -> Listing:
    """The cuts and remedies that all methods share."""
    record = run.record("treatment")["record"]
    settings, cuts = record["settings"], record["cuts"]
    flags = record.get("auto", {}).get("flags")
    rows = [
        ["Scans", listed([scan_name(scan) for scan in record["scans"]], 6)],
        *(["Left out", f"{scan_name(scan)}: {why}"] for scan, why in record["left_out"].items()),
        ["Noise model", f"{scan_name(settings['noise'])}, {settings['spectrum']}"],
        ["Remedies", "; ".join(_remedies(settings)) or "none"],
        *([["As flags of stripeless map", flags]] if flags else []),
        *(
            [label, f"{cuts[cut]:,}"]
            for cut, label in _CUTS.items()
            if cuts[cut] or cut == "samples"
        ),
        *(["Sky lost", loss] for loss in record["sky_lost"]),
    ]
    caption = (
        "All methods share these cuts and remedies, and the simulations have them too. The whole "
        "record is in data/treatment.json."
    )
    return Listing(["Item", "In this run"], rows, caption)
