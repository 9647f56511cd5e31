"""Plots of each detector's measured noise PSD and the model fitted to it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log, track
from stripeless.io.outputs import NOISE_PLOT
from stripeless.preprocess.noise_fit import NoiseFit
from stripeless.report import style
from stripeless.report.formatting import ALPHA, SIGMA

_COLUMNS, _PER_PAGE = 5, 40
_PANEL_INCHES = 2.1, 1.6
_MARGIN_INCHES = 0.7
_BINS_PER_OCTAVE = 2

Panel = tuple[NoiseFit, int]


def write_spectra(path: Path, fits: Sequence[NoiseFit]) -> None:
    """Draw one panel per detector. A PDF gets every page, and other formats only the first."""
    panels = [(fit, row) for fit in fits for row in range(len(fit.detectors))]
    pages = [panels[start : start + _PER_PAGE] for start in range(0, len(panels), _PER_PAGE)]
    with style.styled():
        if path.suffix.lower() != ".pdf":
            if len(pages) > 1:
                log.warning(
                    f"{path.name} shows only {_PER_PAGE} of {len(panels)} noise PSDs: name a .pdf "
                    "file to get them all"
                )
            style.save(_page(pages[0]), path, NOISE_PLOT.mark)
            return
        metadata = {"Subject": NOISE_PLOT.mark, "CreationDate": None}
        with whole_file(path) as partial, PdfPages(partial, metadata=metadata) as pdf:
            for page in track(pages, "pages of noise PSDs"):
                pdf.savefig(_page(page))


def _page(panels: Sequence[Panel]) -> Figure:
    """One page of panels. Its margins are fixed, since a layout engine would take seconds."""
    columns, rows = min(len(panels), _COLUMNS), math.ceil(len(panels) / _COLUMNS)
    width, height = np.multiply((columns, rows), _PANEL_INCHES) + _MARGIN_INCHES + 0.3
    figure = Figure((width, height))
    margins = {"left": 0.85 / width, "bottom": 0.55 / height}
    margins |= {"right": 1 - 0.15 / width, "top": 1 - 0.35 / height}
    grid = figure.add_gridspec(rows, columns, wspace=0.25, hspace=0.42, **margins)
    for place, (fit, row) in enumerate(panels):
        _draw(figure.add_subplot(grid[place]), fit, row)
    figure.supxlabel("Frequency [Hz]", y=0.1 / height)
    figure.supylabel("Noise PSD [µK² per sample]", x=0.1 / width)
    return figure


def _draw(ax: Axes, fit: NoiseFit, row: int) -> None:
    scan = "" if fit.scan is None else f"{_shortened(Path(fit.scan).name)}\n"
    ax.set_title(style.plain(scan + _shortened(fit.detectors[row])), fontsize=7, pad=2)
    if not fit.measured[row]:
        style.note(ax, "No noise to fit")
        return
    data = fit.periodogram.select(np.array([row])).rebinned(_BINS_PER_OCTAVE)
    f_hz, power, modes = (v[data.power[0] > 0] for v in (data.f_hz, data.power[0], data.modes[0]))
    sigma, f_knee_hz, alpha = fit.model.sigma[row], fit.model.f_knee_hz[row], fit.model.alpha[row]
    # Logarithms on plain axes draw several times faster than logarithmic axes.
    x, y, error = np.log10(f_hz), np.log10(power), np.sqrt(2 / modes) / np.log(10)
    ax.errorbar(x, y, np.minimum(error, 1), fmt="o", ms=1.8, lw=0.5, color=style.PALETTE[2])
    fitted = fit.model.select(slice(row, row + 1)).power(f_hz)[0]
    ax.plot(x, np.log10(fitted), color=style.PALETTE[3], zorder=3)
    drift = f"knee {f_knee_hz:.3g} Hz\n{ALPHA} = {alpha:.2f}" if f_knee_hz else "no 1/f noise"
    drift = drift if fit.model.spectra is None else "binned PSD"
    text = f"{SIGMA} = {sigma:.4g} µK\n{drift}"
    ax.text(0.95, 0.93, text, ha="right", va="top", fontsize=6.5, transform=ax.transAxes)
    low, high = ax.get_ylim()
    ax.set_ylim(low, max(high, np.log10(sigma**2) + 1.5))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        axis.set_major_formatter(lambda decade, _: f"$10^{{{round(decade)}}}$")


def _shortened(name: str, width: int = 30) -> str:
    return name if len(name) <= width else f"…{name[1 - width :]}"
