"""CMB map-making by destriping and by filtering, from simulated or real TOD to B modes and r.

config/config.yaml holds the defaults, and `--configfile FILE` overrides its keys.
docs/workflow.md lists the outputs, and shows how to add a rule of your own.
"""

from stripeless.config.from_snakemake import check_unchanged, config_of
from stripeless.workflow.planner import Planner, Run

PLANNER = Planner.of(workflow)
with PLANNER.console.refusing():
    CONFIG = config_of(workflow, config)


pathvars:
    results=f"results/{CONFIG.name}",
    work="<results>/work",
    logs="<results>/logs",


include: "workflow/rules/common.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/spectra.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/data.smk"
include: "workflow/rules/inference.smk"
include: "workflow/rules/season.smk"
include: "workflow/rules/studies.smk"
include: "workflow/rules/systematics.smk"
include: "workflow/rules/sweep.smk"
include: "workflow/rules/report.smk"


EVERYTHING = [
    rules.report_page.output,
    rules.report_page.input.run,
    rules.sacc_files.output,
    STUDIES,
    [*rules.scan_files.output, *rules.scan_map.output] if SIMULATED else [],
    map_files_made,
]


rule all:
    input:
        EVERYTHING,


rule clean:
    """Delete the workflow's own files that this config no longer makes. It makes nothing."""
    input:
        EVERYTHING,


rule figures:
    """All figures and tables except those of the season and the sweep."""
    input:
        [DRAWN[group] for group in DRAWN if group not in ("season", "sweep")],
        SUMMARIES,
        STUDIES,


rule summaries:
    """The main CSV tables, without any figures."""
    input:
        SUMMARIES,


rule season:
    """Only the season's figures and tables."""
    input:
        rules.season_tables.output,
        DRAWN.get("season", []),


rule sweep:
    """The sweep's table and figure."""
    input:
        rules.sweep_table.output,
        DRAWN.get("sweep", []),


rule studies:
    """Only the tables of the studies: TOD power, pixel covariance and prior gain."""
    input:
        STUDIES,


NAMES[f"{RESULTS}/example/scans"] = rules.scan_files.output
PLANNER.runs += [Run(FOLDER, rules.all.rule, rules.clean.rule, NAMES, check_unchanged(config))]
