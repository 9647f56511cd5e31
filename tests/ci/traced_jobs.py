"""Which of the package's modules a job really enters, to compare with those in its digest."""

import json
import sys
from pathlib import Path

# These start the job, move its bytes or speak to the user.
PLUMBING = "cli/", "workflow/", "config/base.py", "_runtime/", "__init__.py"


def ran_outside_digests(folder):
    """Run one job of each stage and set of modules again. Give those that it used, but omits."""
    from workflow_runs import run, tickets  # not on the path when this file is the script

    jobs = sorted(tickets(folder).items(), key=lambda item: item[1]["outputs"])
    stages = {(job["function"], *job["code"]): ticket for ticket, job in jobs}
    assert len(stages) > 10
    run([sys.executable, __file__, "entered.json", *stages.values()], folder)
    entered = json.loads((folder / "entered.json").read_text())
    missed = {}
    for (stage, *counted), ticket in stages.items():
        files = {file for file in entered[str(ticket)] if not file.startswith(PLUMBING)}
        assert f"{stage.rpartition('.')[0].replace('.', '/')}.py" in files
        missed[stage] = missed.get(stage, set()) | files - {*counted}
    return {stage: files for stage, files in missed.items() if files}


def entered_by(ticket):
    """The files of the functions that the job calls. Code that runs on import is left out."""
    from stripeless.cli import main
    from stripeless.workflow.code_version import PACKAGE

    files, importing = set(), []

    def note(frame, event, _):
        if frame.f_code.co_name == "<module>" and event in ("call", "return"):
            importing.append(frame) if event == "call" else importing.pop()
        elif event == "call" and not importing:
            files.add(frame.f_code.co_filename)

    sys.setprofile(note)
    status = main(["stage", ticket])
    sys.setprofile(None)
    assert status == 0
    ours = (Path(file) for file in files if Path(file).is_relative_to(PACKAGE))
    return [path.relative_to(PACKAGE).as_posix() for path in ours]


if __name__ == "__main__":
    out, *given = sys.argv[1:]
    Path(out).write_text(json.dumps({ticket: entered_by(ticket) for ticket in given}))
