"""Finding which columns of a HEALPix table, from any program, are I, Q and U."""

import re
from collections.abc import Sequence

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed
from stripeless.io.healpix import HealpixTable

STOKES_OF_COLUMNS = {1: "I", 2: "QU", 3: "IQU"}  # what a map with that many columns holds
# Words in a column's name that mark it as errors, weights, hits or a mask, and so not a sky map.
_NOT_SKY = re.compile(r"rms|err(or)?|sig(ma)?|std|stddev|cov|i?var|w(ei)?g?h?t|hits?|mask|obs")
_INTENSITY = ("i", "t", "temp", "temperature", "intensity")


def stokes_columns(table: HealpixTable, chosen: Sequence[str]) -> dict[str, str]:
    """The column names by Stokes parameter (I, Q, U): those `chosen` by the user, or those found.

    Columns are found by their names. Where those leave a choice, the user must make it.
    """
    if chosen:
        return _checked(table, chosen)
    pairs, alone = _pairs(table), _intensities(table)
    skies = [name for name in table.names if _is_sky(_split(name, ())[1])]
    if len(pairs) == 1:
        ((rest, pair),) = pairs.items()
        found, own = dict(zip("QU", pair, strict=True)), alone.get(rest, alone.get(()))
        if own or not alone:
            return {"I": own} | found if own else found
        problem = f"no I that is named like {' and '.join(pair)}"
    elif len(skies) == 1 and not any(_split(name, "qu")[0] for name in table.names):
        return {"I": skies[0]}
    else:
        problem = f"{'several pairs of' if pairs else 'no'} Q and U columns that their names show"
    raise StripelessError(
        f"{table.path} has {problem}: it holds {listed(table.names, 20)}. Name the map's columns "
        "with --columns, as I,Q,U or Q,U or I alone"
    )


def _checked(table: HealpixTable, chosen: Sequence[str]) -> dict[str, str]:
    found = dict(zip(STOKES_OF_COLUMNS[len(chosen)], chosen, strict=True))
    for name in chosen:
        if len(roles := [stokes for stokes in found if found[stokes] == name]) > 1:
            raise StripelessError(f"{table.path}: {name} cannot be both {' and '.join(roles[:2])}")
    if "I" in found and _split(found["I"], "qu")[0]:
        raise StripelessError(
            f"{table.path}: {found['I']} cannot be I, as its name means Q or U. Give the columns "
            "as Q,U or I,Q,U or I alone"
        )
    return found


def _pairs(table: HealpixTable) -> dict[tuple[str, ...], list[str]]:
    """The names of each pair of Q and U columns, keyed by the other words in those names."""
    named = {_split(name, "qu"): name for name in reversed(table.names)}
    return {
        rest: [name, named["u", rest]]
        for (stokes, rest), name in reversed(named.items())
        if stokes == "q" and ("u", rest) in named and _is_sky(rest)
    }


def _intensities(table: HealpixTable) -> dict[tuple[str, ...], str]:
    """The name of each I column, keyed by the other words in that name."""
    parts = [(*_split(name, _INTENSITY), name) for name in reversed(table.names)]
    return {
        rest: name
        for stokes, rest, name in parts
        if stokes and _is_sky(rest) and not {"q", "u"} & set(rest)
    }


def _is_sky(words: Sequence[str]) -> bool:
    return not any(map(_NOT_SKY.fullmatch, words))


def _split(name: str, wanted: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """Split a column's name into the words that are in `wanted`, joined, and the other words.

    For example, `Q_ML` gives ("q", ("ml",)). Words such as "stokes" and "map" are dropped.
    """
    padding = "stokes|polari[sz]ation|pol|map|signal"
    words = re.findall(r"[a-z]+|\d+", re.sub(padding, " ", name.lower()))
    letters = [word for word in words if word in tuple(wanted)]
    return "".join(letters), tuple(word for word in words if word not in letters)
