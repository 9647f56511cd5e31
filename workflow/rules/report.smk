"""Figures, LaTeX tables and the report page. `stripeless.report.registry` lists them."""


report: "../report/workflow.rst"


RESOLVED, DRAWN, READ = selection.resolved(CONFIG), {}, []

# This makes draw_comparison, draw_data, draw_studies, draw_season, draw_systematics and draw_sweep.
for group in registry.groups(RESOLVED):
    figures = registry.active(registry.FIGURES, RESOLVED, group)
    tables = registry.active(registry.TABLES, RESOLVED, group)
    needed = sorted({f"<results>/{path}" for entry in figures + tables for path in entry.needs})

    rule:
        name:
            f"draw_{group}"
        input:
            settings_of(f"draw_{group}"),
            summaries=SUMMARIES if group in ("comparison", "data") else "<results>/config.json",
            tables=needed,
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
            group=group,
            folder=lambda w: RESULTS,
            launch=launch(),
        resources:
            **needs(Cost(seconds=100, own_mb=1400)),
        shell:
            "{params.launch:q} stage report.build.draw_figures --settings {input.settings}"
            " 2>&1 | tee {log} >&2"

    DRAWN[group] = list(getattr(rules, f"draw_{group}").output)
    READ += needed


rule paper_claims:
    """Whether each claim of the paper's text holds in this run."""
    input:
        settings_of("paper_claims", when=SIMULATED),
        results=RESULT_FILES,
        tables=[*SUMMARIES, *STUDIES, *(rules.season_tables.output if CONFIG.season else [])],
    output:
        report("<results>/tables/paper_claims.csv", category="Summary"),
    log:
        "<logs>/paper_claims.log",
    params:
        folder=lambda w: RESULTS,
        launch=launch(),
    resources:
        **needs(COSTS.tables()),
    shell:
        "{params.launch:q} stage report.claims.paper_claims --settings {input.settings}"
        " --results {input.results} --out {output} 2>&1 | tee {log} >&2"


rule report_page:
    """The self-contained HTML report, and the table of its comparison with the paper."""
    input:
        settings_of("report_page"),
        drawn=[path for paths in DRAWN.values() for path in paths],
        tables=[*SUMMARIES, *READ, *(rules.paper_claims.output if SIMULATED else [])],
    output:
        report("<results>/report.html", category="Summary"),
        "<results>/tables/paper_comparison.csv" if SIMULATED else [],
    log:
        "<logs>/report_page.log",
    params:
        folder=lambda w: RESULTS,
        launch=launch(),
    resources:
        **needs(Cost(own_mb=400)),
    shell:
        "{params.launch:q} stage report.build.write_report --settings {input.settings}"
        " 2>&1 | tee {log} >&2"
