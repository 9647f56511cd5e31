"""The data-quality report of one map: a single HTML file, with no script or external link."""

import base64
import io
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed
from stripeless._runtime.progress import track
from stripeless.data.quality import Cut, ScanSpectra
from stripeless.data.skymap import SkyMap, describe_mean_polarisation
from stripeless.io.open import FilePath
from stripeless.io.outputs import QUALITY_REPORT, check_outputs
from stripeless.report import style
from stripeless.report.formatting import Listing
from stripeless.report.html import write_html
from stripeless.report.preview import draw_preview
from stripeless.report.treatment import findings_listing, first_rows, scan_name

_MOST_SCANS = 24  # those with findings come first
_DPI = 110
_FLAGGED, _MEASURED, _MODEL = style.PALETTE[3], style.PALETTE[2], "#222222"


def write_quality_report(path: FilePath, sky: SkyMap, *, force: bool = False) -> None:
    """Write a map's data-quality report, as one self-contained HTML page.

    The page shows the findings of the data check, the map and its hits, the samples that were cut,
    and each detector's noise PSD against its model, for up to 24 scans.

    Parameters
    ----------
    path : str or path
        The HTML file. An earlier quality report is replaced.
    sky : SkyMap
        A map from ``make_map(..., keep_spectra=True)``.
    force : bool, default False
        Replace any other file too.

    Raises
    ------
    StripelessError
        If the map was made without ``keep_spectra=True``, or the file cannot be written or needs
        ``force``.

    Examples
    --------
    This scan states a white-noise level of 1 uK, but has 3 uK:

    >>> from pathlib import Path
    >>> import numpy as np
    >>> import stripeless
    >>> t = np.arange(5000) / 10  # seconds
    >>> theta, phi, psi = 1.5 + 0.3 * np.sin(t / 4), 1 + 0.3 * np.sin(t / 1.5), t % np.pi
    >>> tod = np.random.default_rng(0).normal(0, 3, t.size)
    >>> model = dict(sigma=1, f_knee_hz=0.1, alpha=1)
    >>> scan = stripeless.Scan(tod, theta, phi, psi, 10, intensity=0, **model)
    >>> sky = stripeless.make_map(scan, nside=8, keep_spectra=True)
    >>> [finding["kind"] for finding in sky.info["findings"]]
    ['white_level']
    >>> stripeless.write_quality_report("quality.html", sky)
    >>> "--refit-noise" in Path("quality.html").read_text(encoding="utf-8")  # the remedy
    True
    """
    if "findings" not in sky.info or sky.quality.spectra is None:
        raise StripelessError("a quality report needs a map from make_map(..., keep_spectra=True)")
    check_outputs([(Path(path), QUALITY_REPORT)], force=force)
    findings, auto = sky.info["findings"], sky.info.get("auto", {})
    faulty: dict[str, set[str]] = {}
    for finding in findings:
        faulty.setdefault(finding["scan"], set()).update(finding["detectors"])
    by_scan = itertools.groupby(sorted(sky.quality.spectra, key=lambda s: s.scan), lambda s: s.scan)
    scans = sorted(
        (_joined(list(parts)) for _, parts in by_scan), key=lambda s: s.scan not in faulty
    )
    with style.styled():
        preview = _picture(draw_preview(sky))
        spectra = [
            _picture(_draw_scan(scan, faulty.get(scan.scan, set())))
            | {"name": scan_name(scan.scan)}
            for scan in track(scans[:_MOST_SCANS], "quality report")
        ]
    contents = {"info": sky.info, "auto": auto, "preview": preview, "spectra": spectra}
    contents |= {"scans_not_drawn": len(scans[_MOST_SCANS:]), "cuts": _cuts(sky.quality.cuts)}
    contents["findings"] = findings_listing(findings)
    contents["answered"] = findings_listing(auto.get("findings", []))
    mean = [describe_mean_polarisation(sky)] if "mean_polarisation" in sky.info else []
    contents["remarks"] = mean + sky.info["sky_lost"]
    write_html(Path(path), "quality.html", contents)


def _joined(parts: list[ScanSpectra]) -> ScanSpectra:
    """Join one scan's PSDs, of which each rank that shares the scan measured some detectors."""
    names = tuple(name for part in parts for name in part.detectors)
    measured, model = (np.vstack([getattr(p, key) for p in parts]) for key in ("measured", "model"))
    return parts[0]._replace(detectors=names, measured=measured, model=model)


def _picture(figure: Figure) -> dict[str, Any]:
    with io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=1.5 * _DPI, bbox_inches=figure.bbox_inches)
        data = base64.b64encode(file.getvalue()).decode()
    width, height = (round(inches * _DPI) for inches in figure.get_size_inches())
    return {"data": data, "width": width, "height": height}


def _draw_scan(scan: ScanSpectra, faulty: set[str]) -> Figure:
    """Each detector's PSD and its ratio to the model, with the `faulty` ones highlighted."""
    figure, (power, over) = style.canvas(1, 2, (7.4, 2.8))
    live = np.all(scan.measured > 0, axis=1)
    if not live.any():
        for ax in power, over:
            style.note(ax, "No noise to measure")
        return figure
    bad = np.isin(scan.detectors, list(faulty))
    for ax, values in (power, scan.measured), (over, scan.measured / scan.model):
        _lines(ax, scan.f_hz, values[live & ~bad], _MEASURED, "Detector")
        _lines(ax, scan.f_hz, values[live & bad], _FLAGGED, "Detector with a finding")
        ax.set(xscale="log", yscale="log", xlabel="Frequency [Hz]")
    _lines(power, scan.f_hz, np.unique(scan.model[live], axis=0), _MODEL, "Model")
    over.axhline(1, color=_MODEL, lw=0.8)
    for ax in power, over:
        ax.autoscale_view()
    low, high = over.get_ylim()
    over.set(ylabel="Measured / model", ylim=(min(low, 0.1), max(high, 10)))
    power.set_ylabel("PSD per sample [µK²]")
    for handle in figure.legend(
        *power.get_legend_handles_labels(), loc="outside upper center", ncols=3
    ).legend_handles:
        if handle is not None:
            handle.set_alpha(1)
    return figure


def _lines(ax: Axes, f_hz: np.ndarray, rows: np.ndarray, colour: str, label: str) -> None:
    if len(rows):
        points = np.stack([np.broadcast_to(f_hz, rows.shape), rows], axis=-1)
        alpha = min(1, 3 / math.sqrt(len(rows)))
        ax.add_collection(
            LineCollection(list(points), colors=colour, lw=0.7, alpha=alpha, label=label)
        )


def _cuts(cuts: list[Cut]) -> Listing:
    rows = []
    by_cause = sorted(cuts, key=lambda cut: (cut.scan, cut.cause))
    for (scan, cause), alike in itertools.groupby(by_cause, lambda cut: (cut.scan, cut.cause)):
        own = list(alike)
        names = listed([*dict.fromkeys(cut.detector for cut in own)], 3)
        samples = sum(cut.stop - cut.start for cut in own)
        rows.append([scan_name(scan), cause, names, f"{len(own):,}", f"{samples:,}"])
    return first_rows(["Scan", "Cause", "Detectors", "Cuts", "Samples"], rows)
