"""The input skies on the observed pixels. Every case and method sees the same ones."""

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.pipeline.chunks import write_chunk
from stripeless.pipeline.draws import SKY_MODES, UNFILTERED
from stripeless.pipeline.task import SHARED, Arrays, Task
from stripeless.simulate.sky import draw_sky


def skies(task: Task) -> None:
    """Writes Q and U as `KIND/sky`, of shape (realisation, pixel, 2)."""
    settings = task.settings
    cl, footprint = task.array(settings["theory"], "cl"), task.read(settings["footprint"])
    seen_by = int(footprint["nside"]), footprint["pixels"], settings["beam_fwhm_arcmin"]

    def make(numbers: range) -> Arrays:
        arrays = {f"{SHARED}pixels": footprint["pixels"]}
        for kind, modes in SKY_MODES.items():
            draws = track([Draw(settings["seed"], kind, n) for n in numbers], f"{kind} skies")
            drawn = [draw_sky(cl, draw, *seen_by, modes).values[:, 1:] for draw in draws]
            arrays[f"{kind}/{UNFILTERED}"] = np.stack(drawn)
        return arrays

    write_chunk(task, make)
