"""Splitting the data into halves for a null test, by flagging the samples of the other half."""

from dataclasses import dataclass

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import ScanLayout
from stripeless.data.sweeps import Sweeps
from stripeless.io.choices import Choices
from stripeless.io.reader import ScanReader
from stripeless.io.selection import chosen_detectors, chosen_times, flag_masks


def _scan(layout: ScanLayout, number: int) -> np.ndarray:
    """Alternate scans."""
    return np.array(number % 2 == 0)


def _detector(layout: ScanLayout, number: int) -> np.ndarray:
    """Alternate horns. A horn's detectors stay together, so that each half can solve Q and U."""
    first = sum(layout.team.gather(len(layout.pointing.pixel))[: layout.team.rank])
    return (first + layout.detectors.horn[:, None]) % 2 == 0


def _direction(layout: ScanLayout, number: int) -> np.ndarray:
    """Sweeps towards greater azimuth are half 1, and the return sweeps are half 2."""
    return Sweeps(layout).direction()


# Each takes a scan and its index among all the scans. It returns a boolean array that is true for
# the samples of half 1, and that broadcasts to (detector, sample).
SPLITS = {"scan": _scan, "detector": _detector, "direction": _direction}
_SELECTIONS = ("detectors", "band", "time", "flags")


@dataclass(frozen=True)
class Half:
    """One half of the data: half 1 or 2 of one of `SPLITS`, or of a selection.

    With a selection, half 1 is the selected data and half 2 is all the rest.
    """

    split: str
    number: int
    text: str  # as the user wrote it
    selection: Choices | None = None

    @classmethod
    def parse(cls, text: str) -> "Half":
        """Read `SPLIT:N` or `KEY=VALUE:N`."""
        split, _, number = (word.strip() for word in text.rpartition(":"))
        key, equals, value = split.partition("=")
        key = key.strip().lower()
        if number not in ("1", "2") or key not in (_SELECTIONS if equals else SPLITS):
            raise StripelessError(
                f"unknown half {text!r}: write SPLIT:1 or SPLIT:2, with SPLIT one of "
                + ", ".join([*SPLITS, *(f"{key}=..." for key in _SELECTIONS)])
            )
        return cls(key, int(number), text, Choices.parse({key: value}) if equals else None)

    def outside(self, layout: ScanLayout, scan: ScanReader | None, number: int) -> np.ndarray:
        """True for the samples that are not in this half. It broadcasts to (detector, sample).

        `number` is the scan's index among all the scans. `scan` is needed only for a selection.
        """
        if self.selection is None or scan is None:
            first = SPLITS[self.split](layout, number)
        elif self.selection.time:
            first = chosen_times(scan, self.selection.time)
        elif self.selection.flags:
            masks = {k: bits for k, bits in flag_masks(scan, self.selection.flags).items() if bits}
            found = scan.read_flag_bits(scan.rows(layout.team), masks)
            first = np.array([*found], bool).reshape(-1, scan.samples)
        else:
            first = chosen_detectors(scan, self.selection)[scan.rows(layout.team), None]
        return np.asarray(first != (self.number == 1))
