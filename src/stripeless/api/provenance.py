"""What one of our maps holds: which samples, which bands, and how much of the sky."""

import os
import re
from collections.abc import Sequence
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np

from stripeless.data.marks import sharing
from stripeless.data.skymap import SkyMap
from stripeless.io.maps import is_our_map, read_map
from stripeless.io.selection import distinct_bands, other_bands
from stripeless.mapmaking.settings import SOLVED_METHODS

_SELECTIONS = "detectors", "band", "time", "flags", "component"
_BUILT_IN_HALF = re.compile(r"(scan|detector|direction):[12]")


def own_map(given: object) -> SkyMap | None:
    """A `SkyMap`, or one of our files read as one. None for any other file, or an array."""
    if isinstance(given, str | os.PathLike) and is_our_map(Path(given)):
        return read_map(Path(given))
    return given if isinstance(given, SkyMap) else None


def lost_sky(given: object) -> list[str]:
    """A clause on each step that took sky signal out of a map. None is known of other programs'."""
    info = sky.info if (sky := own_map(given)) else {}
    settings, lost = info.get("settings", {}), []
    method = info.get("method", settings.get("method", "bin"))
    if method == "mixed":
        lost.append("it is co-added from maps of several methods, which may include a filter")
    elif method not in (*SOLVED_METHODS, "bin"):
        lost.append(f"the filter {method} removes sky signal along with the noise")
    dropped = settings.get("templates") and settings.get("drop_unmeasured")
    if dropped and info.get("unmeasured_modes") != 0:
        lost.append("the sky modes that its templates mimic were taken out")
    if any(read.get("signs_of_filters") for read in info.get("read", ())):
        lost.append("its scans show that they may have been filtered before they were saved")
    return [*dict.fromkeys([*lost, *info.get("sky_lost", ())])]


def bands_in(sky: SkyMap) -> list[str]:
    """The map's frequency bands, where its scans stated them."""
    read = (band for entry in sky.info.get("read", ()) for band in entry["bands"])
    return distinct_bands(sky.info.get("bands", read))


def share_samples(first: object, second: object) -> bool:
    """Whether two maps hold any of the same samples. It can be known only if both are ours."""
    skies = [sky for given in (first, second) if (sky := own_map(given))]
    names = [
        str(given) if isinstance(given, str | os.PathLike) else "" for given in (first, second)
    ]
    return len(skies) == 2 and sharing_pair(skies, names) is not None


def sharing_pair(skies: Sequence[SkyMap], names: Sequence[str]) -> tuple[int, int] | None:
    """The indices of two maps that share samples, if any do. `names` are those of their files."""
    for j, k in sharing([sky.marks for sky in skies]):
        if not other_bands(bands_in(skies[j]), bands_in(skies[k])):
            return j, k
    held = [holdings(sky) for sky in skies]
    for (j, a), (k, b) in combinations(enumerate(skies), 2):
        if np.array_equal(a.hits, b.hits) and np.array_equal(a.values, b.values, equal_nan=True):
            return j, k
        if _lists(a, b, names[k]) or _lists(b, a, names[j]):
            return j, k
        if any(_overlap(*pair) for pair in product(held[j], held[k])) and not _realisations(a, b):
            return j, k
    return None


def holdings(sky: SkyMap) -> list[dict[str, Any]]:
    """The scans and selections that a map's record names, to go by where it has no marks."""
    info, marked = sky.info, bool(len(sky.marks))
    if "holds" in info:
        return list(info["holds"])
    if "case" in info:
        name = f"realisation {info['realisation']} of {info['case']}, seed {info.get('seed')}"
        return [{"scans": [name], "selection": {}, "marked": marked}]
    held, half = [], info.get("settings", {}).get("half")
    for read in info.get("read", [{"scans": info.get("scans", [])}]):
        chosen = {
            key: words for key, words in read.get("choices", {}).items() if key in _SELECTIONS
        }
        if len(chosen.get("time", ())) == 1:  # the scans' names give one range exactly
            del chosen["time"]
        if read.get("format") != "arrays" and "replaced" not in read:  # else its name says nothing
            chosen |= {"half": half} if half else {}
            held.append({"scans": read["scans"], "selection": chosen, "marked": marked})
    return held


def _overlap(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two holdings, not both marked, name the same part of the same file."""
    if first["marked"] and second["marked"]:
        return False
    wide, narrow = sorted((first, second), key=lambda held: len(held["selection"]))
    a, b = dict(wide["selection"]), dict(narrow["selection"])
    halves = [_BUILT_IN_HALF.fullmatch(chosen.get("half", "")) for chosen in (a, b)]
    if halves[0] and halves[1] and halves[0][1] != halves[1][1]:  # different splits cross
        del a["half"]
    if not a.items() <= b.items() or a.get("component") != b.get("component"):
        return False
    # The record of a half lists every scan, even those that the half leaves out.
    every = all if "half" in b else any
    spans: dict[str, list[range]] = {}
    for file, span in map(_part, wide["scans"]):
        spans.setdefault(file, []).append(span)
    return bool(narrow["scans"]) and every(
        any(max(own.start, span.start) < min(own.stop, span.stop) for own in spans.get(file, ()))
        for file, span in map(_part, narrow["scans"])
    )


def _part(name: str) -> tuple[str, range]:
    """The file and the samples of a scan with a name such as `obs.h5[0:4000]`."""
    match = re.fullmatch(r"(.*)\[(\d+):(\d+)\]", name)
    file, start, stop = match.groups() if match else (name, 0, 2**62)
    return os.path.normpath(file), range(int(start), int(stop))


def _lists(total: SkyMap, part: SkyMap, name: str) -> bool:
    """Whether a co-added map that records only its maps' names has this one among them."""
    listed = map(os.path.abspath, total.info.get("maps", ()))
    if "holds" in total.info or not name or os.path.abspath(name) not in listed:
        return False
    _, rows, own = np.intersect1d(total.pixels, part.pixels[part.solved], return_indices=True)
    return len(own) == part.solved.sum() and bool(
        np.all(total.hits[rows] >= part.hits[part.solved][own])
    )


def _realisations(a: SkyMap, b: SkyMap) -> bool:
    """Whether maps of one pointing and settings differ by as much as independent noise would."""
    first, second = (sky.info.get("settings", {}) for sky in (a, b))
    fitted = {"baseline_s", "prior", "spectrum"} if first.get("noise") == "fitted" else set()
    if not (
        all(first[key] == second[key] for key in (first.keys() & second.keys()) - fitted)
        and a.stokes == b.stokes
        and np.array_equal(a.hits, b.hits)
        and (both := a.solved & b.solved).any()
    ):
        return False
    variance = (a.covariance() + b.covariance())[both, -1, -1]
    difference = (a.values - b.values)[both, -1]
    return bool(np.mean((difference - np.median(difference)) ** 2 / variance) > 0.5)
