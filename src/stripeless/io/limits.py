"""Limits on the size of a scan. They are checked from shapes, before anything is allocated."""

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import memory_bytes

MOST_DETECTORS = 100_000
MOST_SAMPLES = 2**31 - 1
MOST_CORRELATED_DETECTORS = 10_000  # a dense matrix of this side takes 0.8 GB
LARGEST_NSIDE = 8192  # the largest whose pixel numbers fit in 32 bits


def check_shape(where: str, detectors: int, samples: int) -> None:
    if not detectors or not samples:
        raise StripelessError(f"{where} is empty: {detectors} detectors of {samples} samples")
    if detectors > MOST_DETECTORS:
        raise StripelessError(
            f"{where} has {detectors:,} detectors, and the limit is {MOST_DETECTORS:,}: "
            "check that its shape is (detector, sample), or split the detectors among scans"
        )
    if samples > MOST_SAMPLES:
        raise StripelessError(
            f"{where} has {samples:,} samples per detector, and the limit is {MOST_SAMPLES:,}: "
            "split it into shorter scans"
        )


def check_matrix(where: str, detectors: int) -> None:
    if detectors > MOST_CORRELATED_DETECTORS:
        raise StripelessError(
            f"{where} is a matrix of {detectors:,} detectors, and the limit is "
            f"{MOST_CORRELATED_DETECTORS:,}: split the detectors among scans"
        )


def check_nside(nside: int) -> None:
    if not 1 <= nside <= LARGEST_NSIDE or nside != int(nside) or int(nside).bit_count() != 1:
        raise StripelessError(f"nside must be a power of 2 up to {LARGEST_NSIDE}, not {nside}")


def check_memory(where: str, needed_bytes: int) -> None:
    installed = memory_bytes()
    if needed_bytes > installed:
        raise StripelessError(
            f"{where} needs {needed_bytes / 1e9:,.0f} GB, but this machine has only "
            f"{installed / 1e9:,.0f} GB of memory: split it into shorter scans"
        )
