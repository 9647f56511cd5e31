"""The season: many scans in one solve, and the noise added by solving them in separate sets."""

SEASON = functools.partial(selection.season_arguments, CONFIG)


rule season_timed:
    """Destripe the whole season, or its first scans. It takes every core, for reliable timings."""
    input:
        theory="<work>/theory.npz",
    output:
        "<work>/season/{study}.{digest}.npz",
    log:
        "<logs>/season/{study}.{digest}.log",
    wildcard_constraints:
        study="season|subset",
    params:
        stage("analysis.season.season", lambda w: SEASON(w.study), when=CONFIG.season, ranks=RANKS),
    threads: RANKS if workflow.remote_exec else workflow.resource_settings.cores or RANKS
    resources:
        **needs(lambda w: season_cost(CONFIG, w.study), RANKS),
    shell: RUN_STAGE


rule season_single_horn:
    """Destripe the season's first scans with the central horn alone."""
    input:
        theory="<work>/theory.npz",
    output:
        "<work>/season/single_horn.npz",
    log:
        "<logs>/season/single_horn.log",
    params:
        stage("analysis.season.season", lambda w: SEASON("single_horn"), when=CONFIG.season),
    resources:
        **needs(lambda w: season_cost(CONFIG, "single_horn")),
    shell: RUN_STAGE


rule season_tables:
    """The season's iterations, timings and residuals."""
    input:
        season=lambda w: output_of("season_timed", study="season"),
        subset=lambda w: output_of("season_timed", study="subset"),
        single_horn="<work>/season/single_horn.npz",
    output:
        "<results>/tables/season_iterations.csv",
        "<results>/tables/season_timings.csv",
        "<results>/tables/season_residuals.csv",
    log:
        "<logs>/season/tables.log",
    params:
        stage("analysis.season_tables.season_tables", when=CONFIG.season),
    localrule: True
    shell: RUN_STAGE
