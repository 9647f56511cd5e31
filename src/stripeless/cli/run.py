"""Run the workflow, with its results under results/ in the current folder.

Every argument goes to Snakemake (`python -m snakemake --help` lists them). Without
--configfile it reads config.yaml in this folder, if there is one; otherwise it runs the
paper at full size. Without --cores or --profile it uses every core.

examples:
  stripeless run --configfile quick.yaml     the packaged short run
  stripeless run --dry-run                   list the jobs that would run
  stripeless run --profile slurm             submit the jobs to a cluster
"""

import argparse
import os
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "stripeless run [TARGET ...] [--configfile FILE ...] [Snakemake's options]"


def run(args: argparse.Namespace) -> None:
    from stripeless.workflow.command import snakemake_command

    command = snakemake_command(args.rest)
    sys.stdout.flush()
    os.execv(command[0], command)  # signals and the exit status are then Snakemake's own
