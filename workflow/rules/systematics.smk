"""Null tests and cross-spectra, and baseline lengths against the maximum-likelihood map."""

BASELINES, NULLS = CONFIG.systematics.baselines, CONFIG.systematics.nulls
NULL_JOBS = null_test_jobs(CONFIG)
NULL_SIMULATIONS = selection.null_simulations_of(CONFIG)
SPLITS = {as_wildcard(split): split for split in CONFIG.data.splits} if CONFIG.data else {}
# Each split gets its own disc window. With a hits window, a schedule or real data, it gets its own
# hits window instead.
HALVES_FOLLOW_HITS = CONFIG.own_experiment or "form" in selection.window_of(CONFIG)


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
    """One split's null spectra and cross-spectra. The `{cases}` share their simulations."""
    input:
        settings_of("null_spectra", NULL_JOBS),
        experiment=OBSERVATIONS,
        skies=lambda w: chunks_of("skies"),
        window="<work>/window.npz" if HALVES_FOLLOW_HITS else [],
    output:
        "<work>/null_spectra/{cases}/{method}/{split}.npz",
    log:
        "<logs>/null_spectra/{cases}/{method}/{split}.log",
    params:
        experiment=NOISY_EXPERIMENT,
        cases=lambda w: {name: selection.noise_of(CASES[name]) for name in names_in(w.cases)},
        methods=lambda w: [METHODS[names_in(w.cases)[0]][name] for name in names_in(w.method)],
        split=lambda w: SPLITS.get(w.split, w.split),
        shape=CONFIG.spectra.window.model_dump(
            include={"apodise_deg" if HALVES_FOLLOW_HITS else "flat_fraction"}
        ),
        bands=CONFIG.spectra.bands,
        engine=CONFIG.spectra.engine,
        beam_fwhm_arcmin=RESOLUTION,
        realisations=CONFIG.realisations,
        simulations=NULL_SIMULATIONS,
        seed=CONFIG.seed,
        launch=launch(RANKS),
    threads: RANKS
    resources:
        **needs(lambda w: COSTS.null_spectra(NULL_SIMULATIONS, len(names_in(w.cases))), RANKS),
    shell:
        "{params.launch:q} stage analysis.nulls.null_spectra --settings {input.settings}"
        " --experiment {input.experiment} --skies {input.skies} --window {input.window}"
        " --out {output} 2>&1 | tee {log} >&2"


rule null_tables:
    """Each null test's chi-squared and PTE, the null spectra, and the debiased cross-spectra."""
    input:
        settings_of("null_tables", when=NULL_JOBS),
        spectra=[rules.null_spectra.output[0].format(**job) for job in NULL_JOBS],
    output:
        "<results>/tables/null_tests.csv",
        "<results>/tables/null_spectra.csv",
        "<results>/tables/cross_bandpowers.csv",
    log:
        "<logs>/null_tables.log",
    params:
        cases=lambda w: NULLS.cases if NULLS else list(CASES),
        bands=CONFIG.spectra.bands,
        launch=launch(),
    resources:
        **needs(),
    shell:
        "{params.launch:q} stage analysis.nulls.null_tables --settings {input.settings}"
        " --spectra {input.spectra} --out {output} 2>&1 | tee {log} >&2"
