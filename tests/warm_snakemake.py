"""`python -m snakemake`, forked from a process that has done its imports.

Imports and the digests of our code are three quarters of a dry run. Each fork reads its own
arguments, config and Snakefile, and leaves through the interpreter's usual exit.
"""

import atexit
import functools
import gc
import importlib
import json
import os
import pkgutil
import runpy
import signal
import subprocess
import sys
import tempfile

# What Snakemake and our rules import only once they have started.
LATE_IMPORTS = ["requests", "snakemake.scheduling.job_scheduler", "stripeless.report.registry"]


def run_forked(arguments, folder, timeout_s):
    """As `subprocess.run`, with all the output in `stdout`. One call at a time."""
    with tempfile.NamedTemporaryFile("r") as output:
        request = [arguments, os.path.abspath(folder), dict(os.environ), output.name, timeout_s]
        try:
            print(json.dumps(request), file=_server().stdin, flush=True)
            status = int(_server().stdout.readline())
        except BaseException:  # its late answer must not be taken for the next call's
            _server().kill()
            _server.cache_clear()
            raise
        text = output.read()
    if status == -signal.SIGALRM:
        raise subprocess.TimeoutExpired(arguments, timeout_s, text)
    return subprocess.CompletedProcess(arguments, status, text)


@functools.cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen([sys.executable, "-P", __file__], text=True, **pipes)
    atexit.register(server.communicate)
    return server


def _warm_up():
    from snakemake.cli import get_argument_parser

    from stripeless import workflow
    from stripeless.workflow import code_version

    get_argument_parser()  # loads the plugins
    ours = pkgutil.iter_modules(workflow.__path__, "stripeless.workflow.")
    for module in [*LATE_IMPORTS, *(found.name for found in ours)]:
        importlib.import_module(module)
    for path in code_version.PACKAGE.rglob("*.py"):
        code_version._module(path.relative_to(code_version.PACKAGE).as_posix())
    gc.freeze()  # or each fork's collections would copy every page


def _become_snakemake(arguments, folder, variables, output, timeout_s):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    with open(os.devnull) as nothing, open(output, "a") as file:
        for source, stream in (nothing, 0), (file, 1), (file, 2):
            os.dup2(source.fileno(), stream)
    signal.alarm(timeout_s)
    sys.argv[1:] = arguments
    runpy.run_module("snakemake", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _warm_up()
    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        else:
            _become_snakemake(*json.loads(line))
            break
