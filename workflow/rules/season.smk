"""The season: many scans in one solve, and the noise added by solving them in separate sets."""

# The season ignores `maps.prior`. Its detectors' noise is independent, and so is its noise prior.
SEASON_SOLVER = CONFIG.season and (
    selection.solver_of(CONFIG, CONFIG.season.baseline_s) | {"prior": "independent"}
)


rule season_timed:
    """Destripe the whole season, or its first scans. It takes every core, for reliable timings."""
    input:
        settings_of("season_timed", [{"study": "season"}, {"study": "subset"}], when=CONFIG.season),
        theory="<work>/theory.npz",
    output:
        "<work>/season/{study}.npz",
    log:
        "<logs>/season/{study}.log",
    wildcard_constraints:
        study="season|subset",
    params:
        experiment=lambda w: selection.season_of(CONFIG, w.study).experiment,
        set_counts=lambda w: selection.season_of(CONFIG, w.study).set_counts,
        noise=lambda w: CONFIG.season.noise,
        solver=SEASON_SOLVER,
        field_radius_deg=lambda w: CONFIG.season.field_radius_deg,
        beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
        seed=CONFIG.seed,
        launch=launch(RANKS),
    threads: RANKS if workflow.remote_exec else workflow.resource_settings.cores or RANKS
    resources:
        **needs(lambda w: COSTS.season(w.study), RANKS),
    shell:
        "{params.launch:q} stage analysis.season.season --settings {input.settings}"
        " --theory {input.theory} --out {output} 2>&1 | tee {log} >&2"


rule season_single_horn:
    """Destripe the season's first scans with the central horn alone."""
    input:
        settings_of("season_single_horn", when=CONFIG.season),
        theory="<work>/theory.npz",
    output:
        "<work>/season/single_horn.npz",
    log:
        "<logs>/season/single_horn.log",
    params:
        experiment=lambda w: selection.season_of(CONFIG, "single_horn").experiment,
        set_counts=lambda w: selection.season_of(CONFIG, "single_horn").set_counts,
        noise=lambda w: CONFIG.season.noise,
        solver=SEASON_SOLVER,
        field_radius_deg=lambda w: CONFIG.season.field_radius_deg,
        beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
        seed=CONFIG.seed,
        launch=launch(),
    resources:
        **needs(lambda w: COSTS.season("single_horn")),
    shell:
        "{params.launch:q} stage analysis.season.season --settings {input.settings}"
        " --theory {input.theory} --out {output} 2>&1 | tee {log} >&2"


rule season_tables:
    """The season's iterations, timings and residuals."""
    input:
        settings_of("season_tables", when=CONFIG.season),
        season="<work>/season/season.npz",
        subset="<work>/season/subset.npz",
        single_horn="<work>/season/single_horn.npz",
    output:
        "<results>/tables/season_iterations.csv",
        "<results>/tables/season_timings.csv",
        "<results>/tables/season_residuals.csv",
    log:
        "<logs>/season/tables.log",
    params:
        launch=launch(),
    localrule: True
    resources:
        **needs(),
    shell:
        "{params.launch:q} stage analysis.season_tables.season_tables --settings {input.settings}"
        " --season {input.season} --subset {input.subset} --single-horn {input.single_horn}"
        " --out {output} 2>&1 | tee {log} >&2"
