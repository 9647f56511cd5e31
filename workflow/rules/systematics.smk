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
        window="<work>/window.npz",
    output:
        "<results>/tables/baseline_lengths.csv",
    log:
        f"<logs>/baseline_lengths/{BASELINES and BASELINES.case}.log",
    params:
        stage(
            "analysis.baselines.baseline_lengths",
            lambda w: {
                "noise": selection.modelled_noise(CASES[BASELINES.case]),
                "experiment": NOISY_EXPERIMENT[BASELINES.case],
                "solver": selection.solver_of(CONFIG, None, CASES[BASELINES.case]),
            },
            when=BASELINES,
            study=BASELINES,
            seed=CONFIG.seed,
        ),
    resources:
        **needs(lambda w: SIZE.cost(CHUNK, BASELINES.realisations * len(BASELINES.baselines_s), True)),
    shell: RUN_STAGE


rule null_spectra:
    """One split's null spectra and cross-spectra. The `{cases}` share their simulations."""
    input:
        experiment=OBSERVATIONS,
        skies=lambda w: chunks_of("skies"),
        window="<work>/window.npz" if HALVES_FOLLOW_HITS else [],
        debiased=lambda w: [] if SIMULATED else output_of("debias", case="data", method=names_in(w.method)[0]),
    output:
        "<work>/null_spectra/{cases}/{method}/{split}.{digest}.npz",
    log:
        "<logs>/null_spectra/{cases}/{method}/{split}.{digest}.log",
    params:
        stage(
            "analysis.nulls.null_spectra",
            lambda w: {
                "cases": {name: selection.noise_of(CASES[name]) for name in names_in(w.cases)},
                "methods": [METHODS[names_in(w.cases)[0]][name] for name in names_in(w.method)],
                "split": SPLITS.get(w.split, w.split),
                "experiment": NOISY_EXPERIMENT[names_in(w.cases)[0]],
            },
            ranks=RANKS,
            shape=CONFIG.spectra.window.model_dump(
                include={"apodise_deg" if HALVES_FOLLOW_HITS else "flat_fraction"}
            ),
            **ESTIMATOR,
            beam_fwhm_arcmin=RESOLUTION,
            realisations=CONFIG.realisations,
            simulations=NULL_SIMULATIONS,
            seed=CONFIG.seed,
        ),
    threads: RANKS
    resources:
        **needs(SIZE.cost(2 * CHUNK, 2 * (NULL_SIMULATIONS + CONFIG.realisations), True), RANKS),
    shell: RUN_STAGE


rule null_tables:
    """Each null test's chi-squared and PTE, the null spectra, and the debiased cross-spectra."""
    input:
        spectra=lambda w: [output_of("null_spectra", **job) for job in NULL_JOBS],
    output:
        "<results>/tables/null_tests.csv",
        "<results>/tables/null_spectra.csv",
        "<results>/tables/cross_bandpowers.csv",
    log:
        "<logs>/null_tables.log",
    params:
        stage(
            "analysis.nulls.null_tables",
            when=NULL_JOBS,
            cases=NULLS.cases if NULLS else list(CASES),
            bands=CONFIG.spectra.bands,
        ),
    resources:
        **needs(),
    shell: RUN_STAGE
