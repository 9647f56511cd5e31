"""The Monte Carlo maps, and the map that `stripeless map` makes of the example scan files.

`{methods}` lists the methods that share one pass over the TOD, as in `destripe+prewhiten`. Cases
whose noise differs only in level share a job, and `{case}` is the first of them.
"""


rule noise_maps:
    """Maps of a case's noise, at unit white-noise level, by each method."""
    input:
        settings_of("noise_maps", MAPS["noise"].wildcards),
        experiment=OBSERVATIONS,
    output:
        "<work>/noise_maps/{case}/{methods}/{chunk}.npz",
    log:
        "<logs>/noise_maps/{case}/{methods}/{chunk}.log",
    params:
        experiment=NOISY_EXPERIMENT,
        noise=lambda w: MAPS["noise"].job(w).noise,
        methods=lambda w: MAPS["noise"].job(w).methods,
        seed=CONFIG.seed,
        launch=launch(RANKS),
    threads: RANKS
    priority: 1
    resources:
        **needs(lambda w: cost_of_maps("noise", MAPS["noise"].job(w)), RANKS),
    shell:
        "{params.launch:q} stage analysis.maps.noise_maps --settings {input.settings}"
        " --experiment {input.experiment} --realisations {wildcards.chunk}"
        " --out {output} 2>&1 | tee {log} >&2"


rule signal_maps:
    """Maps of the noiseless skies, by each of a case's methods that alters the signal."""
    input:
        settings_of("signal_maps", MAPS["signal"].wildcards),
        experiment=OBSERVATIONS,
        skies=lambda w: chunks_of("skies", w),
    output:
        "<work>/signal_maps/{case}/{methods}/{chunk}.npz",
    log:
        "<logs>/signal_maps/{case}/{methods}/{chunk}.log",
    params:
        experiment=EXPERIMENT,
        noise=lambda w: MAPS["signal"].job(w).noise,
        methods=lambda w: MAPS["signal"].job(w).methods,
        launch=launch(RANKS),
    threads: RANKS
    priority: 1
    resources:
        **needs(lambda w: cost_of_maps("signal", MAPS["signal"].job(w)), RANKS),
    shell:
        "{params.launch:q} stage analysis.maps.signal_maps --settings {input.settings}"
        " --experiment {input.experiment} --skies {input.skies} --realisations {wildcards.chunk}"
        " --out {output} 2>&1 | tee {log} >&2"


rule map_file:
    """One realisation of sky plus noise, as a map file. It is made on request."""
    input:
        settings_of("map_file", EACH_METHOD),
        footprint="<work>/footprint.npz",
        skies=lambda w: chunks_of("skies", w),
        noise=lambda w: maps_of("noise", w),
        signal=lambda w: maps_of("signal", w),
    output:
        fits="<results>/maps/{case}/{method}/{realisation}.fits",
        record="<results>/maps/{case}/{method}/{realisation}.json",
    log:
        "<logs>/map_file/{case}/{method}/{realisation}.log",
    params:
        method=lambda w: METHODS[w.case][w.method],
        level=lambda w: selection.level_of(CASES[w.case]),
        launch=launch(),
    resources:
        **needs(COSTS.transforms(2)),
    shell:
        "{params.launch:q} stage analysis.case_maps.realisation_map --settings {input.settings}"
        " --footprint {input.footprint} --skies {input.skies} --noise {input.noise}"
        " --signal {input.signal} --case {wildcards.case} --realisation {wildcards.realisation}"
        " --out {output.fits} 2>&1 | tee {log} >&2"


rule scan_map:
    """The example scan files, mapped by `stripeless map` as a user's own would be."""
    input:
        settings_of("scan_map", when=SIMULATED),
        scans=rules.scan_files.output,
    output:
        fits="<results>/example/map.fits",
        record="<results>/example/map.json",
    log:
        f"<logs>/scan_map/{EXAMPLE}.log",
    params:
        nside=CONFIG.maps.nside,
        baseline=[f"--baseline={seconds}" for seconds in [CASES[EXAMPLE].baseline_s] if seconds],
        remedies=selection.remedy_flags(CASES[EXAMPLE]),
        prior=CONFIG.maps.prior,
        tolerance=CONFIG.maps.tolerance,
        max_iterations=CONFIG.maps.max_iterations,
        launch=launch(RANKS),
    threads: RANKS
    resources:
        **needs(COSTS.tod(), RANKS),
    shell:
        "{params.launch:q} map {input.scans} --nside {params.nside} {params.baseline}"
        " {params.remedies} --prior {params.prior} --tolerance {params.tolerance}"
        " --max-iterations {params.max_iterations} --out {output.fits} 2>&1 | tee {log} >&2"
