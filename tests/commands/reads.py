"""Counting how often a scan's signal is read."""

import contextlib
from collections import Counter
from unittest import mock

from stripeless.io.reader import ScanReader


@contextlib.contextmanager
def counted_reads():
    """The reads within the block, by the scan's name."""
    reads, read = Counter(), ScanReader.signal_uK

    def counting(scan, rows):
        reads[scan.name] += 1
        return read(scan, rows)

    with mock.patch.object(ScanReader, "signal_uK", counting):
        yield reads
