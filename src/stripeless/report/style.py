"""The look of every figure. Colour tells noise cases apart; dash and marker tell methods apart."""

import zlib
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from stripeless._runtime.files import whole_file
from stripeless.report.formatting import method_name

# Okabe and Ito's colours without the yellow, then four of Paul Tol's: safe for colour blindness.
PALETTE = (
    *("#E69F00", "#56B4E9", "#0072B2", "#D55E00", "#009E73", "#CC79A7"),
    *("#332288", "#999933", "#882255", "#44AA99"),
)
INK, GREY = "#222222", "#808080"
COLUMN_INCHES, PAGE_INCHES = 3.4, 7.0

_SETTINGS = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=PALETTE),
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
    "lines.markeredgewidth": 0.7,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


class _Look(NamedTuple):
    dash: Any
    marker: str


_METHODS = {
    "destripe": _Look("-", "o"),
    "prewhiten": _Look("-", "s"),
    "overwhiten": _Look("--", "D"),
    "notch": _Look(":", "*"),
    "polynomial": _Look("-.", "^"),
    "azimuth": _Look((0, (6, 1.5)), "v"),
    "polynomial_azimuth": _Look((0, (4, 1, 1, 1, 1, 1)), ">"),
    "bin": _Look((0, (1, 3)), "x"),
    "gls": _Look("-.", "+"),
}
_SPARE_DASHES = ("-.", (0, (6, 1.5)), (0, (4, 1, 1, 1, 1, 1)))
_SPARE_MARKERS = "^v<>PXph"


def styled() -> AbstractContextManager[None]:
    """Draw and save inside this, so that a user's own matplotlibrc changes nothing."""
    return matplotlib.style.context(["default", _SETTINGS])


def canvas(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure one journal column wide, or a page wide for several panels in a row."""
    width = COLUMN_INCHES if columns == 1 else PAGE_INCHES
    figure = Figure(size or (width, 0.3 + rows * 2.4), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def colours(count: int) -> list[str]:
    """`count` distinct colours. Those beyond the palette come from viridis."""
    extra = count - len(PALETTE)
    more = [to_hex(mpl.colormaps["viridis"]((i + 0.5) / extra)) for i in range(extra)]
    return [*PALETTE, *more][:count]


def _look(method: str) -> _Look:
    pick = zlib.crc32(method.encode())
    spare = _Look(_SPARE_DASHES[pick % 3], _SPARE_MARKERS[pick % 8])
    return _METHODS.get(method, spare)


def line(method: str, **changes: Any) -> dict[str, Any]:
    """A method's dash and marker, as keywords for `plot` or `errorbar`."""
    look = _look(method)
    hollow = {} if method == "destripe" else {"markerfacecolor": "white"}
    return {"linestyle": look.dash, "marker": look.marker} | hollow | changes


def method_label(method: str) -> str:
    return plain(method_name(method))


def plain(text: object) -> str:
    """Escape text so that matplotlib prints it as it is, even with a `$` or a leading `_`."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def note(ax: Axes, text: str) -> None:
    """Say why a panel is empty, in place of bare axes."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, plain(text), ha="center", va="center", color=GREY, transform=ax.transAxes)


def save(figure: Figure, path: str | Path, caption: str = "") -> None:
    """Write the figure atomically. Its caption goes into the metadata, and no date does."""
    metadata: dict[str, dict[str, Any]] = {
        ".png": {"Description": caption},
        ".pdf": {"Subject": caption, "CreationDate": None},
        ".svg": {"Description": caption, "Date": None},
    }
    with styled(), whole_file(path) as partial:
        figure.savefig(partial, metadata=metadata.get(partial.suffix.lower()))
