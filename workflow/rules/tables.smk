"""The tables that summarise all noise cases and methods."""

RESULT_FILES = ["<work>/debias/{case}/{method}.npz".format(**job) for job in EACH_METHOD]
# `tables` makes these for a simulated experiment, and `data_tables` for the user's observations.
COMMON_TABLES = expand(
    "<results>/tables/{table}.csv",
    table="bandpowers leakage transfer noise_power theory convergence convergence_history".split(),
)


rule resolved_config:
    """The config with every default written out."""
    input:
        settings_of("resolved_config"),
    output:
        "<results>/config.json",
    log:
        "<logs>/resolved_config.log",
    params:
        config=CONFIG,
        launch=launch(),
    localrule: True
    resources:
        **needs(),
    shell:
        "{params.launch:q} stage config.selection.resolved --settings {input.settings}"
        " --out {output} 2>&1 | tee {log} >&2"


rule tables:
    """The main CSV tables: debiased bandpowers, significances, map residuals and others."""
    input:
        settings_of("tables", when=SIMULATED),
        results=RESULT_FILES,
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
        experiment=EXPERIMENT,
        noise_cases={name: selection.noise_of(case) for name, case in CASES.items()},
        bands=CONFIG.spectra.bands,
        peak_ell=CONFIG.spectra.peak_ell,
        launch=launch(),
    resources:
        **needs(COSTS.tables()),
    shell:
        "{params.launch:q} stage analysis.tables.tables --settings {input.settings}"
        " --results {input.results} --theory {input.theory} --out {output} 2>&1 | tee {log} >&2"


rule example_maps:
    """The first realisation's maps for every case and method, for the figures."""
    input:
        settings_of("example_maps", when=SIMULATED),
        footprint="<work>/footprint.npz",
        window="<work>/window.npz",
        skies=lambda w: chunks_of("skies")[:1],
        spectra=lambda w: [chunks_of("case_spectra", **job)[0] for job in EACH_METHOD],
    output:
        "<results>/example_maps.npz",
    log:
        "<logs>/example_maps.log",
    params:
        launch=launch(),
    resources:
        **needs(COSTS.transforms(1)),
    shell:
        "{params.launch:q} stage analysis.case_maps.example_maps --settings {input.settings}"
        " --footprint {input.footprint} --window {input.window} --skies {input.skies}"
        " --spectra {input.spectra} --out {output} 2>&1 | tee {log} >&2"
