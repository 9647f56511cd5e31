"""The user's own observations. The other rules then simulate and debias them as the case `data`."""

DATA_MAP = SIZE.cost(passes=7, heavy=True)  # with the data check, and any remedies


rule data_treatment:
    """Decide the cuts, remedies and noise model that all maps of the data and simulations share."""
    output:
        "<work>/observations.npz",
        "<results>/data/treatment.json",
        "<results>/data/noise.csv",
    log:
        "<logs>/data_treatment.log",
    params:
        stage(
            "analysis.observations.treatment",
            when=CONFIG.data,
            ranks=RANKS,
            data=selection.treatment_of(CONFIG),
            nside=CONFIG.maps.nside,
            solver=SOLVER,
        ),
    threads: RANKS
    resources:
        **needs(DATA_MAP, RANKS),
    shell: RUN_STAGE


rule data_map:
    """The map of the user's data by one method."""
    input:
        observations="<work>/observations.npz",
    output:
        fits="<results>/data/{method}.fits",
        record="<results>/data/{method}.json",
    log:
        "<logs>/data_map/{method}.log",
    wildcard_constraints:
        method="|".join(CONFIG.data.methods if CONFIG.data else every_method()),
    params:
        stage("analysis.observations.data_map", when=CONFIG.data, ranks=RANKS),
    threads: RANKS
    resources:
        **needs(DATA_MAP, RANKS),
    shell: RUN_STAGE


rule data_tables:
    """The data's debiased bandpowers, their window, and the summaries of their simulations."""
    input:
        results=result_files,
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
        stage("analysis.tables.data_tables", when=CONFIG.data, bands=CONFIG.spectra.bands),
    resources:
        **needs(ALL_RESULTS),
    shell: RUN_STAGE
