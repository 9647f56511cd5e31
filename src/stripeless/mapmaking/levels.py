"""The parts of a map whose zero levels in I are unrelated.

Each detector has a free level in each scan. So it measures the differences in I between the pixels
that it crosses, but not their common level. A part is a set of pixels that such crossings connect,
and has one arbitrary zero level. The parts are found by union-find.
"""

from collections.abc import Sequence
from typing import Any

import ducc0
import numpy as np

from stripeless._kernels.jit import kernel
from stripeless.mapmaking.compression import CompressedScan
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.sharing import rows_in, run_starts

_MOST_LISTED = 100


class FreeLevels:
    """Finds the parts of a map, and numbers them in the order of their lowest pixels.

    `part` gives the part of each owned pixel. `of_detectors` gives, for each scan, the part of each
    detector. Part 0 holds the pixels in which no detector sees I.
    """

    def __init__(self, scans: Sequence[CompressedScan], space: PixelSpace) -> None:
        self._space, hit = space, space.shared.hit
        parent = np.arange(len(hit), dtype=np.int32)
        anchors = [np.full(len(scan.detectors), -1, np.int32) for scan in scans]
        crossed = np.zeros(len(hit), bool)
        for scan, anchor in zip(scans, anchors, strict=True):
            for runs in (subset.pointing for subset in scan.subsets):
                arrays = runs.first, runs.pixel, runs.weights, runs.bounds, runs.members
                unshared = runs.unshared.pixel, runs.unshared.column, runs.unshared.weights
                found = rows_in(hit, runs.pixels), scan.intensity != 0, anchor, parent, crossed
                _join_crossed(*arrays, *unshared, *found)
        _point_at_roots(parent)
        # Each rank labels a part by its lowest pixel. The owner of a pixel then sees which ranks'
        # labels mean the same part.
        label = np.append(np.where(crossed, hit.astype(np.int32)[parent], -1), -1).astype(np.int32)
        owned, links = np.full(len(space.pixels), -1, np.int32), [np.full((1, 2), -1)]
        for rows, theirs in space.shared.values_by_rank(label[:-1]):
            owned[rows] = ours = np.where(owned[rows] < 0, theirs, owned[rows])
            changes = np.union1d(run_starts(ours), run_starts(theirs))
            links.append(np.stack([ours[changes], theirs[changes]], axis=1)[theirs[changes] >= 0])
        links = space.comm.gather(np.unique(np.vstack(links), axis=0))
        names, pairs = np.unique(np.vstack(links), return_inverse=True)
        same = np.arange(len(names), dtype=np.int32)
        for one, other in pairs.reshape(-1, 2).tolist():
            _join(same, one, other)
        _point_at_roots(same)
        number = np.unique(same, return_inverse=True)[1].astype(np.int32)
        self._count, self.part = number.max() + 1, number[np.searchsorted(names, owned)]
        self.of_detectors = [number[np.searchsorted(names, label[anchor])] for anchor in anchors]

    @property
    def _weight(self) -> np.ndarray:
        space = self._space
        return space.hits * (space.solved & (space.weight[:, 0, 0] > 0))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return self._space.comm.sum(np.bincount(self.part, values, self._count).astype(float))

    def means(self, intensity: np.ndarray) -> np.ndarray:
        """Each part's mean over its solved pixels, weighted by hits."""
        weight = self._weight
        return self._sums(weight * intensity) / np.maximum(self._sums(weight), 1)

    def record(self) -> list[dict[str, Any]]:
        """The largest parts: how many solved pixels each has, and where its deepest pixel is."""
        space, weight, found = self._space, self._weight, []
        counts = self._sums(weight > 0).astype(int)
        base = ducc0.healpix.Healpix_Base(space.nside, "NEST")
        listed = min(np.count_nonzero(counts), _MOST_LISTED)
        for part in np.argsort(-counts, kind="stable")[:listed]:
            hits = np.append(weight * (self.part == part), 0)
            own = (-hits.max(), space.pixels[hits.argmax()]) if hits.any() else (0, 0)
            deepest = np.array([min(space.comm.gather(own))[1]])
            theta, phi = np.degrees(base.pix2ang(deepest)[0]).tolist()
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
    weights: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    unshared_pixel: np.ndarray,
    unshared_place: np.ndarray,
    unshared_weights: np.ndarray,
    rows: np.ndarray,
    sees_i: np.ndarray,
    anchor: np.ndarray,
    parent: np.ndarray,
    crossed: np.ndarray,
) -> None:
    """Join the pixels that each detector crosses, and mark them in `crossed`.

    `anchor` gets one such pixel for each detector.
    """
    for h in range(len(first)):
        own, root = members[bounds[h] : bounds[h + 1]], -1
        for r in range(first[h, 0], first[h, -1] if sees_i[own].any() else first[h, 0]):
            if weights[r, 0]:
                p = np.int64(rows[pixel[r]])
                crossed[p] = True
                if parent[p] != root:
                    root = _join(parent, p if root < 0 else root, p)
        for d in own:
            if sees_i[d] and root >= 0:
                anchor[d] = _join(parent, root, root if anchor[d] < 0 else anchor[d])
    for e in range(len(unshared_pixel)):
        d, p = (
            np.int64(unshared_place[e]) // (first.shape[1] - 1),
            np.int64(rows[unshared_pixel[e]]),
        )
        if unshared_weights[e, 0]:
            anchor[d], crossed[p] = _join(parent, p if anchor[d] < 0 else anchor[d], p), True


@kernel
def _point_at_roots(parent: np.ndarray) -> None:
    """Point each pixel at its root. One pass is enough, since no parent follows its child."""
    for p in range(len(parent)):
        parent[p] = parent[parent[p]]
