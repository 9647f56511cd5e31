"""The SHA-256 digest of a file. That of a large file is cached until the file changes."""

import contextlib
import hashlib
import os
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file

_REMEMBERED = Path(".snakemake", "digests")
_LARGE_BYTES = 1 << 22


def file_digest(path: str | Path, remember: bool = True) -> str:
    try:
        status = os.stat(path)
        # Any write changes the ctime, which no tool can set back.
        stamp = os.path.realpath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
        note = _REMEMBERED / hashlib.sha256(repr(stamp).encode()).hexdigest()
        if (large := status.st_size >= _LARGE_BYTES) and note.is_file():
            return note.read_text(encoding="ascii")
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise StripelessError(f"cannot read {path}: {error.strerror}") from None
    if large and remember:
        with contextlib.suppress(StripelessError), whole_file(note) as partial:
            partial.write_text(digest, encoding="ascii")
    return digest
