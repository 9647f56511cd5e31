"""Null tests, and baseline lengths against the maximum-likelihood map. Both are off by default."""

BASELINES, NULLS = CONFIG.systematics.baselines, CONFIG.systematics.nulls
NULL_JOBS = null_test_jobs(CONFIG)


rule baseline_lengths:
    """Residual and cost for each baseline length and offset shape."""
    input:
        settings_of("baseline_lengths", when=BASELINES),
        window="<work>/window.npz",
    output:
        "<results>/tables/baseline_lengths.csv",
    log:
        f"<logs>/baseline_lengths/{BASELINES and BASELINES.case}.log",
    params:
        experiment=NOISY_EXPERIMENT,
        noise=lambda w: selection.modelled_noise(CASES[BASELINES.case]),
        solver=selection.solver_of(CONFIG, None),
        study=BASELINES,
        seed=CONFIG.seed,
        launch=launch(),
    resources:
        **needs(lambda w: COSTS.baseline_lengths(BASELINES)),
    shell:
        "{params.launch:q} stage analysis.baselines.baseline_lengths --settings {input.settings}"
        " --window {input.window} --out {output} 2>&1 | tee {log} >&2"


rule null_spectra:
    """One split's difference maps. `{cases}` differ only in contaminants, and share simulations."""
    input:
        settings_of("null_spectra", NULL_JOBS),
        skies=lambda w: chunks_of("skies"),
    output:
        "<work>/null_spectra/{cases}/{method}/{split}.npz",
    log:
        "<logs>/null_spectra/{cases}/{method}/{split}.log",
    params:
        experiment=NOISY_EXPERIMENT,
        cases=lambda w: {name: selection.noise_of(CASES[name]) for name in names_in(w.cases)},
        method=lambda w: METHODS[names_in(w.cases)[0]][w.method],
        flat_fraction=CONFIG.spectra.window.flat_fraction,
        bands=CONFIG.spectra.bands,
        engine=CONFIG.spectra.engine,
        beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
        realisations=CONFIG.realisations,
        simulations=lambda w: NULLS.simulations,
        seed=CONFIG.seed,
        launch=launch(),
    resources:
        **needs(lambda w: COSTS.null_spectra(NULLS, cases=len(names_in(w.cases)))),
    shell:
        "{params.launch:q} stage analysis.nulls.null_spectra --settings {input.settings}"
        " --skies {input.skies} --split {wildcards.split} --out {output} 2>&1 | tee {log} >&2"


rule null_tables:
    """Chi-squared and the probability to exceed it."""
    input:
        settings_of("null_tables", when=NULLS),
        spectra=[rules.null_spectra.output[0].format(**job) for job in NULL_JOBS],
    output:
        "<results>/tables/null_tests.csv",
        "<results>/tables/null_spectra.csv",
    log:
        "<logs>/null_tables.log",
    params:
        cases=lambda w: NULLS.cases,
        bands=CONFIG.spectra.bands,
        launch=launch(),
    resources:
        **needs(),
    shell:
        "{params.launch:q} stage analysis.nulls.null_tables --settings {input.settings}"
        " --spectra {input.spectra} --out {output} 2>&1 | tee {log} >&2"
