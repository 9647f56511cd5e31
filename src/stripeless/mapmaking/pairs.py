"""Keeps intensity out of a filtered map's Q and U.

Binning separates I from Q and U only because I is the same at each visit to a pixel. After a filter
it is not. So Q and U are binned from the differences of each horn's detectors, which hold no I, and
I from their sum. Samples that have no partner are left out.

A scan that would lose much of its weight in this way is binned as it is. Its leak is then found by
filtering a destriped map of I (`IntensityTOD`), and subtracted.
"""

from dataclasses import dataclass, replace

import numpy as np

from stripeless.data.scan import Rows, ScanLayout
from stripeless.mapmaking.horns import live_horns, white_noise_whitening

_LEAST_KEPT = 0.6  # of a scan's weight in Q and U must have a partner, for pairs to be used
_LEAST_IN_DIFFERENCE = 0.25  # of a horn's weight, as when its NETs differ by 3.7 times
_MOST_IN_SUM = 0.1  # of Q and U, relative to I: that of a pair 6 degrees from orthogonal
_FAINT = 0.05  # of a horn's response to Q and U; a difference with less cannot correct the sum


@dataclass(frozen=True)
class Pairs:
    """A scan's horns as sums and differences, each with a white noise of 1."""

    layout: ScanLayout  # with a horn's flags shared, and the unpaired detectors flagged
    mixing: dict[int, np.ndarray]  # by horn: (sum and differences, detector with good samples)
    response: dict[int, np.ndarray]  # by horn: (sum and differences, I Q U)
    ideal: bool  # whether binning them is the same as binning the detectors


def pairs_of(layout: ScanLayout) -> Pairs | None:
    """The scan's pairs, or None if too few of its samples have a partner.

    Every rank of the layout's team must call it.
    """
    responses, mixing, response = layout.detectors.response(), {}, {}
    flags, ideal, kept, whole = layout.flags, True, 0.0, 0.0
    sizes = np.bincount(layout.detectors.horn)
    for horn in live_horns(layout):
        whitening = white_noise_whitening(layout, horn.rows)
        seen = whitening @ responses[horn.rows]
        polarised = np.sum(seen[:, 1:] ** 2, axis=1)
        weight = polarised @ (layout.samples - np.count_nonzero(horn.bad, axis=1))
        whole += weight
        if not np.any(seen[:, 0] * polarised):  # no detector sees both I and polarisation
            kept += weight
            continue
        rotation, bad = _sum_and_differences(seen), horn.some_bad()
        if rotation is None or len(horn.groups) > 1 or len(horn.rows) < sizes[horn.number]:
            flags = layout.all_flags().copy() if flags is None or flags is layout.flags else flags
            flags[horn.all_rows], ideal = True, False
            if rotation is not None:
                flags[horn.rows] = bad if bad.size else False
        if rotation is not None and not (bad.size and bad.all()):
            mixed = rotation @ seen
            mixed[0, 1:] = mixed[1:, 0] = 0
            mixing[horn.number], response[horn.number] = rotation @ whitening, mixed
            if np.sum(mixed[1:] ** 2) > _LEAST_IN_DIFFERENCE * polarised.sum():
                kept += polarised.sum() * (layout.samples - np.count_nonzero(bad))
            ideal &= bool(np.abs(seen[:, 0] @ seen[:, 1:]).max() < 1e-9 * np.sum(seen**2))
    kept, whole = layout.team.sum(np.array([kept, whole]))
    if kept < _LEAST_KEPT * whole:
        return None
    return Pairs(replace(layout, flags=flags), mixing, response, ideal)


def _sum_and_differences(seen: np.ndarray) -> np.ndarray | None:
    """The matrix that mixes whitened detectors, whose response is `seen` (detector, I Q U).

    Its first row is the quietest sum that holds no Q or U, and its others are orthonormal and hold
    no I. It is None if there is no such sum.
    """
    intensity, polarisation = seen[:, 0], seen[:, 1:]
    differences = np.linalg.qr(seen[:, :1], mode="complete").Q[:, 1:].T
    rows, sizes, angles = np.linalg.svd(differences @ polarisation, full_matrices=False)
    strong = sizes > _FAINT * np.linalg.norm(polarisation)
    excess = angles[strong] @ (intensity @ polarisation) / sizes[strong]
    total = intensity - rows[:, strong] @ excess @ differences
    if np.linalg.norm(total @ polarisation) > _MOST_IN_SUM * total @ intensity:
        return None
    return np.vstack([total / np.linalg.norm(total), differences])


@dataclass(frozen=True)
class IntensityTOD:
    """The `TOD` of the sky `values` (pixel, I Q U), whose sorted `pixels` hold the good samples.

    Q and U are 0, except in pixels where they cannot be told from I.
    """

    layout: ScanLayout
    pixels: np.ndarray
    values: np.ndarray

    def __getitem__(self, rows: Rows, /) -> np.ndarray:
        detectors, pointing = self.layout.detectors, self.layout.pointing
        horns, response = detectors.horn[rows], detectors.response()[rows]
        streams = np.empty((len(horns), self.layout.samples))
        for horn in np.unique(horns):
            i, q, u = self.values[np.searchsorted(self.pixels[:-1], pointing.pixel[horn])].T
            cos, sin, own = pointing.cos2psi[horn], pointing.sin2psi[horn], horns == horn
            streams[own] = response[own] @ np.array([i, q * cos + u * sin, u * cos - q * sin])
        return streams
