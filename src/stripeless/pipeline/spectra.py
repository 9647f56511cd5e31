"""From maps to pseudo-bandpowers and map residuals, one row for each realisation."""

import numpy as np

from stripeless._runtime.progress import track
from stripeless.pipeline.case_maps import data_maps
from stripeless.pipeline.chunks import realisations_in, write_chunk
from stripeless.pipeline.draws import DATA
from stripeless.pipeline.task import SHARED, Arrays, Task
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import Engine, make_engine
from stripeless.spectra.window import Window


def coupling(task: Task) -> None:
    task.write({"coupling": _engine(task).coupling})


def bias_spectra(task: Task) -> None:
    """`KIND/METHOD` of the maps that debias the data. The record of their solves goes along."""
    engine, job = _engine(task), task.settings["maps"]
    pixels = task.array(job, f"{SHARED}pixels")

    def make(numbers: range) -> Arrays:
        rows = _rows(task, numbers)
        arrays = task.read(job, f"{SHARED}solves/")
        arrays |= {name: values[rows] for name, values in task.read(job, "solves/").items()}
        for kind in task.settings["kinds"]:
            for name, maps in task.read(job, f"{kind}/").items():
                arrays[name] = _pseudo(engine, engine.window.take(pixels, maps[rows]), name)
        return arrays

    write_chunk(task, make)


def case_spectra(task: Task) -> None:
    """For each method: the data's pseudo-bandpowers, and mean squares inside the window."""
    engine = _engine(task)
    pixels = task.array(task.settings["skies"], f"{SHARED}pixels")

    def make(numbers: range) -> Arrays:
        rows, arrays = _rows(task, numbers), {}
        for maps in data_maps(task, task.settings):
            sky, signal, estimate = (
                engine.window.take(pixels, part[rows])
                for part in (maps.sky, maps.signal, maps.estimate)
            )
            white = engine.window.take(pixels, maps.white_variance).mean()
            arrays[f"{DATA}/{maps.method}"] = _pseudo(engine, estimate, maps.method)
            arrays[f"residual/{maps.method}"] = _mean_square(estimate - sky)
            arrays[f"distortion/{maps.method}"] = _mean_square(signal - sky)
            arrays[f"{SHARED}white/{maps.method}"] = np.array(white)
        return arrays

    write_chunk(task, make)


def _engine(task: Task) -> Engine:
    settings = task.settings
    saved = task.read(settings["window"])
    window = Window(int(saved["nside"]), saved["pixels"], saved["weights"])
    return make_engine(window, Bands.regular(**settings["bands"]), settings["engine"])


def _rows(task: Task, numbers: range) -> slice:
    """Where the realisations `numbers` stand in the task's chunk."""
    first = realisations_in(task.outputs[0]).start
    return slice(numbers.start - first, numbers.stop - first)


def _pseudo(engine: Engine, maps: np.ndarray, label: str) -> np.ndarray:
    return np.array([engine.pseudo(qu) for qu in track(maps, f"spectra of {label}")])


def _mean_square(maps: np.ndarray) -> np.ndarray:
    """(realisation, Q or U)."""
    return np.mean(maps**2, axis=1, dtype=float)
