"""The Monte Carlo maps, and the map that `stripeless map` makes of the example scan files.

`{methods}` lists the methods that share one pass over the TOD, as in `destripe+prewhiten`. Cases
whose noise differs only in level share a job, and `{case}` is the first of them.
"""


rule noise_maps:
    """Maps of a case's noise, at unit white-noise level, by each method."""
    input:
        experiment=OBSERVATIONS,
    output:
        "<work>/noise_maps/{case}/{methods}/{chunk}.{digest}.npz",
    log:
        "<logs>/noise_maps/{case}/{methods}/{chunk}.{digest}.log",
    params:
        stage(
            "analysis.maps.noise_maps",
            lambda w: MAPS["noise"].arguments(w) | {"experiment": NOISY_EXPERIMENT[w.case]},
            ranks=RANKS,
            seed=CONFIG.seed,
        ),
    threads: RANKS
    priority: 1
    resources:
        **needs(lambda w: SIZE.mapping(CHUNK, **MAPS["noise"].arguments(w)), RANKS),
    shell: RUN_STAGE


rule signal_maps:
    """Maps of the noiseless skies, by each of a case's methods that alters the signal."""
    input:
        experiment=OBSERVATIONS,
        skies=lambda w: chunks_of("skies", [w.chunk]),
    output:
        "<work>/signal_maps/{case}/{methods}/{chunk}.{digest}.npz",
    log:
        "<logs>/signal_maps/{case}/{methods}/{chunk}.{digest}.log",
    params:
        stage(
            "analysis.maps.signal_maps", MAPS["signal"].arguments, ranks=RANKS, experiment=EXPERIMENT
        ),
    threads: RANKS
    priority: 1
    resources:
        **needs(lambda w: SIZE.mapping(CHUNK, **MAPS["signal"].arguments(w)), RANKS),
    shell: RUN_STAGE


rule map_file:
    """One realisation of sky plus noise, as a map file. It is made on request."""
    input:
        footprint="<work>/footprint.npz",
        skies=lambda w: chunks_of("skies", chunk_holding(w)),
        noise=lambda w: maps_of("noise", w, chunk_holding(w)),
        signal=lambda w: maps_of("signal", w, chunk_holding(w)),
    output:
        fits="<results>/maps/{case}/{method}/{realisation}.fits",
        record="<results>/maps/{case}/{method}/{realisation}.json",
    log:
        "<logs>/map_file/{case}/{method}/{realisation}.log",
    params:
        stage(
            "analysis.case_maps.realisation_map",
            lambda w: {
                "method": METHODS[w.case][w.method],
                "level": selection.level_of(CASES[w.case]),
                "remedies": selection.sky_remedies(CASES[w.case]),
            },
        ),
    resources:
        **needs(SIZE.cost(2 * CHUNK)),
    shell: RUN_STAGE


rule scan_map:
    """The example scan files, mapped as a user's own would be."""
    input:
        scans=rules.scan_files.output,
    output:
        fits="<results>/example/map.fits",
        record="<results>/example/map.json",
    log:
        f"<logs>/scan_map/{EXAMPLE}.log",
    params:
        stage(
            "analysis.scan_map.scan_map",
            when=SIMULATED,
            ranks=RANKS,
            nside=CONFIG.maps.nside,
            noise=selection.noise_of(CASES[EXAMPLE]),
            solver=SOLVER | {"baseline_s": CASES[EXAMPLE].baseline_s},
        ),
    threads: RANKS
    resources:
        **needs(SIZE.cost(passes=4, heavy=CASES[EXAMPLE].remedies.asked_for), RANKS),
    shell: RUN_STAGE
