"""Progress of long work: a bar on a terminal, and otherwise lines on the `stripeless` logger."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

log = logging.getLogger("stripeless")
Item = TypeVar("Item")

_LINE_EVERY_S = 5.0  # between log lines, where there is no bar
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_BAR: dict[str, Any] = {
    "delay": 1.0,  # seconds: short work shows no bar
    "dynamic_ncols": True,
    "leave": False,
    "miniters": 0,
    "smoothing": 0,
}


class Progress:
    """A context manager that shows the progress of one piece of work.

    There is only ever one bar. Work that is nested in other work shows its state beside that bar.
    """

    bar: Any = None  # the tqdm bar that is on the terminal, if any

    def __init__(self, label: str, steady: bool = True) -> None:
        """The bar estimates the time that is left, unless the work's pace is not `steady`."""
        self._label, self._last_line = label, time.monotonic()
        self._format = _FORMAT if steady else _FORMAT.replace("<{remaining}", "")
        self._exits, self._owns_bar = ExitStack(), False

    def __enter__(self) -> Self:
        if Progress.bar is None and log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            from tqdm import tqdm

            bar = tqdm(desc=self._label, total=1, file=sys.stderr, bar_format=self._format, **_BAR)
            Progress.bar, self._owns_bar = self._exits.enter_context(bar), True
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()
        if self._owns_bar:
            Progress.bar = None

    def update(self, fraction: float, state: str) -> None:
        """Report the fraction of the work that is done, and a few words such as "3 of 8"."""
        line, bar = f"{self._label}: {state}", Progress.bar
        if bar is not None:
            bar.set_postfix_str(state if self._owns_bar else line, refresh=False)
            bar.update(min(max(fraction, bar.n), 1) - bar.n if self._owns_bar else 0)
        elif time.monotonic() - self._last_line >= _LINE_EVERY_S:
            self._last_line = time.monotonic()
            log.info(line)


def clear_bar(_: object = None) -> bool:
    """Clear the bar to make room for a message. It comes back at its next update.

    This also serves as a logging filter, so it accepts a record and returns True.
    """
    if Progress.bar is not None:
        Progress.bar.clear()
    return True


log.addFilter(clear_bar)


@contextmanager
def held_warnings() -> Iterator[list[logging.LogRecord]]:
    """Hold back the warnings of work that may be discarded. Pass one to `log.handle` to show it."""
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
            if done == 1:  # the first item may have compiled kernels, so its time is not typical
                start = time.monotonic()
            elif Progress.bar is None:
                left_s = (time.monotonic() - start) / (done - 1) * (len(items) - done)
                state += f", about {left_s:.0f} s left"
            progress.update(done / len(items), state)
