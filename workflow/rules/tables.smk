"""The tables that summarise all noise cases and methods."""

# `tables` makes these for a simulated experiment, and `data_tables` for the user's observations.
COMMON_TABLES = expand(
    "<results>/tables/{table}.csv",
    table="bandpowers leakage transfer noise_power theory convergence convergence_history".split(),
)
# These jobs hold every method's bootstrap draws of every realisation.
BANDS = CONFIG.spectra.bands.stop / CONFIG.spectra.bands.width
ALL_RESULTS = Cost(own_mb=0.02 * len(EACH_METHOD) * CONFIG.realisations * BANDS)


rule resolved_config:
    """The config with every default written out."""
    output:
        "<results>/config.json",
    log:
        "<logs>/resolved_config.log",
    params:
        stage("config.selection.resolved", config=CONFIG),
    localrule: True
    shell: RUN_STAGE


rule tables:
    """The main CSV tables: debiased bandpowers, significances, map residuals and others."""
    input:
        results=result_files,
        theory="<work>/theory.npz",
    output:
        COMMON_TABLES if SIMULATED else [],
        expand(
            "<results>/tables/{table}.csv",
            table="""
                noise_cases rms_residuals significance band_significance error_increase filters
                focal_plane
            """.split(),
        ),
    log:
        "<logs>/tables.log",
    params:
        stage(
            "analysis.tables.tables",
            when=SIMULATED,
            experiment=EXPERIMENT,
            noise_cases={name: selection.noise_of(case) for name, case in CASES.items()},
            bands=CONFIG.spectra.bands,
            peak_ell=CONFIG.spectra.peak_ell,
            conventions={
                name: CONFIG.conventions_for(case).model_dump(exclude={"mismatched"})
                for name, case in CASES.items()
            },
        ),
    resources:
        **needs(ALL_RESULTS),
    shell: RUN_STAGE


rule example_maps:
    """The first realisation's maps for every case and method, for the figures."""
    input:
        footprint="<work>/footprint.npz",
        window="<work>/window.npz",
        skies=lambda w: chunks_of("skies", CHUNKS[:1]),
        spectra=lambda w: [output_of("case_spectra", **j, chunk=CHUNKS[0]) for j in EACH_METHOD],
    output:
        "<results>/example_maps.npz",
    log:
        "<logs>/example_maps.log",
    params:
        stage("analysis.case_maps.example_maps", when=SIMULATED),
    resources:
        **needs(SIZE.cost(CHUNK)),
    shell: RUN_STAGE
