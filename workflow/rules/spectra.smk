"""From maps to debiased bandpowers with pure B modes."""


rule window:
    """The window: the weight of each pixel in the spectra."""
    input:
        settings_of("window"),
        footprint="<work>/footprint.npz",
    output:
        "<work>/window.npz",
    log:
        "<logs>/window.log",
    params:
        shape=selection.window_of(CONFIG),
        ra_deg=selection.meridian_of(CONFIG),
        launch=launch(),
    group:
        "small"
    resources:
        **needs(COSTS.transforms()),
    shell:
        "{params.launch:q} stage analysis.window.window --settings {input.settings}"
        " --footprint {input.footprint} --out {output} 2>&1 | tee {log} >&2"


rule coupling:
    """The window's mode-coupling matrix."""
    input:
        settings_of("coupling"),
        window="<work>/window.npz",
    output:
        "<work>/coupling.npz",
    log:
        "<logs>/coupling.log",
    params:
        bands=CONFIG.spectra.bands,
        engine=CONFIG.spectra.engine,
        launch=launch(),
    group:
        "small"
    resources:
        **needs(COSTS.transforms()),
    shell:
        "{params.launch:q} stage analysis.spectra.coupling --settings {input.settings}"
        " --window {input.window} --out {output} 2>&1 | tee {log} >&2"


rule sky_spectra:
    """Spectra of the input E-only and B-only skies: the denominators of the transfer functions."""
    input:
        settings_of("sky_spectra"),
        maps=lambda w: chunks_of("skies", w),
        window="<work>/window.npz",
    output:
        "<work>/sky_spectra/{chunk}.npz",
    log:
        "<logs>/sky_spectra/{chunk}.log",
    params:
        bands=CONFIG.spectra.bands,
        engine=CONFIG.spectra.engine,
        launch=launch(),
    resources:
        **needs(COSTS.transforms(2)),
    shell:
        "{params.launch:q} stage analysis.spectra.bias_spectra --settings {input.settings}"
        " --maps {input.maps} --window {input.window} --realisations {wildcards.chunk}"
        " --out {output} 2>&1 | tee {log} >&2"


rule bias_spectra:
    """Spectra of noise maps (the noise bias) or signal maps (transfer functions and leakage)."""
    input:
        settings_of(
            "bias_spectra",
            [{"source": source, **job} for source in MAPS for job in MAPS[source].wildcards],
        ),
        maps=lambda w: chunks_of(f"{w.source}_maps", w, case=w.case, methods=w.methods),
        window="<work>/window.npz",
    output:
        "<work>/bias_spectra/{source}/{case}/{methods}/{chunk}.npz",
    log:
        "<logs>/bias_spectra/{source}/{case}/{methods}/{chunk}.log",
    params:
        bands=CONFIG.spectra.bands,
        engine=CONFIG.spectra.engine,
        launch=launch(),
    resources:
        **needs(lambda w: COSTS.transforms(2 * len(MAPS[w.source].job(w).methods))),
    shell:
        "{params.launch:q} stage analysis.spectra.bias_spectra --settings {input.settings}"
        " --maps {input.maps} --window {input.window} --realisations {wildcards.chunk}"
        " --out {output} 2>&1 | tee {log} >&2"


rule case_spectra:
    """Spectra and map residuals of a case's sky plus noise, for one method."""
    input:
        settings_of("case_spectra", EACH_METHOD),
        skies=lambda w: chunks_of("skies", w),
        noise=lambda w: maps_of("noise", w),
        signal=lambda w: maps_of("signal", w),
        window="<work>/window.npz",
    output:
        "<work>/case_spectra/{case}/{method}/{chunk}.npz",
    log:
        "<logs>/case_spectra/{case}/{method}/{chunk}.log",
    params:
        level=lambda w: selection.level_of(CASES[w.case]),
        bands=CONFIG.spectra.bands,
        engine=CONFIG.spectra.engine,
        rms_disc=selection.rms_disc_of(CONFIG),
        launch=launch(),
    resources:
        **needs(COSTS.transforms(3)),
    shell:
        "{params.launch:q} stage analysis.spectra.case_spectra --settings {input.settings}"
        " --skies {input.skies} --noise {input.noise} --signal {input.signal}"
        " --window {input.window} --case {wildcards.case} --method {wildcards.method}"
        " --realisations {wildcards.chunk} --out {output} 2>&1 | tee {log} >&2"


rule debias:
    """The debiased bandpowers of one case and method, with bootstrap errors."""
    input:
        settings_of("debias", EACH_METHOD),
        data=lambda w: chunks_of("case_spectra", case=w.case, method=w.method),
        noise=lambda w: bias_spectra_of("noise", w),
        signal=lambda w: bias_spectra_of("signal", w),
        unfiltered=lambda w: chunks_of("sky_spectra"),
        theory="<work>/theory.npz",
        window="<work>/window.npz",
        coupling="<work>/coupling.npz",
        observed=[] if SIMULATED else "<results>/data/{method}.fits",
    output:
        "<work>/debias/{case}/{method}.npz",
    log:
        "<logs>/debias/{case}/{method}.log",
    params:
        level=lambda w: selection.level_of(CASES[w.case]),
        bands=CONFIG.spectra.bands,
        beam_fwhm_arcmin=RESOLUTION,
        realisations=CONFIG.realisations,
        seed=CONFIG.seed,
        launch=launch(),
    localrule: True
    resources:
        **needs(),
    shell:
        "{params.launch:q} stage analysis.spectra.debias --settings {input.settings}"
        " --data {input.data} --noise {input.noise} --signal {input.signal}"
        " --unfiltered {input.unfiltered} --theory {input.theory} --window {input.window}"
        " --coupling {input.coupling} --observed {input.observed} --out {output} 2>&1 | tee {log} >&2"


rule engine_check:
    """Check the fast pure-B engine against pymaster, if that is installed."""
    input:
        settings_of("engine_check"),
        window="<work>/window.npz",
        theory="<work>/theory.npz",
    output:
        "<results>/tables/engine_check.csv",
    log:
        "<logs>/engine_check.log",
    params:
        seed=CONFIG.seed,
        versions={"pymaster": installed_version("pymaster")},
        launch=launch(),
    resources:
        **needs(COSTS.transforms()),
    shell:
        "{params.launch:q} stage analysis.engine_check.engine_check --settings {input.settings}"
        " --window {input.window} --theory {input.theory} --out {output} 2>&1 | tee {log} >&2"


LEAKAGE_NOISE = selection.signal_shape(CASES[EXAMPLE], EXAMPLE_METHOD)


rule leakage_check:
    """The spurious B power that destriping adds to an E-only sky, which should be zero."""
    input:
        settings_of("leakage_check", when=SIMULATED),
        skies=lambda w: chunks_of("skies")[:1],
        theory="<work>/theory.npz",
        window="<work>/window.npz",
        coupling="<work>/coupling.npz",
    output:
        "<results>/tables/leakage_check.csv",
    log:
        f"<logs>/leakage_check/{EXAMPLE}.log",
    params:
        experiment=EXPERIMENT,
        noise=LEAKAGE_NOISE,
        method=EXAMPLE_METHOD,
        bands=CONFIG.spectra.bands,
        beam_fwhm_arcmin=RESOLUTION,
        engine=CONFIG.spectra.engine,
        launch=launch(),
    resources:
        **needs(COSTS.maps(LEAKAGE_NOISE, [EXAMPLE_METHOD], of_noise=False, count=1)),
    shell:
        "{params.launch:q} stage analysis.leakage_check.leakage_check --settings {input.settings}"
        " --skies {input.skies} --theory {input.theory} --window {input.window}"
        " --coupling {input.coupling} --out {output} 2>&1 | tee {log} >&2"
