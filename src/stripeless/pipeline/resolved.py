"""The record of a run's config, with every default written out."""

import json

from stripeless._runtime.files import whole_file
from stripeless.pipeline.task import Task


def resolved(task: Task) -> None:
    with whole_file(task.outputs[0]) as partial:
        partial.write_text(json.dumps(task.settings["config"], indent=2) + "\n", encoding="utf-8")
