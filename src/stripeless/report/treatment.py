"""Tables of the data check's findings, cuts and remedies, from the maps' JSON records."""

from pathlib import PurePath
from typing import Any

from stripeless._runtime.notes import listed
from stripeless.data.remedies import lines_text
from stripeless.report.formatting import Listing, method_name, series
from stripeless.report.run import Run

_MOST_ROWS = 200
_FINDING = ["Kind", "Scan", "Detectors", "What was seen", "Remedy"]
_CUTS = {
    "dead": "Dead detectors, summed over the scans",
    "stuck": "Stretches of stuck samples",
    "glitch": "Glitches",
    "jump": "Jumps",
    "samples": "Samples cut, besides those that the files flag",
    "source_pixels": "Pixels on bright sources, not used to fit the offsets",
}


def scan_name(scan: str) -> str:
    """The scan's file name, without the folders that a shared page should not reveal."""
    return PurePath(scan).name


def first_rows(header: list[str], rows: list[list[str]]) -> Listing:
    """A listing cut to a length that suits a page. Its caption says if rows were dropped."""
    rest = f"The first {_MOST_ROWS} of {len(rows):,} rows." if rows[_MOST_ROWS:] else ""
    return Listing(header, rows[:_MOST_ROWS], rest)


def _cells(finding: dict[str, Any]) -> tuple[str, ...]:
    where = scan_name(finding["scan"]), listed(finding["detectors"], 3)
    return finding["kind"], *where, finding["description"], finding["remedy"]


def findings_listing(findings: list[dict[str, Any]]) -> Listing:
    return first_rows(_FINDING, [list(_cells(finding)) for finding in findings])


def remaining(run: Run) -> Listing:
    """The findings in each method's map of the data. Methods that share a finding share its row."""
    assert run.data
    methods: dict[tuple[str, ...], dict[str, None]] = {}
    for method in run.data["methods"]:
        for finding in run.record(method)["findings"]:
            methods.setdefault(_cells(finding), {})[method_name(method)] = None
    rows = [[series(names), *cells] for cells, names in methods.items()]
    header, shown, rest = first_rows(["Method", *_FINDING], rows)
    caption = (
        "Each remedy is given as flags of stripeless map. In a config, use the keys of the same "
        f"names under data and data.remedies. All findings are in data/METHOD.json. {rest}"
    )
    return Listing(header, shown, caption.strip() if rows else "No finding remains.")


def _remedies(settings: dict[str, Any]) -> list[str]:
    time_constants, lines = settings["time_constant_s"], lines_text(settings["lines"])
    used = {
        f"{settings['hwpss']} harmonics of the HWP-synchronous signal removed": settings["hwpss"],
        f"lines removed at {lines.replace(',', ', ')} Hz": lines,
        "glitches flagged": settings["glitches"],
        "jumps corrected": settings["jumps"],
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
        "All methods share these cuts and remedies, which are also applied to the simulations. The "
        "full record is in data/treatment.json."
    )
    return Listing(["Item", "In this run"], rows, caption)
