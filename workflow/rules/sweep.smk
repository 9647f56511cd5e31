"""The sweep: one job for each case at each value of each key. Equal settings share a job."""


rule sweep_point:
    """The whole comparison for one case, with one key changed."""
    output:
        "<work>/sweep/{key}/{value}/{case}.{digest}.csv",
    log:
        "<logs>/sweep/{key}/{value}/{case}.{digest}.log",
    params:
        stage("analysis.sweep.sweep_point", lambda w: SWEEP.job(w).params),
    resources:
        **needs(lambda w: sweep_cost(SWEEP.job(w))),
    shell: RUN_STAGE


rule sweep_table:
    """Leakage, significances and residuals against each key."""
    input:
        points=lambda w: [output_of("sweep_point", **job.wildcards) for job in SWEEP.rows.values()],
    output:
        "<results>/tables/sweep.csv",
    log:
        "<logs>/sweep/table.log",
    params:
        stage("analysis.sweep.sweep_table", when=CONFIG.sweep, labels=list(SWEEP.rows)),
    localrule: True
    shell: RUN_STAGE
