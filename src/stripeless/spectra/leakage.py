"""The spurious power that a method leaks from E, B and T, and its scaling to the measured sky."""

from typing import NamedTuple

import numpy as np

from stripeless.spectra.bootstrap import Resampled
from stripeless.spectra.master import BB, EE, TT

# The largest fraction of an excess of B that may leak into E and back into B, if the two excesses
# are to be solved for together. At 1 they cannot be told apart.
_MOST_FEEDBACK = 0.5


class SkyMeans(NamedTuple):
    """The mean bandpowers of each set in `debias.Skies`. For maps without I, `no_b` is `e_only`."""

    e_only: Resampled
    b_only: Resampled
    no_b: Resampled


def leaks_by_source(
    after: SkyMeans, before: SkyMeans, transfer: Resampled, trace: np.ndarray
) -> dict[int, Resampled]:
    """The spurious power [spectrum, band] for the fiducial sky, by its source: EE, BB or TT.

    `after` and `before` are the filtered and unfiltered skies. The spurious EB, TT and TE are the
    filtered power less F times the unfiltered power of the same skies, so that chance correlations
    in those skies cancel. `trace` is the BB that binning alone puts into EE, which is not counted
    as leakage.
    """
    factor = Resampled(np.where(np.isfinite(transfer.samples), transfer.samples, 0))
    from_e, from_b, from_both = (a - factor * b for a, b in zip(after, before, strict=True))
    from_e.samples[:, EE] = from_b.samples[:, BB] = 0
    from_e.samples[:, BB] = after.e_only.samples[:, BB]
    from_b.samples[:, EE] = (after.b_only[EE] - transfer[EE] * trace).samples
    from_t = from_both - from_e
    from_t.samples[:, [EE, BB]] = (after.no_b - after.e_only).samples[:, [EE, BB]]
    return {EE: from_e, BB: from_b, TT: from_t}


def scaled_to_measured(
    found: Resampled, expected: np.ndarray, leaks: dict[int, Resampled], transfer: Resampled
) -> Resampled:
    """Correct the bandpowers `found[realisation]` for a sky that differs from the fiducial one.

    They are already free of the fiducial leakage. This also subtracts, band by band, the leakage
    from each realisation's excess over `expected`. The excess of T is dealt with first. Those of E
    and B leak into each other, so they are solved for together. A source that cannot be measured is
    taken to have no excess.
    """

    def only(values: Resampled, where: np.ndarray) -> Resampled:
        return Resampled(np.where(where, values.samples, 0))

    def excess(source: int) -> Resampled:
        return only(found[:, source] - expected[source], known[source])

    known = np.isfinite(transfer.value) & (expected > 0)
    # The bias of each spectrum, for a unit excess in the source.
    slope = {
        source: only(leak / transfer / expected[source], known[source])
        for source, leak in leaks.items()
        if source < len(expected)
    }
    if TT in slope:
        found = found - slope[TT] * excess(TT)[:, None]
    feedback = only(slope[EE][BB] * slope[BB][EE], known[EE] & known[BB])
    apart = np.abs(feedback.value) < _MOST_FEEDBACK
    b = excess(BB) - only(slope[EE][BB], known[BB]) * excess(EE)
    b = only(b / (feedback * -1 + 1), apart)
    e = excess(EE) - only(slope[BB][EE], known[EE]) * b
    return found - slope[EE] * e[:, None] - slope[BB] * b[:, None]
