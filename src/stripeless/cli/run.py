"""Run the Snakemake workflow, from simulated or observed scans to maps, spectra
and a report. The results go under results/ in the current folder.

Without --configfile, it reads config.yaml in this folder (`stripeless init`
writes one). If there is none, it runs the simulation of Sutton et al. 2010 at
full size. Without --cores or --profile, it uses every core.

All arguments are passed on to Snakemake, so a TARGET is the name of a rule, a
figure or an output file. `python -m snakemake --help` lists the options.

A run deletes nothing, and stops if a file of yours is in its way. With --force
it moves that file aside.

examples:
  stripeless run --configfile quick.yaml    a packaged run of a few minutes
  stripeless run --dry-run                  list the jobs that would run
  stripeless run clean                      delete what is no longer made
  stripeless run --profile slurm            submit the jobs to a Slurm cluster
"""

import argparse
import os
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "stripeless run [TARGET ...] [--configfile FILE ...] [Snakemake options]"


def run(args: argparse.Namespace) -> None:
    from stripeless.workflow.command import snakemake_command

    command = snakemake_command(args.rest)
    sys.stdout.flush()
    # Snakemake replaces this process, so it gets the signals and sets the exit status.
    os.execv(command[0], command)
