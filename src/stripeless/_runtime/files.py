"""Output files: checked before the work starts, and then written completely or not at all."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from stripeless._runtime.errors import StripelessError

if TYPE_CHECKING:
    from stripeless._runtime.parallel import Comm


@contextmanager
def whole_file(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and rename it to `path` on success."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise StripelessError(f"cannot write {path}: {reason}") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def check_outputs(outputs: Iterable[str | Path], inputs: Iterable[str | Path] = ()) -> None:
    """Refuse an output that is an input, is named twice, or cannot be written. Creates no file."""
    read = {_identity(Path(path)) for path in inputs}
    written = set()
    for path in map(Path, outputs):
        identity = _identity(path)
        if identity in read:
            raise StripelessError(
                f"{path} is an input, and inputs are never overwritten: choose another output path"
            )
        if identity in written:
            raise StripelessError(
                f"two outputs would both be written to {path}: choose another name for one of them"
            )
        written.add(identity)
        _check_writable(path)


@contextmanager
def all_or_none(comm: "Comm") -> Iterator[Callable[[str | Path], Path]]:
    """Write several outputs, on any ranks, so that either all of them appear or none does.

    This yields a function that maps an output's path to a temporary path to write instead. The
    files are renamed once every rank has written all of its own. Every rank must enter the block.
    Inside it, no rank may wait for another that could have failed.
    """
    finals: dict[str, str] = {}
    with ExitStack() as files:

        def staged(path: str | Path) -> Path:
            partial = files.enter_context(whole_file(path))
            finals[str(partial)] = str(path)
            return partial

        problem = None
        try:
            yield staged
        except StripelessError as error:
            problem = str(error)
            for partial, final in finals.items():
                problem = problem.replace(partial, final)
        if first := next(filter(None, comm.gather(problem)), None):
            raise StripelessError(first)


def _identity(path: Path) -> tuple[int, int] | str:
    """A key that is the same for every path to one file, including links."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _check_writable(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not an ordinary file"
            raise StripelessError(f"cannot write {path}: it is {kind}")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StripelessError(f"cannot write {path}: {error.strerror}") from error
