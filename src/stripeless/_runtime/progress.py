"""Progress of long work: a bar on a terminal, and plain lines on the `stripeless` logger."""

import logging
import os
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self, TypeVar

log = logging.getLogger("stripeless")
Item = TypeVar("Item")

# An MPI rank writes to a pipe, so the workflow tells its jobs where the user's terminal is.
TERMINAL_VARIABLE = "STRIPELESS_TERMINAL"
_LINE_EVERY_S, _LINE_BESIDE_BAR_S = 5.0, 30.0
_BAR: dict[str, Any] = {
    "bar_format": "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
    "delay": 1.0,  # seconds: short work shows no bar
    "dynamic_ncols": True,
    "leave": False,
    "miniters": 0,
    "smoothing": 0,
}


class Progress:
    """A context for one piece of work. Work inside another's context writes beside that bar."""

    bar: Any = None  # the one that is on the terminal

    def __init__(self, label: str) -> None:
        self._label, self._last_line = label, time.monotonic()
        self._exits, self._owns_bar = ExitStack(), False

    def __enter__(self) -> Self:
        if Progress.bar is None and log.isEnabledFor(logging.INFO) and (stream := self._terminal()):
            from tqdm import tqdm

            bar = tqdm(desc=self._label, total=1, file=stream, **_BAR)
            Progress.bar, self._owns_bar = self._exits.enter_context(bar), True
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()
        if self._owns_bar:
            Progress.bar = None

    def update(self, fraction: float, state: str) -> None:
        """Say what fraction of the work is done, and in words where it stands."""
        line, bar = f"{self._label}: {state}", Progress.bar
        if bar is not None:
            bar.set_postfix_str(state if self._owns_bar else line, refresh=False)
            bar.update(min(max(fraction, bar.n), 1) - bar.n if self._owns_bar else 0)
        # Beside a bar, lines are only for a log that stderr may lead to.
        every_s = _LINE_EVERY_S if bar is None else _LINE_BESIDE_BAR_S
        if time.monotonic() - self._last_line >= every_s and not (
            bar is not None and sys.stderr.isatty()
        ):
            self._last_line = time.monotonic()
            log.info(line)

    def _terminal(self) -> Any:
        if sys.stderr.isatty():
            return sys.stderr
        with suppress(KeyError, OSError):
            return self._exits.enter_context(open(os.environ[TERMINAL_VARIABLE], "w"))
        return None


def clear_bar(_: object = None) -> bool:
    """Make room for a message. The bar comes back at its next update."""
    if Progress.bar is not None:
        Progress.bar.clear()
    return True


log.addFilter(clear_bar)


@contextmanager
def held_warnings() -> Iterator[list[logging.LogRecord]]:
    """Keep the warnings of work that may be thrown away. `log.handle` gives one after all."""
    held: list[logging.LogRecord] = []

    def passes(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            held.append(record)
        return record.levelno != logging.WARNING

    log.addFilter(passes)
    try:
        yield held
    finally:
        log.removeFilter(passes)


def track(items: Collection[Item], label: str) -> Iterator[Item]:
    """Yield `items`, showing how many are done and how long the rest will take."""
    start = 0.0
    with Progress(label) as progress:
        for done, item in enumerate(items, start=1):
            yield item
            state = f"{done} of {len(items)}"
            if done == 1:  # the first may have compiled kernels, so it foretells nothing
                start = time.monotonic()
            elif Progress.bar is None:
                left_s = (time.monotonic() - start) / (done - 1) * (len(items) - done)
                state += f", about {left_s:.0f} s left"
            progress.update(done / len(items), state)
