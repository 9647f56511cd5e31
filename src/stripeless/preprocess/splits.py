"""The halves of the data that a null test compares. The other half's samples are flagged."""

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import ScanLayout
from stripeless.data.sweeps import Sweeps


def _scan(layout: ScanLayout, number: int) -> np.ndarray:
    """Alternate scans."""
    return np.array(number % 2 == 0)


def _detector(layout: ScanLayout, number: int) -> np.ndarray:
    """Alternate horns. A horn's detectors stay together, so that each half can solve Q and U."""
    first = sum(layout.team.gather(len(layout.pointing.pixel))[: layout.team.rank])
    return (first + layout.detectors.horn[:, None]) % 2 == 0


def _direction(layout: ScanLayout, number: int) -> np.ndarray:
    """Sweeps towards greater azimuth, and then those back."""
    return Sweeps(layout).direction()


# From a scan and its number to the first half's samples, which broadcast to (detector, sample).
SPLITS = {"scan": _scan, "detector": _detector, "direction": _direction}


def parse_half(text: str) -> tuple[str, int]:
    """Read `split:1` or `split:2`."""
    split, _, half = (word.strip() for word in text.lower().partition(":"))
    if split not in SPLITS or half not in ("1", "2"):
        raise StripelessError(
            f"unknown half {text!r}: write SPLIT:1 or SPLIT:2, with SPLIT one of "
            + ", ".join(SPLITS)
        )
    return split, int(half)


def keep_half(layout: ScanLayout, number: int, split: str, half: int) -> ScanLayout:
    """The scan that is `number` among all, with flags on every sample outside half 1 or 2."""
    return layout.flagged(np.asarray(SPLITS[split](layout, number) != (half == 1)))
