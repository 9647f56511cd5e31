"""The flags of a sotodlib file, and which of them cut samples by default."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Iterator

import h5py
import numpy as np

from stripeless._runtime.notes import listed
from stripeless.io.axis_manager import Field, Ranges
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.hdf5 import Stored
from stripeless.io.reader import ALL_BITS, FlagSet, ScanReader

_UNION = "glitch_flags"  # all that sotodlib's map-makers cut
# The names that sotodlib gives to flags: of samples that the instrument did not measure, of other
# bad samples, and of good samples of some kind.
_UNMEASURED = re.compile(r"^(acu_drops|smurfgaps)")
_BAD = re.compile(r"^(glitch|jump|trend|det_bias|det_cal_nan|fp_|ptp_|inv_var|noisy_sub|dark)")
_GOOD = re.compile(r"^(turnarounds|(left|right)_scan|subscan_flags|valid(_data)?)$")


def take_flags(
    scan: ScanReader,
    file: h5py.File,
    fields: dict[str, Field],
    shape: tuple[int, int],
    choices: Choices,
) -> None:
    """Give the scan its `flag_sets`. Without the union, those that would go into it are cut."""
    check, united = Checker(scan.name), bool({_UNION, f"flags/{_UNION}"} & fields.keys())
    unknown = []
    for path, field in fields.items():
        flags: Ranges | Stored | None = None
        if field.encoding == "rangesmatrix":
            flags = Ranges(file, field.label)
        elif path.startswith("flags/") and field.encoding == "ndarray":
            flags = Stored(file, field.label)
        if flags is None or flags.shape not in (shape, shape[1:]):
            if path == f"flags/{_UNION}":
                check.fail(f"{path} must hold one flag for each sample")
            continue
        name, last = path.removeprefix("flags/"), path.rpartition("/")[2]
        cut = name == _UNION or _UNMEASURED.match(last) or (_BAD.match(last) and not united)
        rows = functools.partial(_detector_flags, flags, shape[0])
        scan.flag_sets[name] = FlagSet(rows, ALL_BITS if cut else 0)
        if not (choices.flags or united or cut or _GOOD.match(last)):
            unknown += [name] * any(map(np.any, flags.rows(range(shape[0]), slice(0, shape[1]))))
    if unknown:
        check.fail(
            f"it has no {_UNION} to show whether the flags {listed(unknown, 6)} mark bad samples: "
            f"give --flags default,{unknown[0]} to cut them, or --flags default to keep them"
        )
    if not choices.flags and (others := [n for n in scan.flag_sets if n not in scan.masks_in_use]):
        used = f"the flags that cut samples are {listed([*scan.masks_in_use], 6)}"
        scan.note(f"{used}, and not {listed(others, 6)}: choose with --flags", level=logging.INFO)


def _detector_flags(
    flags: Ranges | Stored, detectors: int, rows: np.ndarray, span: slice
) -> Iterator[np.ndarray]:
    """Yield flags by row of the TOD. A detector's flags apply to each of its demodulated fields."""
    return flags.rows(rows % detectors, span)
