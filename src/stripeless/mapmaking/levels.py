"""The parts of a map whose zero levels in I are unrelated.

Each detector's level is free in each scan, so it ties together the pixels that it crosses and no
others. A part is a set of pixels that such crossings connect.
"""

from collections.abc import Sequence
from typing import Any

import ducc0
import numpy as np

from stripeless._kernels.jit import kernel
from stripeless.mapmaking.compression import CompressedScan
from stripeless.mapmaking.pixels import PixelSpace

_MOST_LISTED = 100


class FreeLevels:
    """`part` numbers each pixel's part, and `of_detectors` that of each scan's detectors."""

    def __init__(self, scans: Sequence[CompressedScan], space: PixelSpace) -> None:
        self._space = space
        parent, rows = np.arange(len(space.pixels), dtype=np.int32), iter(space.rows)
        anchors = [np.full(len(scan.detectors), -1, np.int32) for scan in scans]
        for scan, anchor in zip(scans, anchors, strict=True):
            for runs in (subset.pointing for subset in scan.subsets):
                arrays = runs.first, runs.pixel, runs.bounds, runs.members, next(rows)
                _join_crossed(*arrays, scan.intensity != 0, anchor, parent)
        _merge(parent, parent)
        for other in space.comm.gather(parent.copy()) if space.comm.size > 1 else ():
            _merge(other, parent)
        self.part = np.unique(parent, return_inverse=True)[1]
        self.of_detectors = [self.part[anchor] for anchor in anchors]
        self._weight = space.hits * (space.solved & (space.weight[:, 0, 0] > 0))

    def means(self, intensity: np.ndarray) -> np.ndarray:
        """Each part's mean over its solved pixels, weighted by hits."""
        hits = np.bincount(self.part, self._weight)
        return np.bincount(self.part, self._weight * intensity) / np.maximum(hits, 1)

    def record(self) -> list[dict[str, Any]]:
        """The largest parts that have solved pixels: how many, and where the deepest is."""
        counts, found = np.bincount(self.part, self._weight > 0).astype(int), []
        base = ducc0.healpix.Healpix_Base(self._space.nside, "NEST")
        for part in np.argsort(-counts, kind="stable")[
            : min(np.count_nonzero(counts), _MOST_LISTED)
        ]:
            deepest = self._space.pixels[[np.argmax(self._weight * (self.part == part))]]
            theta, phi = np.degrees(base.pix2ang(deepest.astype(np.int64))[0]).tolist()
            place = {"lon_deg": round(phi, 2), "lat_deg": round(90 - theta, 2)}
            found.append({"pixels": int(counts[part])} | place)
        return found


@kernel
def _join(parent: np.ndarray, a: int, b: int) -> int:
    """Join two pixels' trees under the lower root, and return it."""
    while parent[a] != a:
        a = parent[a]
    root = b
    while parent[root] != root:
        parent[root] = parent[parent[root]]
        root = parent[root]
    parent[max(a, root)] = parent[b] = min(a, root)
    return min(a, root)


@kernel
def _join_crossed(
    first: np.ndarray,
    pixel: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    rows: np.ndarray,
    sees_i: np.ndarray,
    anchor: np.ndarray,
    parent: np.ndarray,
) -> None:
    """Join the pixels of each group's runs. `anchor` gets a pixel that each detector crosses."""
    for g in range(len(first)):
        root = -1
        for d in members[bounds[g] : bounds[g + 1]]:
            if sees_i[d] and first[g, 0] < first[g, -1]:
                start = np.int64(rows[pixel[first[g, 0]]])
                root = anchor[d] = _join(parent, start, start if anchor[d] < 0 else anchor[d])
        for r in range(first[g, 0], first[g, -1] if root >= 0 else first[g, 0]):
            crossed = np.int64(rows[pixel[r]])
            if parent[crossed] != root:
                root = _join(parent, root, crossed)


@kernel
def _merge(other: np.ndarray, parent: np.ndarray) -> None:
    """Add the links of `other`, and point every pixel straight at its root."""
    for p in range(len(parent)):
        _join(parent, np.int64(other[p]), p)
    for p in range(len(parent)):
        parent[p] = parent[parent[p]]
