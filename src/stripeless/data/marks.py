"""Marks: a few of a map's samples, which show whether another map holds the same ones.

A sample's key is a hash of whether the TOD rose or fell in each of the 64 steps before it. Each
detector's samples with the lowest keys are marked. That choice depends on the data alone, so any
copy or part of a scan marks the same samples, whatever its format, unit, names or timestamps.
"""

from collections.abc import Sequence

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless.data.scan import ScanLayout

# Maps and cleaned scans store marks, so a change to any of these would part old files from new.
_WINDOW, _STEPS, _MIX = 64, 8, np.uint64(0x9E3779B97F4A7C15)
# Where a marked sample lies in its scan.
PLACE = np.dtype([("row", "i8"), ("sample", "i8"), ("key", "i8"), ("steps", "f4", _STEPS)])
# What a map keeps. `steps` are in units of the white noise, and `rank` counts from 0 in each scan.
MARK = np.dtype(
    [("key", "i8"), ("pixel", "i4"), ("rank", "i4"), ("angle", "f4"), ("steps", "f4", _STEPS)]
)
_SAME_ANGLE = 1e-4  # radians
_SAME_STEPS = 0.02  # of the white noise. Independent noise is this close once in 10^13 tries


def marks_per_scan(scans: int) -> int:
    return min(max(8192 // max(scans, 1), 32), 1024)


def places_in(signal: np.ndarray, flags: np.ndarray, count: int) -> np.ndarray:
    """The `count` unflagged samples of lowest key, in each row of (detector, sample) arrays."""
    keys = np.full((len(signal), count), np.iinfo(np.int64).max)
    samples = np.zeros(keys.shape, np.int64)
    for row, tod in enumerate(signal):
        _lowest_keys(tod, np.array(flags[row]), keys[row], samples[row])
    # Noise never repeats itself. A noiseless signal may, in samples that are not the same.
    repeated = np.pad(keys[:, 1:] == keys[:, :-1], ((0, 0), (1, 1)))
    kept = (samples > 0) & ~repeated[:, 1:] & ~repeated[:, :-1]
    places = np.empty(np.count_nonzero(kept), PLACE)
    places["row"], places["sample"], places["key"] = np.nonzero(kept)[0], samples[kept], keys[kept]
    rows, ends = places["row"][:, None], places["sample"][:, None] - np.arange(0, _WINDOW, _STEPS)
    with np.errstate(all="ignore"):  # flagged neighbours may hold anything
        places["steps"] = signal[rows, ends] - signal[rows, ends - 1]
    return places[np.all(np.isfinite(places["steps"]) & (places["steps"] != 0), axis=1)]


@kernel
def _lowest_keys(tod: np.ndarray, bad: np.ndarray, keys: np.ndarray, samples: np.ndarray) -> None:
    """Insert each good sample's key and number into the sorted `keys` and their `samples`."""
    word, highest = np.uint64(0), keys[-1]
    for sample in range(1, len(tod)):
        word = (word << np.uint64(1)) | np.uint64(tod[sample] > tod[sample - 1])
        key = np.int64(word * _MIX)
        if key < highest and sample >= _WINDOW and not bad[sample]:
            place = len(keys) - 1
            while place > 0 and keys[place - 1] > key:
                keys[place], samples[place] = keys[place - 1], samples[place - 1]
                place -= 1
            keys[place], samples[place] = key, sample
            highest = keys[-1]


def marks_at(places: np.ndarray, layout: ScanLayout) -> np.ndarray:
    """The marks of the `places` that are not flagged, ranked within each detector."""
    places = places[~layout.all_flags()[places["row"], places["sample"]]]
    places = places[np.lexsort((places["key"], places["row"]))]
    rows, pointing, marks = places["row"], layout.pointing, np.empty(len(places), MARK)
    at = layout.detectors.horn[rows], places["sample"]
    marks["key"], marks["pixel"] = places["key"], pointing.pixel[at]
    marks["rank"] = np.arange(len(rows)) - np.searchsorted(rows, rows)
    psi = np.arctan2(pointing.sin2psi[at], pointing.cos2psi[at]) / 2
    marks["angle"] = psi + layout.detectors.angle[rows]
    marks["steps"] = places["steps"] / layout.noise.sigma[rows, None]
    return marks


def of_one_scan(parts: Sequence[np.ndarray], count: int) -> np.ndarray:
    """The first `count` of the marks that ranks found in one scan, taking detectors in turn."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    marks = marks[np.lexsort((marks["key"], marks["rank"]))[:count]]
    marks["rank"] = np.arange(len(marks))
    return marks


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The marks of several scans or maps together, thinned to suit their number of scans."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    return marks[marks["rank"] < marks_per_scan(np.count_nonzero(marks["rank"] == 0))]


def first_sharing(parts: Sequence[np.ndarray]) -> tuple[int, int] | None:
    """The indices of two of these sets of marks that have a sample in common, if any do."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    order = np.lexsort((marks["pixel"], marks["key"]))
    marks, owner = marks[order], np.repeat(np.arange(len(parts)), [*map(len, parts)])[order]
    key, pixel, first = marks["key"], marks["pixel"], np.arange(len(marks))
    for apart in range(1, len(marks)):
        first = first[first + apart < len(marks)]
        first = first[(key[first] == key[first + apart]) & (pixel[first] == pixel[first + apart])]
        if not len(first):
            break
        second = first + apart
        same = (owner[first] != owner[second]) & _agree(marks[first], marks[second])
        if same.any():
            return min(zip(owner[first[same]].tolist(), owner[second[same]].tolist(), strict=True))
    return None


def _agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether marks of equal key have the same angle and, but for a gain, the same steps.

    A bright sky gives equal keys to two realisations, but their steps differ by the noise.
    """
    a, b = first["steps"].astype(float), second["steps"].astype(float)
    with np.errstate(all="ignore"):
        size_a, size_b = (np.sqrt(np.mean(steps**2, axis=1, keepdims=True)) for steps in (a, b))
        misfit = np.sqrt(np.mean((a / size_a - b / size_b) ** 2, axis=1))
        close = misfit * np.maximum(np.maximum(size_a, size_b)[:, 0], 1) < _SAME_STEPS
    return close & (np.abs(np.sin(first["angle"] - second["angle"])) < _SAME_ANGLE)
