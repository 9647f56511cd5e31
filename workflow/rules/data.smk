"""The user's own observations. The other rules then simulate and debias them as the case `data`."""

DATA_METHODS = [{"method": job["method"]} for job in EACH_METHOD]


rule data_treatment:
    """Decide the cuts, remedies and noise model that all maps of the data and simulations share."""
    input:
        settings_of("data_treatment", when=CONFIG.data),
    output:
        "<work>/observations.npz",
        "<results>/data/treatment.json",
        "<results>/data/noise.csv",
    log:
        "<logs>/data_treatment.log",
    params:
        data=selection.treatment_of(CONFIG),
        nside=CONFIG.maps.nside,
        solver=CONFIG.maps.model_dump(include={"prior", "tolerance", "max_iterations"}),
        launch=launch(RANKS),
    threads: RANKS
    resources:
        **needs(COSTS.data_map(), RANKS),
    shell:
        "{params.launch:q} stage analysis.observations.treatment --settings {input.settings}"
        " --out {output} 2>&1 | tee {log} >&2"


rule data_map:
    """The map of the user's data by one method."""
    input:
        settings_of("data_map", DATA_METHODS, when=CONFIG.data),
        observations="<work>/observations.npz",
    output:
        fits="<results>/data/{method}.fits",
        record="<results>/data/{method}.json",
    log:
        "<logs>/data_map/{method}.log",
    wildcard_constraints:
        method="|".join(every_method()),
    params:
        launch=launch(RANKS),
    threads: RANKS
    resources:
        **needs(COSTS.data_map(), RANKS),
    shell:
        "{params.launch:q} stage analysis.observations.data_map --settings {input.settings}"
        " --observations {input.observations} --method {wildcards.method}"
        " --out {output.fits} 2>&1 | tee {log} >&2"


rule data_tables:
    """The data's debiased bandpowers, their window, and the summaries of their simulations."""
    input:
        settings_of("data_tables", when=CONFIG.data),
        results=RESULT_FILES,
        theory="<work>/theory.npz",
        window="<work>/window.npz",
        footprint="<work>/footprint.npz",
    output:
        "<results>/tables/data_bandpowers.csv",
        "<results>/data/window.fits",
        [] if SIMULATED else COMMON_TABLES,
    log:
        "<logs>/data_tables.log",
    params:
        bands=CONFIG.spectra.bands,
        launch=launch(),
    resources:
        **needs(COSTS.tables()),
    shell:
        "{params.launch:q} stage analysis.tables.data_tables --settings {input.settings}"
        " --results {input.results} --theory {input.theory} --window {input.window}"
        " --footprint {input.footprint} --out {output} 2>&1 | tee {log} >&2"
