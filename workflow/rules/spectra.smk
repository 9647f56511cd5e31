"""From maps to debiased bandpowers with pure B modes."""


rule window:
    """The window: the weight of each pixel in the spectra."""
    input:
        footprint="<work>/footprint.npz",
    output:
        "<work>/window.npz",
    log:
        "<logs>/window.log",
    params:
        stage(
            "analysis.window.window",
            shape=selection.window_of(CONFIG),
            ra_deg=selection.meridian_of(CONFIG),
        ),
    group: "small"
    resources:
        **needs(SIZE.cost()),
    shell: RUN_STAGE


rule coupling:
    """The window's mode-coupling matrix."""
    input:
        window="<work>/window.npz",
    output:
        "<work>/coupling.npz",
    log:
        "<logs>/coupling.log",
    params:
        stage("analysis.spectra.coupling", **ESTIMATOR),
    group: "small"
    resources:
        **needs(SIZE.cost()),
    shell: RUN_STAGE


rule sky_spectra:
    """Spectra of the input E-only and B-only skies: the denominators of the transfer functions."""
    input:
        maps=lambda w: chunks_of("skies", [w.chunk]),
        window="<work>/window.npz",
    output:
        "<work>/sky_spectra/{chunk}.{digest}.npz",
    log:
        "<logs>/sky_spectra/{chunk}.{digest}.log",
    params:
        stage("analysis.spectra.bias_spectra", **ESTIMATOR),
    resources:
        **needs(SIZE.cost(2 * CHUNK)),
    shell: RUN_STAGE


rule bias_spectra:
    """Spectra of noise maps (the noise bias) or signal maps (transfer functions and leakage)."""
    input:
        maps=lambda w: chunks_of(f"{w.source}_maps", [w.chunk], case=w.case, methods=w.methods),
        window="<work>/window.npz",
    output:
        "<work>/bias_spectra/{source}/{case}/{methods}/{chunk}.{digest}.npz",
    log:
        "<logs>/bias_spectra/{source}/{case}/{methods}/{chunk}.{digest}.log",
    params:
        stage("analysis.spectra.bias_spectra", **ESTIMATOR),
    resources:
        **needs(SIZE.cost(4 * CHUNK)),
    shell: RUN_STAGE


rule case_spectra:
    """Spectra and map residuals of a case's sky plus noise, for one method."""
    input:
        skies=lambda w: chunks_of("skies", [w.chunk]),
        noise=lambda w: maps_of("noise", w, [w.chunk]),
        signal=lambda w: maps_of("signal", w, [w.chunk]),
        window="<work>/window.npz",
    output:
        "<work>/case_spectra/{case}/{method}/{chunk}.{digest}.npz",
    log:
        "<logs>/case_spectra/{case}/{method}/{chunk}.{digest}.log",
    params:
        stage(
            "analysis.spectra.case_spectra",
            level_of,
            **ESTIMATOR,
            rms_disc=selection.rms_disc_of(CONFIG),
        ),
    resources:
        **needs(SIZE.cost(3 * CHUNK)),
    shell: RUN_STAGE


rule debias:
    """The debiased bandpowers of one case and method, with bootstrap errors."""
    input:
        data=lambda w: chunks_of("case_spectra", case=w.case, method=w.method),
        noise=lambda w: bias_spectra_of("noise", w),
        signal=lambda w: bias_spectra_of("signal", w),
        unfiltered=lambda w: chunks_of("sky_spectra"),
        theory="<work>/theory.npz",
        window="<work>/window.npz",
        coupling="<work>/coupling.npz",
        observed=[] if SIMULATED else "<results>/data/{method}.fits",
    output:
        "<work>/debias/{case}/{method}.{digest}.npz",
    log:
        "<logs>/debias/{case}/{method}.{digest}.log",
    params:
        stage(
            "analysis.spectra.debias",
            level_of,
            bands=CONFIG.spectra.bands,
            beam_fwhm_arcmin=RESOLUTION,
            realisations=CONFIG.realisations,
            seed=CONFIG.seed,
        ),
    localrule: True
    shell: RUN_STAGE


rule engine_check:
    """Check the fast pure-B engine against pymaster, if that is installed."""
    input:
        window="<work>/window.npz",
        theory="<work>/theory.npz",
    output:
        "<results>/tables/engine_check.csv",
    log:
        "<logs>/engine_check.log",
    params:
        # Naming the engine ties the job to pymaster's version.
        stage("analysis.engine_check.engine_check", seed=CONFIG.seed, engine="pymaster"),
    resources:
        **needs(SIZE.cost()),
    shell: RUN_STAGE


rule leakage_check:
    """The spurious B power that destriping adds to an E-only sky, which should be zero."""
    input:
        skies=lambda w: chunks_of("skies", CHUNKS[:1]),
        theory="<work>/theory.npz",
        window="<work>/window.npz",
        coupling="<work>/coupling.npz",
    output:
        "<results>/tables/leakage_check.csv",
    log:
        f"<logs>/leakage_check/{EXAMPLE}.log",
    params:
        stage(
            "analysis.leakage_check.leakage_check",
            when=SIMULATED,
            experiment=EXPERIMENT,
            noise=selection.signal_shape(CASES[EXAMPLE], EXAMPLE_METHOD),
            method=EXAMPLE_METHOD,
            beam_fwhm_arcmin=RESOLUTION,
            **ESTIMATOR,
        ),
    resources:
        **needs(SIZE.mapping(1, selection.noise_of(CASES[EXAMPLE]), [EXAMPLE_METHOD])),
    shell: RUN_STAGE
