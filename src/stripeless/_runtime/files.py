"""Output files: written completely or not at all."""

import os
import uuid
from collections.abc import Callable, Iterator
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
