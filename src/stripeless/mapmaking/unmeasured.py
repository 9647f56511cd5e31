"""The smooth patterns on the sky that templates can mimic, and so leave unmeasured.

A ground template absorbs any pattern that depends on declination alone. A common-mode template
absorbs any pattern of I that is wider than the focal plane. Pixels and bins make the degeneracy
slightly inexact, so the solver still returns these patterns, but they have almost no weight.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.scan_operators import ScanOperators
from stripeless.mapmaking.smooth_modes import SmoothModes
from stripeless.mapmaking.templates import ground, parse_template

LEAST_WEIGHT = 0.02  # a mode with less than this share of its white-noise weight is unmeasured
_SEARCHED = 1500  # smooth modes among which the search is made
_AT_ONCE = 512  # amplitudes in one dense block
_STEPS_ACROSS = 3  # joined steps of a common-mode template between two nodes of the modes


class UnmeasuredModes:
    """Finds the unmeasured `patterns`, (owned pixel, stokes, mode).

    They are orthonormal under the white-noise weights. Each template is examined by itself, and its
    amplitudes are treated as independent.
    """

    def __init__(
        self, space: PixelSpace, scans: Sequence[ScanOperators], names: Sequence[str]
    ) -> None:
        self._space = space
        modes = SmoothModes(space, _SEARCHED)
        basis, found = modes.orthonormal(), []
        for k in range(len(names)):
            absorbed = np.zeros((modes.count,) * 2)
            for scan in scans:
                _add_absorbed(scan, k, modes, space.nside, absorbed)
            share = basis.T @ space.comm.sum(absorbed) @ basis
            found.append(scipy.linalg.eigh(share, subset_by_value=(1 - LEAST_WEIGHT, np.inf))[1])
        vectors, sizes, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
        distinct = basis @ vectors[:, sizes > 0.5]  # two templates may find the same mode
        distinct = space.comm.gather(distinct)[0]  # the signs may differ between ranks
        self.patterns = np.empty((len(space.pixels), space.stokes, distinct.shape[1]))
        vector = np.empty((space.size, 1))
        for k, amplitudes in enumerate(distinct.T):
            modes.expand(amplitudes[:, None], vector)
            self.patterns[..., k] = space.to_sky(vector)[..., 0]
        if any(parse_template(name)[0].basis is ground for name in names):
            self._add_uniform_patterns()

    def _add_uniform_patterns(self) -> None:
        """Complete any uniform I, Q or U that the patterns nearly span.

        Under a smooth ground template a uniform Q or U can be huge, so even a small remainder of it
        would spoil the map.
        """
        weight, count = self._space.weight, self.patterns.shape[2]
        for unit in np.eye(self._space.stokes):
            whole = np.broadcast_to(unit[:, None], (len(weight), len(unit), 1))
            rest = self.remove(whole)
            own = np.array([np.sum(one * (weight @ one)) for one in (whole, rest)])
            norm, left = self._space.comm.sum(own)
            if count and 1e-12 * norm < left < LEAST_WEIGHT * norm:
                self.patterns = np.dstack([self.patterns, rest / left**0.5])

    @cached_property
    def polarised(self) -> bool:
        """Whether any combination of the patterns has most of its weight in Q and U."""
        space, first = self._space, self._space.stokes % 2
        own = self.patterns[:, first:]
        products = np.tensordot(own, space.weight[:, first:, first:] @ own, ((0, 1), (0, 1)))
        return bool(np.any(np.linalg.eigvalsh(space.comm.sum(products)) > 0.5))

    def remove(self, sky: np.ndarray) -> np.ndarray:
        """`sky` (pixel, stokes, realisation) without its best fit of the patterns."""
        space = self._space
        patterns = self.patterns.reshape(space.size, self.patterns.shape[2])
        weighted = (space.weight @ sky).reshape(space.size, sky.shape[2])
        return sky - (patterns @ space.comm.sum(patterns.T @ weighted)).reshape(sky.shape)


def _add_absorbed(
    scan: ScanOperators, k: int, modes: SmoothModes, nside: int, absorbed: np.ndarray
) -> None:
    """Add this rank's part of the weight that a scan's template `k` takes from the modes."""
    assert scan.templates is not None
    templates = scan.templates
    # A common mode's steps are far finer than these modes. Joining a few hardly changes what they
    # absorb, and spares most of the work.
    joined, shared = 1, templates.matrix.sharing[k] == "plane"
    if shared:
        pixels_across = modes.spacing * nside / _STEPS_ACROSS
        joined = max(1, int(pixels_across * templates.steps_in_a_pixel(k)))
    nodes, weights = modes.at(scan.pointing.pixels).of_pixels()
    seen, weight = templates.with_smooth_modes(k, joined, nodes, weights, modes.count)
    if shared:
        seen = sum(scan.team.gather_on_first(seen), sparse.csr_array(seen.shape))
    scale = np.divide(1, np.sqrt(weight), out=0 * weight, where=weight > 0)
    for start in range(0, len(weight), _AT_ONCE):
        part = seen[start : start + _AT_ONCE]
        used = np.flatnonzero(np.bincount(part.indices, minlength=modes.count))
        dense = part.toarray()[:, used] * scale[start : start + _AT_ONCE, None]
        absorbed[np.ix_(used, used)] += dense.T @ dense
