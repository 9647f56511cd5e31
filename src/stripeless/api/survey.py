"""The scans that go into one map, this rank's share of them, and the mask of bright sources."""

import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import Comm, share_scans
from stripeless.io import limits
from stripeless.io.healpix import nside_of, to_nested
from stripeless.io.maps import read_mask
from stripeless.io.open import open_scans
from stripeless.io.reader import ScanReader
from stripeless.mapmaking.mapmaker import ScanLoader

FilePath = str | os.PathLike[str]
Scans = ScanReader | FilePath | Iterable[ScanReader | FilePath]
Mask = FilePath | np.ndarray


class Survey:
    """Every rank knows every scan's description, and reads the samples of its own.

    Use it in a `with` block, which frees the communicator of its team.
    """

    def __init__(self, scans: Scans, nside: int, comm: Any) -> None:
        limits.check_nside(nside)
        self.nside = int(nside)
        self.comm = comm if isinstance(comm, Comm) else Comm(comm)
        self.sources = open_scans(_listed(scans))
        numbers, self.team = share_scans(len(self.sources), self.comm)
        self.own = [self.sources[number] for number in numbers]
        # A scan's place in name order is the same for any ranks, and any order of the arguments.
        by_name = sorted(self.sources, key=lambda source: Path(source.name).parts[::-1])
        self.keys = {source: place for place, source in enumerate(by_name)}
        self._kept: ScanLoader | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.team.__exit__()

    def loader(self, source: ScanReader) -> ScanLoader:
        return self._kept or functools.partial(source.load, self.nside, self.team)

    def expect_rereading(self) -> None:
        """A rank with one scan has room to keep it."""
        if len(self.own) == 1:
            self._kept = functools.cache(self.loader(self.own[0]))

    def stokes(self, asked: str | None = None) -> str:
        """The Stokes parameters that the detectors can see, or those `asked` for if they can."""
        intensity = any(np.any(source.detectors.intensity) for source in self.sources)
        polarised = any(np.any(source.detectors.efficiency) for source in self.sources)
        seen, first = "I" * intensity + "QU" * polarised, self.sources[0].name
        if not seen:
            raise StripelessError(f"{first}: every detector's intensity and efficiency are 0")
        if asked and set(asked.upper()) & set("IQU") - set(seen):
            lacking = "efficiency" if intensity else "intensity"
            raise StripelessError(
                f"{asked} cannot be mapped, because every detector's {lacking} is 0 in {first}"
                f"{' and the other scans' * (len(self.sources) > 1)}: they see only {seen}"
            )
        return asked.upper() if asked else seen


def _listed(scans: Scans) -> list[ScanReader | FilePath]:
    listed = [scans] if isinstance(scans, ScanReader | str | os.PathLike) else list(scans)
    for scan in listed:
        if not isinstance(scan, ScanReader | str | os.PathLike):
            raise StripelessError(
                f"a scan must be a stripeless.Scan or a file's path, not {type(scan).__name__}"
            )
    return listed


def source_mask(mask: Mask | None, survey: Survey) -> Callable[[np.ndarray], np.ndarray] | None:
    """True for the survey's NESTED pixels in which any of `mask` is 0 or has no value."""
    if mask is None:
        return None
    nside, clear = _clear_pixels(mask, survey.sources[0].coord)
    levels = survey.nside.bit_length() - nside.bit_length()
    if levels < 0:
        parents, children = np.unique(clear >> -2 * levels, return_counts=True)
        clear = parents[children == 4**-levels]
    # Every sample is looked up. Stretches of clear pixels are few, and quick to search.
    breaks = np.flatnonzero(np.diff(clear) > 1)
    edges = np.concatenate([clear[:1], clear[breaks] + 1, clear[breaks + 1], clear[-1:] + 1])
    edges = np.sort(edges) << 2 * max(levels, 0)
    return lambda pixels: np.searchsorted(edges, pixels, side="right") % 2 == 0


def name_of(mask: Mask) -> str:
    return str(mask) if isinstance(mask, str | os.PathLike) else "the mask"


def _clear_pixels(mask: Mask, coord: str) -> tuple[int, np.ndarray]:
    """The mask's nside, and its sorted NESTED pixels that hold no source."""
    name = name_of(mask)
    if isinstance(mask, str | os.PathLike):
        read = read_mask(name)
        if read.coord not in (None, coord):
            raise StripelessError(f"{name} is in frame {read.coord}, but the scans are in {coord}")
        nside, clear = read.nside, read.pixels[read.values > 0]
    elif np.ndim(mask) == 1:
        nside = nside_of(len(mask), name)
        clear = np.sort(to_nested(nside, np.flatnonzero(np.ma.filled(mask, 0) > 0)))
    else:
        raise StripelessError(f"{name} must have shape (pixels,), not {np.shape(mask)}")
    if not len(clear):
        raise StripelessError(f"{name} is 0 everywhere: it should be 0 on the sources alone")
    return int(nside), clear.astype(np.int64)
