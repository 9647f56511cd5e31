"""The fiducial spectra, the observed pixels, the skies, and one realisation as scan files."""

SKY = {
    "beam_fwhm_arcmin": CONFIG.instrument.beam_fwhm_arcmin,
    "seed": CONFIG.seed,
    "oversampling": selection.oversampling_of(CONFIG),
}


rule theory:
    """The fiducial spectra."""
    output:
        "<work>/theory.npz",
    log:
        "<logs>/theory.log",
    params:
        stage(
            "analysis.sky.spectra_for_r",
            cosmology=selection.cosmology_of(CONFIG),
            lmax=selection.sky_lmax(CONFIG),
        ),
    group: "small"
    resources:
        **needs(),
    shell: RUN_STAGE


rule footprint:
    """The pixels that the scans hit."""
    input:
        experiment=OBSERVATIONS,
    output:
        "<work>/footprint.npz",
    log:
        "<logs>/footprint.log",
    params:
        stage("analysis.maps.footprint", experiment=EXPERIMENT),
    group: "small"
    resources:
        **needs(SIZE.cost(passes=4)),
    shell: RUN_STAGE


rule skies:
    """The input skies: with all modes, only E, only B, and (if I is mapped) only T and E."""
    input:
        theory="<work>/theory.npz",
        footprint="<work>/footprint.npz",
    output:
        "<work>/skies/{chunk}.{digest}.npz",
    log:
        "<logs>/skies/{chunk}.{digest}.log",
    params:
        stage(
            "analysis.sky.skies", **SKY, transfer_skies=CONFIG.data and CONFIG.data.transfer_skies
        ),
    resources:
        **needs(SIZE.cost(4 * CHUNK)),
    shell: RUN_STAGE


rule scan_files:
    """The TOD of the example case's first realisation, as scan files."""
    input:
        theory="<work>/theory.npz",
    output:
        [f"<results>/example/scans/{scan.name}.h5" for scan in planned_experiment(CONFIG).scans],
    log:
        f"<logs>/scan_files/{EXAMPLE}.log",
    params:
        stage(
            "analysis.scan_files.scan_files",
            when=SIMULATED,
            experiment=NOISY_EXPERIMENT[EXAMPLE],
            noise=selection.noise_of(CASES[EXAMPLE]),
            **SKY,
            folder="example/scans",
        ),
    resources:
        **needs(SIZE.cost(passes=4)),
    shell: RUN_STAGE
