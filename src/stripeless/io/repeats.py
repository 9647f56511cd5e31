"""Refusing scans that hold the same samples, as far as that shows before they are loaded.

Once they are loaded, `data.marks` finds the copies that have other names or no timestamps.
"""

import hashlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.io.reader import ScanReader
from stripeless.io.selection import DEMODULATED, bands_of, other_bands

_PROBES, _PROBE_BYTES = 32, 512
_SEGMENT, _FEWEST_SEGMENTS, _COMPARED = 64, 8, 4096  # samples, segments, samples
_SAME_DIRECTION = np.radians(1)


def refuse_overlaps(scans: list[ScanReader]) -> None:
    """Refuse two scans of one detector at one time, unless their noise is independent."""
    start_s = {scan: _start_s(scan) for scan in scans}
    stop_s = {scan: start_s[scan] + (scan.samples - 1) / scan.sample_rate_hz for scan in scans}
    latest: dict[str, tuple[ScanReader, int]] = {}  # by detector: the scan that ends last, and row
    for scan in sorted(filter(start_s.get, scans), key=start_s.__getitem__):
        compared = {scan}
        for row, name in enumerate(DEMODULATED.sub("", name) for name in scan.names):
            other, other_row = latest.get(name, (scan, row))
            times = start_s[scan], min(stop_s[other], stop_s[scan])
            if other not in compared and times[0] < times[1]:
                compared.add(other)
                if _same_stream(_during(other, other_row, *times), _during(scan, row, *times)):
                    raise repeated(other, scan)
            if name not in latest or stop_s[scan] > stop_s[other]:
                latest[name] = scan, row


def _start_s(scan: ScanReader) -> float:
    """The time of the first sample, or 0 if the scan has no clock or one that starts at 0."""
    if scan.clock is None or not scan.clock.first:
        return 0.0
    first = scan.with_samples(scan.span.start, scan.span.start + 1)
    return float(np.nan_to_num(first.times[0])) if scan.span.start else scan.clock.first


def _during(scan: ScanReader, row: int, start_s: float, stop_s: float) -> ScanReader:
    """A short stretch of one detector, about the middle of this range of time."""
    distance = np.nan_to_num(abs(scan.read_seconds() - (start_s + stop_s) / 2), nan=np.inf)
    # A tie between two samples must not be settled by how each file rounds its timestamps.
    middle = int(np.argmax(distance < distance.min() + 0.1 / scan.sample_rate_hz))
    reach = min(_COMPARED // 2, int((stop_s - start_s) * scan.sample_rate_hz / 2))
    start, stop = max(middle - reach, 0), min(middle + reach + 1, scan.samples)
    one = scan.with_detectors(np.array([row]))
    return one.with_samples(scan.span.start + start, scan.span.start + stop)


def _same_stream(a: ScanReader, b: ScanReader) -> bool:
    """Whether two simultaneous stretches are one detector's data, perhaps after processing."""
    (theta, phi), (other_theta, other_phi) = (
        (one.theta[0, one.samples // 2], one.phi[0, one.samples // 2]) for one in (a, b)
    )
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        chord = np.hypot(theta - other_theta, 2 * np.sin(theta) * np.sin((phi - other_phi) / 2))
        if (
            not chord < _SAME_DIRECTION
            or other_bands(bands_of([a]), bands_of([b]))
            or a.flags.all()
            or b.flags.all()
        ):
            return False
        demodulated = {bool(DEMODULATED.match(one.names[0])) for one in (a, b)}
        if len(demodulated) > 1 or abs(a.sample_rate_hz / b.sample_rate_hz - 1) > 0.01:
            return True
        tods = [
            np.where(one.flags, np.nan, one.signal)[0, : min(a.samples, b.samples)]
            for one in (a, b)
        ]
        steps = np.diff(np.array(tods, float))
        steps[:, ~np.isfinite(steps).all(axis=0)] = 0
        return _filtered_copy(steps)


def _filtered_copy(steps: np.ndarray) -> bool:
    """Whether one of two rows is the other, or a linear filter of it.

    Two realisations of a bright sky are coherent too, but no filter explains how they differ.
    """
    count = steps.shape[1] // _SEGMENT
    if count < _FEWEST_SEGMENTS:
        return bool(np.std(steps[0] - steps[1]) < 1e-4 * np.std(steps[0]))
    segments = steps[:, : count * _SEGMENT].reshape(2, count, _SEGMENT)
    a, b = np.fft.rfft(segments * np.hanning(_SEGMENT))
    power_a, power_b, difference = (np.sum(abs(one) ** 2, axis=0) for one in (a, b, a - b))
    unexplained = power_b - abs(np.sum(a * b.conj(), axis=0)) ** 2 / power_a
    explained = unexplained < np.clip(difference / 4, 1e-10 * power_b, power_b / 10)
    return bool(np.mean(explained) > 0.2)


def repeated(first: ScanReader, second: ScanReader) -> StripelessError:
    return StripelessError(
        f"{second.name} holds samples that {first.name} holds too, as a copy would, so they would "
        "count twice: give only one of them, or choose separate parts with --time or --detectors"
    )


def refuse_copies(scans: list[ScanReader]) -> None:
    """Refuse a file that is given twice, by name, link or byte-for-byte copy."""
    for first, second in _sharing_samples(_alike(scans, _identity)):
        if first.name == second.name:
            raise StripelessError(f"{first.name} is given twice")
        raise StripelessError(f"{first.name} and {second.name} are the same file, given twice")
    # Only files that agree in a few short stretches are read whole.
    for suspects in _alike([scan for scan in scans if scan.path], _probe):
        if len({_identity(scan) for scan in suspects}) > 1:
            for first, second in _sharing_samples(_alike(suspects, _digest)):
                raise StripelessError(
                    f"{second.name} is a copy of {first.name}: the same data would count twice"
                )


def _sharing_samples(groups: list[list[ScanReader]]) -> Iterable[tuple[ScanReader, ScanReader]]:
    """The pairs in each group that have samples in common. Disjoint parts of a file do not."""
    return (
        (a, b)
        for group in groups
        for a, b in itertools.combinations(group, 2)
        if a.record.get("group") == b.record.get("group")
        and max(a.span.start, b.span.start) < min(a.span.stop, b.span.stop)
        and not set(a.names).isdisjoint(b.names)
    )


def _alike(
    sources: list[ScanReader], key: Callable[[ScanReader], Hashable]
) -> list[list[ScanReader]]:
    """The groups of two or more scans that have the same `key`."""
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return [group for group in groups.values() if len(group) > 1]


def _identity(source: ScanReader) -> Hashable:
    if source.path is None:
        return id(source)
    status = source.path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else source.path.resolve()


def _probe(source: ScanReader) -> Hashable:
    """A cheap fingerprint of the file: its size, and a hash of a few short stretches."""
    with open(str(source.path), "rb", buffering=0) as file:
        size, digest = file.seek(0, os.SEEK_END), hashlib.sha256()
        for probe in range(_PROBES):
            file.seek(size * probe // _PROBES)
            digest.update(file.read(_PROBE_BYTES))
    return size, digest.digest()


def _digest(source: ScanReader) -> Hashable:
    with open(str(source.path), "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
