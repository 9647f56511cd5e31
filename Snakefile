"""CMB map-making by destriping and by filtering, from simulated or real TOD to B modes and r.

config/config.yaml holds the defaults, and `--configfile FILE` overrides its keys.
docs/workflow.md lists the outputs, and shows how to add a rule of your own.
"""

from pathlib import Path

from stripeless.config.load import load_for_workflow

CONFIG = load_for_workflow(workflow, Path(workflow.snakefile).parent / "config/config.yaml")
RESULTS = f"results/{CONFIG.name}"


pathvars:
    results=RESULTS,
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


SUMMARIES = [*rules.resolved_config.output, *rules.engine_check.output, *R_TABLES]
if SIMULATED:
    SUMMARIES += [*rules.tables.output, *rules.example_maps.output, *rules.leakage_check.output]
else:
    SUMMARIES += [*rules.data_tables.output, *(rules.null_tables.output if NULL_JOBS else [])]


include: "workflow/rules/report.smk"


rule all:
    default_target: True
    input:
        rules.report_page.output,
        rules.report_page.input.drawn,
        SUMMARIES,
        rules.sacc_files.output,
        STUDIES,
        [*rules.scan_files.output, *rules.scan_map.output] if SIMULATED else [],
        OUTPUTS.files("map_file"),  # map files that were requested earlier are kept up to date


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


onsuccess:
    tidy_up()
    if Path(RESULTS, "report.html").exists():
        logger.info(f"The report is {RESULTS}/report.html")
