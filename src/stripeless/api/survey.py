"""The scans that go into one map, and this rank's share of them."""

import functools
import json
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, listed, report
from stripeless._runtime.parallel import ALONE, Comm, share_scans
from stripeless.data import marks
from stripeless.data.quality import Cut
from stripeless.data.scan import ScanLayout
from stripeless.data.sweeps import NoSweepsError
from stripeless.io import limits, offers
from stripeless.io.choices import Choices
from stripeless.io.inherited import inherited_places
from stripeless.io.loading import load_scan
from stripeless.io.open import FilePath, OpenScans, open_scans
from stripeless.io.reader import ALL_BITS, ScanReader
from stripeless.io.repeats import repeated
from stripeless.io.selection import bands_of, chosen_detectors, distinct_bands, other_bands
from stripeless.preprocess.cleaning import dead_cuts, with_cuts
from stripeless.preprocess.kept import Allowance, Loaded, Loader, allowance_bytes
from stripeless.preprocess.splits import Half

Scans = ScanReader | FilePath | Iterable[ScanReader | FilePath] | OpenScans

_PEEKED_ROWS, _PEEKED_SAMPLES = 16, 1024  # read from a scan to see whether it is noisy


class Survey:
    """The opened scans of one map, shared among the MPI ranks.

    Every rank knows the description of every scan (`sources`), but reads the samples of only some
    (`own`). Ranks that share one scan form a `team`. Use it in a `with` block: on leaving, it logs
    the warnings that the scans collected, and frees the team's communicator.

    Args:
        choices: The keywords of `open_scan`.
        own_noise: Whether the scans' own noise models will be used.
        trial: Raises `NoSweepsError` for a scan that the method cannot use. That scan is left out.
    """

    def __init__(
        self,
        scans: Scans,
        nside: int,
        comm: Any,
        choices: Mapping[str, Any],
        own_noise: bool = True,
        trial: Callable[[ScanLayout], object] | None = None,
    ) -> None:
        limits.check_nside(nside)
        self.nside, self._own_noise = int(nside), own_noise
        self.comm = comm if isinstance(comm, Comm) else Comm(comm)
        if not isinstance(scans, OpenScans):
            scans = open_scans(_listed(scans), Choices.parse(choices))
        self.sources, self.paths = _named_apart(scans.scans), scans.paths
        self.left_out = dict(scans.left_out)
        notes = scans.notes + (self._leave_out_unusable(trial) if trial else [])
        report(self._notes() + notes, self.comm)
        numbers, self.team = share_scans(len(self.sources), self.comm)
        self.own = [self.sources[number] for number in numbers]
        # A scan's key is its place in name order, which depends on neither the number of ranks
        # nor the order of the arguments.
        by_name = sorted(self.sources, key=lambda s: (Path(s.origin).parts[::-1], s.span.start))
        self.keys = {source: place for place, source in enumerate(by_name)}
        self.dead: dict[ScanReader, list[Cut]] = {}  # of this rank's detectors, once loaded
        self._places: dict[ScanReader, np.ndarray] = {}  # of the samples to mark, once loaded
        self._marks: dict[ScanReader, np.ndarray] = {}
        self._marked = marks.marks_per_scan(len(self.sources))
        self._kept: dict[ScanReader, Loader] = {}
        self.allowance = Allowance()

    def __enter__(self) -> Self:
        # Ranks that share a scan communicate as they clean it, so none may use a cached copy.
        self.allowance.size_bytes = allowance_bytes() if self.team.size == 1 else 0
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        # After a failure the other ranks may never get here, so each logs only its own warnings.
        report(self._notes(), ALONE if failure else self.comm)
        self.team.__exit__()
        self._kept.clear()

    def ignore_stated_noise(self) -> None:
        """Leave the scans' own noise models out of the warnings and the record."""
        self._own_noise = False

    def _notes(self) -> list[Note]:
        notes = [note for source in self.sources for note in source.take_notes()]
        return [n for n in notes if self._own_noise or not n.cause.startswith(offers.NOISE_MODEL)]

    def _leave_out_unusable(self, trial: Callable[[ScanLayout], object]) -> list[Note]:
        if len(self.sources) == 1:
            return []
        own = [
            _fault(self.sources[k], self.nside, trial) for k in self.comm.part(len(self.sources))
        ]
        faults = [fault for part in self.comm.gather(own) for fault in part]
        if all(faults):
            raise StripelessError(f"{self.sources[0].name}: {faults[0]}, and no other scan will do")
        unusable = {s.name: fault for s, fault in zip(self.sources, faults, strict=True) if fault}
        self.sources = [s for s, fault in zip(self.sources, faults, strict=True) if not fault]
        self.left_out |= unusable
        return [Note(name, f"left out of the map: {why}", why) for name, why in unusable.items()]

    def loader(self, source: ScanReader) -> Loader:
        """A function that loads the scan, with its dead detectors flagged."""
        return lambda: self._kept[source]() if self._kept else self._load(source)

    def _load(self, source: ScanReader) -> Loaded:
        layout, signal = load_scan(source, self.nside, self.team)
        if source not in self.dead:
            own = marks.places_in(signal, layout.all_flags(), -(-self._marked // len(source.names)))
            self._places[source] = np.concatenate([inherited_places(source, layout), own])
            self.mark(source, layout)
            cuts = dead_cuts(layout, signal)
            self.dead[source] = cuts if cuts and self._holds_noise else []
        return with_cuts(layout, self.dead[source]), signal

    def mark(self, source: ScanReader, layout: ScanLayout) -> None:
        """Note which of a loaded scan's samples are used: those that `layout` does not flag."""
        self._marks[source] = marks.marks_at(self._places[source], layout, source.span.start)

    def marks(self) -> np.ndarray:
        """The marks of the loaded scans. Every rank must call it. Repeated samples are refused."""
        parts: dict[int, list[np.ndarray]] = {key: [] for key in range(len(self.sources))}
        for own in self.comm.gather({self.keys[s]: found for s, found in self._marks.items()}):
            for key, found in own.items():
                parts[key].append(found)
        each = [marks.of_one_scan(found, self._marked) for found in parts.values()]
        for pair in marks.sharing(each):
            first, second = (source for source in self.sources if self.keys[source] in pair)
            if not other_bands(bands_of([first]), bands_of([second])):
                raise repeated(first, second)
        return marks.joined(each)

    def bands(self, half: Half | None = None) -> list[str]:
        """Each mapped detector's band. Several bands are refused, unless they were chosen."""
        labels: list[str] = []
        chosen = all({"band", "merge_bands"} & {*s.record.get("choices", ())} for s in self.sources)
        for source in self.sources:
            used = np.ones(len(source.names), bool)
            if half and half.selection and half.split in ("band", "detectors"):
                used = chosen_detectors(source, half.selection) == (half.number == 1)
                chosen |= half.split == "band"
            labels += compress(source.bands or (), used)
        if len(bands := distinct_bands(labels)) > 1 and not chosen:
            raise StripelessError(
                f"the scans hold {len(bands)} frequency bands ({listed(bands)}), whose skies one "
                "map would average: choose one with --band, or give --merge-bands (in a config, "
                "data.band or data.merge_bands)"
            )
        return labels

    @functools.cached_property
    def _holds_noise(self) -> bool:
        """Whether the TOD are noisy, judged from a short stretch of each scan.

        In noiseless data a constant signal may be the sky, so it is no sign of a dead detector.
        """
        for source in self.sources:
            middle = (source.span.start + source.span.stop) // 2
            stop = min(middle + _PEEKED_SAMPLES, source.span.stop)
            rows = np.arange(0, len(source.detectors), 1 + len(source.detectors) // _PEEKED_ROWS)
            signal = source.with_samples(
                max(stop - _PEEKED_SAMPLES, source.span.start), stop
            ).signal_uK(rows)
            changes = np.isfinite(signal[:, 1:]) & (signal[:, 1:] != signal[:, :-1])
            if np.any(2 * changes.sum(axis=1) > changes.shape[1]):
                return True
        return False

    def record(self) -> dict[str, Any]:
        """What was read, for MAP.json. Scans that were read in the same way share one entry."""
        alike: dict[str, list[ScanReader]] = {}
        for source in self.sources:
            flags = {
                k: "all" if bits == ALL_BITS else bits for k, bits in source.masks_in_use.items()
            }
            record = source.record | {"flags": flags, "flags_offered": [*source.flag_sets]}
            record |= {"bands": bands_of([source]), "detectors": len(source.detectors)}
            record |= {"sample_rate_hz": float(f"{source.sample_rate_hz:.6g}")}
            record["noise_stated"] = [*source.stated_noise] * self._own_noise
            if "noise_model" in record and not self._own_noise:
                record["noise_model"] = None
            alike.setdefault(json.dumps(record), []).append(source)
        read = [{"scans": [s.name for s in same]} | json.loads(key) for key, same in alike.items()]
        names = [source.name for source in self.sources]
        return {"scans": names, "read": read, "left_out": self.left_out}

    def expect_rereading(self) -> None:
        """Keep loaded scans in memory, within `allowance`. A rank's only scan is always kept."""
        keeping = functools.cache if len(self.own) == 1 else self.allowance.keeping
        if not self._kept:
            self._kept = {s: keeping(functools.partial(self._load, s)) for s in self.own}

    def stokes(self, asked: str | None = None) -> str:
        """The Stokes parameters that the detectors see, or `asked` if they see all of those."""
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

    def solving_for(self, asked: str | None) -> dict[str, Any]:
        """The `MapSettings` that give a map of the Stokes parameters `asked`.

        If any detector sees I, a map of Q and U must solve for I too, and then marginalise over it.
        """
        stokes = self.stokes(asked)
        hidden = stokes == "QU" and self.stokes() == "IQU"
        return {"stokes": "IQU" if hidden else stokes, "marginalise_i": hidden}


def _named_apart(scans: list[ScanReader]) -> list[ScanReader]:
    """Number any scans that share a name, since findings and cuts identify a scan by its name."""
    named, seen = [], Counter[str]()
    for scan in scans:
        seen[scan.name] += 1
        if (count := seen[scan.name]) > 1:
            scan = scan.copy()
            scan.name = f"{scan.name} ({count})"
        named.append(scan)
    return named


def _fault(source: ScanReader, nside: int, trial: Callable[[ScanLayout], object]) -> str | None:
    """Why `trial` fails on the scan, or None. Only the first horn with valid pointing is tried."""
    for horn in range(source.horns):
        one = source.with_detectors(np.flatnonzero(source.detectors.horn == horn)[:1])
        layout, _ = load_scan(one, nside)
        if np.any(layout.pointing.pixel >= 0):
            break
    try:
        trial(layout)
    except NoSweepsError as error:
        return error.reason
    return None


def _listed(
    scans: ScanReader | FilePath | Iterable[ScanReader | FilePath],
) -> list[ScanReader | FilePath]:
    items = [scans] if isinstance(scans, ScanReader | str | os.PathLike) else list(scans)
    for scan in items:
        if not isinstance(scan, ScanReader | str | os.PathLike):
            raise StripelessError(
                f"a scan must be a stripeless.Scan or a file's path, not {type(scan).__name__}"
            )
    return items
