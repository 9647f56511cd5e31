"""Figures, LaTeX tables and the report page. `stripeless.report.registry` lists them.

These stages can read only the files in their input `run`, of which `config.json` is the first.
"""


report: "../report/workflow.rst"


SUMMARIES = [*rules.resolved_config.output, *rules.engine_check.output, *rules.r_tables.output]
if SIMULATED:
    SUMMARIES += [*rules.tables.output, *rules.example_maps.output, *rules.leakage_check.output]
else:
    SUMMARIES += [*rules.data_tables.output, *(rules.null_tables.output if NULL_JOBS else [])]
RESOLVED, DRAWN, READ, NAMES = selection.resolved(CONFIG), {}, [], {}

# This makes draw_comparison, draw_data, draw_studies, draw_season, draw_systematics and draw_sweep.
for group in registry.groups(RESOLVED):
    figures = registry.active(registry.FIGURES, RESOLVED, group)
    tables = registry.active(registry.TABLES, RESOLVED, group)
    needed = sorted({f"<results>/{path}" for entry in figures + tables for path in entry.needs})

    rule:
        name:
            f"draw_{group}"
        input:
            run=[*SUMMARIES[: None if group in ("comparison", "data") else 1], *needed],
        output:
            [
                report(
                    f"<results>/{path}",
                    category="Figures",
                    labels={"figure": entry.heading, "format": Path(path).suffix[1:]},
                )
                for entry in figures
                for path in entry.files
            ],
            [
                report(f"<results>/{path}", category="Tables", labels={"table": entry.heading})
                for entry in tables
                for path in entry.files
            ],
        log:
            f"<logs>/draw_{group}.log",
        params:
            stage(
                "report.build.draw_figures",
                calls=[entry.dotted for entry in figures + tables],
                group=group,
                folder=".",
            ),
        resources:
            **needs(Cost(own_mb=500)),
        shell:
            RUN_STAGE

    DRAWN[group] = list(getattr(rules, f"draw_{group}").output)
    READ += needed
    for entry in tables + figures:  # `headline` and `headline.png` are targets
        paths = [f"{RESULTS}/{path}" for path in entry.files]
        NAMES |= {entry.name: paths} | {Path(path).name: [path] for path in paths}


rule paper_claims:
    """Whether each claim of the paper's text holds in this run."""
    input:
        results=result_files,
        run=[*SUMMARIES, *STUDIES, *(rules.season_tables.output if CONFIG.season else [])],
    output:
        report("<results>/tables/paper_claims.csv", category="Summary"),
    log:
        "<logs>/paper_claims.log",
    params:
        stage("report.claims.paper_claims", when=SIMULATED),
    resources:
        **needs(ALL_RESULTS),
    shell: RUN_STAGE


rule report_page:
    """The self-contained HTML report, and the table of its comparison with the paper."""
    input:
        run=[
            *SUMMARIES,
            *READ,
            *(rules.paper_claims.output if SIMULATED else []),
            *(path for paths in DRAWN.values() for path in paths),
        ],
    output:
        report("<results>/report.html", category="Summary"),
        "<results>/tables/paper_comparison.csv" if SIMULATED else [],
    log:
        "<logs>/report_page.log",
    params:
        stage(
            "report.build.write_report",
            calls=[entry.dotted for entry in registry.active(registry.TABLES, RESOLVED)],
            folder=".",
        ),
    resources:
        **needs(),
    shell: RUN_STAGE
