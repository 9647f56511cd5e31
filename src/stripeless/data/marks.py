"""Marks: a few of a map's samples, which show whether another map holds the same ones.

A sample's key is a hash of whether the TOD rose or fell in each of the 64 steps before it. Each
detector's samples with the lowest keys are marked. That choice depends on the data alone, so any
copy or part of a scan marks the same samples, whatever its format, unit, names or timestamps.
"""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless.data.scan import ScanLayout

# Maps and cleaned scans store marks, so a change to any of these would part old files from new.
_WINDOW, _STEPS, _MIX = 64, 8, np.uint64(0x9E3779B97F4A7C15)
# Where a marked sample lies in its scan.
PLACE = np.dtype([("row", "i8"), ("sample", "i8"), ("key", "i8"), ("steps", "f4", _STEPS)])
# What a map keeps of a marked sample.
MARK = np.dtype(
    [
        ("key", "i8"),
        ("pixel", "i4"),
        ("place", "i4"),  # a hash of its detector's name and its number in the file
        ("rank", "i2"),  # counts from 0 in each scan
        ("noiseless", "i2"),
        ("angle", "f4"),
        ("steps", "f4", _STEPS),  # in units of the white noise
    ]
)
_SAME_ANGLE = 1e-4  # radians
_SAME_STEPS = 0.02  # of the white noise. Independent noise is this close once in 10^13 tries


def marks_per_scan(scans: int) -> int:
    return min(max(8192 // max(scans, 1), 32), 1024)


def places_in(signal: np.ndarray, flags: np.ndarray, count: int) -> np.ndarray:
    """The `count` unflagged samples of lowest key, in each row of (detector, sample) arrays."""
    keys = np.full((len(signal), count), np.iinfo(np.int64).max)
    ties, samples = np.zeros(keys.shape), np.zeros(keys.shape, np.int64)
    for row, tod in enumerate(signal):
        _lowest_keys(tod, np.array(flags[row]), keys[row], ties[row], samples[row])
    kept = samples > 0
    places = np.empty(np.count_nonzero(kept), PLACE)
    places["row"], places["sample"], places["key"] = np.nonzero(kept)[0], samples[kept], keys[kept]
    rows, ends = places["row"][:, None], places["sample"][:, None] - np.arange(0, _WINDOW, _STEPS)
    with np.errstate(all="ignore"):  # flagged neighbours may hold anything
        places["steps"] = signal[rows, ends] - signal[rows, ends - 1]
    return places[np.all(np.isfinite(places["steps"]) & (places["steps"] != 0), axis=1)]


@kernel
def _lowest_keys(
    tod: np.ndarray, bad: np.ndarray, keys: np.ndarray, ties: np.ndarray, samples: np.ndarray
) -> None:
    """Insert each good sample into the sorted `keys`, with its number in `samples`.

    Under a strong periodic signal most keys recur, so a ratio of two steps breaks the `ties`.
    """
    word, highest = np.uint64(0), keys[-1]
    for now in range(1, len(tod)):
        word = (word << np.uint64(1)) | np.uint64(tod[now] > tod[now - 1])
        key = np.int64(word * _MIX)
        if key > highest or now < _WINDOW or bad[now]:
            continue
        tie, place = (tod[now] - tod[now - 1]) / (tod[now - 8] - tod[now - 9]), len(keys)
        while np.isfinite(tie) and place > 0 and (key, tie) < (keys[place - 1], ties[place - 1]):
            place -= 1
        for later in range(len(keys) - 1, place, -1):
            keys[later], ties[later] = keys[later - 1], ties[later - 1]
            samples[later] = samples[later - 1]
        if place < len(keys):
            keys[place], ties[place], samples[place] = key, tie, now
            highest = keys[-1]


def marks_at(places: np.ndarray, layout: ScanLayout, start: int) -> np.ndarray:
    """The marks of the `places` that are not flagged, ranked within each detector.

    `start` is the number in its file of the layout's first sample.
    """
    places = places[~layout.all_flags()[places["row"], places["sample"]]]
    places = places[
        np.unique(places["row"] * layout.samples + places["sample"], return_index=True)[1]
    ]
    tie = places["steps"][:, 0] / places["steps"][:, 1]
    places = places[np.lexsort((tie, places["key"], places["row"]))]
    rows, pointing, marks = places["row"], layout.pointing, np.zeros(len(places), MARK)
    at = layout.detectors.horn[rows], places["sample"]
    marks["key"], marks["pixel"] = places["key"], pointing.pixel[at]
    names = np.array([zlib.crc32(layout.detectors.name[row].encode()) for row in rows], int)
    marks["place"] = (names + start + places["sample"]) % 2**31
    marks["rank"] = np.arange(len(rows)) - np.searchsorted(rows, rows)
    psi = np.arctan2(pointing.sin2psi[at], pointing.cos2psi[at]) / 2
    marks["angle"] = psi + layout.detectors.angle[rows]
    marks["steps"] = places["steps"] / layout.noise.sigma[rows, None]
    return marks


def of_one_scan(parts: Sequence[np.ndarray], count: int) -> np.ndarray:
    """The first `count` of the marks that ranks found in one scan, taking detectors in turn."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    marks = marks[np.lexsort((marks["steps"][:, 0] / marks["steps"][:, 1], marks["key"]))]
    # Noise never repeats itself. A noiseless signal may, so its marks must match in more.
    alike = np.flatnonzero(marks["key"][1:] == marks["key"][:-1])
    marks["noiseless"] = _same_steps(marks[alike], marks[alike + 1]).any()
    marks = marks[np.argsort(marks["rank"], kind="stable")[:count]]
    marks["rank"] = np.arange(len(marks))
    return marks


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The marks of several scans or maps together, thinned to suit their number of scans."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    return marks[marks["rank"] < marks_per_scan(int(np.sum(marks["rank"] == 0)))]


def sharing(parts: Sequence[np.ndarray]) -> Iterator[tuple[int, int]]:
    """Yield the indices of any two of these sets of marks that have a sample in common."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    turn = np.sin(2 * marks["angle"] + 1)  # near angles stay neighbours, even across 0
    order = np.lexsort((turn, marks["pixel"], marks["key"]))
    marks, turn, first = marks[order], turn[order], np.arange(len(marks))
    owner = np.repeat(np.arange(len(parts)), [*map(len, parts)])[order]
    for apart in range(1, len(marks)):
        first = first[first + apart < len(marks)]
        a, b = marks[first], marks[first + apart]
        near = (a["key"] == b["key"]) & (a["pixel"] == b["pixel"])
        near &= turn[first + apart] - turn[first] < 2 * _SAME_ANGLE
        first, a, b = first[near], a[near], b[near]
        if not len(first):
            break
        exact = (a["place"] == b["place"]) & np.isclose(a["steps"], b["steps"], 0.01, 0).all(axis=1)
        same = _same_steps(a, b) & (exact | (a["noiseless"] + b["noiseless"] == 0))
        same = first[same & (abs(np.sin(a["angle"] - b["angle"])) < _SAME_ANGLE)]
        pairs = np.sort(np.column_stack([owner[same], owner[same + apart]]))
        yield from ((j, k) for j, k in np.unique(pairs, axis=0).tolist() if j != k)


def _same_steps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether marks have the same steps, but for a gain.

    A bright sky gives equal keys to two realisations, but their steps differ by the noise.
    """
    a, b = first["steps"].astype(float), second["steps"].astype(float)
    with np.errstate(all="ignore"):
        size_a, size_b = (np.sqrt(np.mean(steps**2, axis=1, keepdims=True)) for steps in (a, b))
        misfit = np.sqrt(np.mean((a / size_a - b / size_b) ** 2, axis=1))
        return misfit * np.maximum(np.maximum(size_a, size_b)[:, 0], 1) < _SAME_STEPS
