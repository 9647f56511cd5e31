"""Formatting of numbers, names and tables, as plain text or LaTeX."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

MISSING = "\N{EN DASH}"
SIGMA, ALPHA, RHO = (
    "\N{GREEK SMALL LETTER SIGMA}",
    "\N{GREEK SMALL LETTER ALPHA}",
    "\N{GREEK SMALL LETTER RHO}",
)
ELL, MICROKELVIN = "\N{SCRIPT SMALL L}", "\N{MICRO SIGN}K"
CHI_SQUARED = "\N{GREEK SMALL LETTER CHI}²"
PAPER = "Sutton et al. 2010"
_SPECTRA = ("TT", "TE", "EE", "BB", "EB")

_METHOD_NAMES = {
    "destripe": "destriping",
    "prewhiten": "prewhitening",
    "overwhiten": "overwhitening",
    "notch": "scan notch",
    "polynomial": "polynomial filtering",
    "azimuth": "azimuth filtering",
    "polynomial_azimuth": "polynomial + azimuth filtering",
    "bin": "plain binning",
    "gls": "maximum likelihood",
}

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"${character}$" for character in "<>|"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "[": "{[}",  # or a row's first cell would be taken for an argument of the line break
        "]": "{]}",
        "*": "{*}",
        "±": r"$\pm$",
        "√": r"$\surd$",
        "²": "$^2$",
        "°": r"$^\circ$",
        "π": r"$\pi$",
        "χ": r"$\chi$",
        "\N{MICRO SIGN}": r"$\mu$",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        SIGMA: r"$\sigma$",
        ALPHA: r"$\alpha$",
        RHO: r"$\rho$",
        ELL: r"$\ell$",
        MISSING: "--",
    }
)


class Listing(NamedTuple):
    """A table as it is printed. Every cell is plain text; each output format escapes it."""

    header: list[str]
    rows: list[list[str]]
    caption: str


def method_name(method: str) -> str:
    return _METHOD_NAMES.get(method, method)


def case_names(*cases: str) -> str:
    """Noise cases in a sentence. A name such as `deep` is marked as that of a case."""
    if all(case.startswith("case") for case in cases):
        return series(cases)
    return f"noise case{'s' * (len(cases) > 1)} " + series(f'"{case}"' for case in cases)


def in_usual_order(spectra: Iterable[str]) -> list[str]:
    """The distinct names among `spectra`, in the order TT, TE, EE, BB, EB."""
    return sorted(set(spectra), key=_SPECTRA.index)


def number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else MISSING


def measured(value: float, error: float, most_decimals: int = 4) -> str:
    """`value ± error`, with two significant figures of the error and at most `most_decimals`."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value)
    decimals = min(max(1 - math.floor(math.log10(error)), 0), most_decimals)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def series(items: Iterable[str]) -> str:
    """Join items as in a sentence: `a`, `a and b`, `a, b and c`."""
    *others, last = list(items) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def numeric_columns(listing: Listing) -> list[bool]:
    """For each column, whether it holds only numbers. Such columns are aligned right."""
    return [
        all(re.match(rf"[-+]?\d|{MISSING}$", row[column]) for row in listing.rows)
        for column in range(len(listing.header))
    ]


def _latex_text(text: str) -> str:
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", text.translate(_LATEX))


def latex(listing: Listing, label: str) -> str:
    """The listing as a LaTeX `table*` environment that needs no extra package."""
    header, *rows = (
        " & ".join(map(_latex_text, row)) + r" \\" for row in [listing.header, *listing.rows]
    )
    alignment = "".join("r" if numeric else "l" for numeric in numeric_columns(listing))
    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_latex_text(listing.caption)}}}",
        rf"\label{{tab:{label}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\hline", header, r"\hline", *rows, r"\hline"),
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
