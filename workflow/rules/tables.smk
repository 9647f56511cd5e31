"""The summaries of all cases."""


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
    """Debiased bandpowers, significances, residuals and the rest."""
    input:
        settings_of("tables"),
        results=["<work>/debias/{case}/{method}.npz".format(**job) for job in EACH_METHOD],
        theory="<work>/theory.npz",
    output:
        expand(
            "<results>/tables/{table}.csv",
            table="""
                noise_cases rms_residuals bandpowers significance band_significance error_increase
                leakage transfer noise_power filters focal_plane theory convergence
                convergence_history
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
    """The first realisation of every case and method."""
    input:
        settings_of("example_maps"),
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


SUMMARIES = [
    *rules.resolved_config.output,
    *rules.tables.output,
    *rules.example_maps.output,
    *rules.engine_check.output,
    *rules.leakage_check.output,
]
