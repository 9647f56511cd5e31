"""What a running stage is given, and the files of arrays through which stages talk."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._runtime.files import whole_file
from stripeless._runtime.parallel import ALONE, Comm

Arrays = dict[str, np.ndarray]
SHARED = "shared/"  # starts the name of an array that has no axis of realisations


@dataclass(frozen=True)
class Task:
    """One run of a `Job`. Where the job's settings held another job, these hold its key."""

    settings: dict[str, Any]
    inputs: list[Path]
    outputs: list[Path]
    comm: Comm = ALONE

    def read(self, key: str, prefix: str = "") -> Arrays:
        """The arrays of the job `key` whose names start with `prefix`, with its chunks joined."""
        return join(read_arrays(path, prefix) for path in self._files(key))

    def array(self, key: str, name: str) -> np.ndarray:
        """One array of the job `key`."""
        return self.read(key, name)[name]

    def write(self, arrays: Mapping[str, Any]) -> None:
        """Write the first output, from the first rank."""
        if self.comm.rank == 0:
            with whole_file(self.outputs[0]) as partial:
                np.savez(partial, **arrays)

    def _files(self, key: str) -> list[Path]:
        return [path for path in self.inputs if key in (path.stem, path.parent.name)]


@contextmanager
def stamping(outputs: list[Path], comm: Comm) -> Iterator[list[Path]]:
    """Yield the outputs that are not stamps, and write the stamps on success.

    An output at a fixed path cannot carry its job's key, so a file `KEY.stamp` does. The stamps of
    other keys go first: a return to earlier settings must make the output again.
    """
    stamps = [path for path in outputs if path.suffix == ".stamp" and comm.rank == 0]
    for old in [old for stamp in stamps for old in stamp.parent.glob("*.stamp")]:
        old.unlink()
    yield [path for path in outputs if path.suffix != ".stamp"]
    for stamp in stamps:
        with whole_file(stamp) as partial:
            partial.touch()


def read_arrays(path: Path, prefix: str = "") -> Arrays:
    with np.load(path) as file:
        return {name: file[name] for name in file.files if name.startswith(prefix)}


def join(parts: Iterable[Arrays]) -> Arrays:
    """The realisations of `parts`, in order. Shared arrays come from the first."""
    first, *rest = parts
    return {
        name: np.concatenate([values, *(part[name] for part in rest)])
        if rest and not name.startswith(SHARED)
        else values
        for name, values in first.items()
    }
