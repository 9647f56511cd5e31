"""The fiducial spectra, the observed pixels, the skies, and one realisation as scan files."""


rule theory:
    """The fiducial spectra."""
    input:
        settings_of("theory"),
    output:
        "<work>/theory.npz",
    log:
        "<logs>/theory.log",
    params:
        cosmology=selection.cosmology_of(CONFIG),
        lmax=selection.sky_lmax(CONFIG),
        versions=camb_version(CONFIG),
        launch=launch(),
    group:
        "small"
    resources:
        **needs(COSTS.transforms()),
    shell:
        "{params.launch:q} stage analysis.sky.fiducial_spectra --settings {input.settings}"
        " --out {output} 2>&1 | tee {log} >&2"


rule footprint:
    """The pixels that the scans hit."""
    input:
        settings_of("footprint"),
        experiment=OBSERVATIONS,
    output:
        "<work>/footprint.npz",
    log:
        "<logs>/footprint.log",
    params:
        experiment=EXPERIMENT,
        launch=launch(),
    group:
        "small"
    resources:
        **needs(COSTS.tod()),
    shell:
        "{params.launch:q} stage analysis.maps.footprint --settings {input.settings}"
        " --experiment {input.experiment} --out {output} 2>&1 | tee {log} >&2"


rule skies:
    """The input skies: with all modes, only E, only B, and (if I is mapped) only T and E."""
    input:
        settings_of("skies"),
        theory="<work>/theory.npz",
        footprint="<work>/footprint.npz",
    output:
        "<work>/skies/{chunk}.npz",
    log:
        "<logs>/skies/{chunk}.log",
    params:
        beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
        seed=CONFIG.seed,
        oversampling=selection.oversampling_of(CONFIG),
        transfer_skies=CONFIG.data and CONFIG.data.transfer_skies,
        launch=launch(),
    resources:
        **needs(COSTS.skies()),
    shell:
        "{params.launch:q} stage analysis.sky.skies --settings {input.settings}"
        " --theory {input.theory} --footprint {input.footprint} --realisations {wildcards.chunk}"
        " --out {output} 2>&1 | tee {log} >&2"


rule scan_files:
    """The TOD of the example case's first realisation, as scan files."""
    input:
        settings_of("scan_files", when=SIMULATED),
        theory="<work>/theory.npz",
    output:
        [f"<results>/example/scans/{scan.name}.h5" for scan in planned_experiment(CONFIG).scans],
    log:
        f"<logs>/scan_files/{EXAMPLE}.log",
    params:
        experiment=NOISY_EXPERIMENT,
        noise=selection.noise_of(CASES[EXAMPLE]),
        beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
        seed=CONFIG.seed,
        oversampling=selection.oversampling_of(CONFIG),
        folder=lambda wildcards: f"{RESULTS}/example/scans",
        launch=launch(),
    resources:
        **needs(COSTS.tod()),
    shell:
        "{params.launch:q} stage analysis.scan_files.scan_files --settings {input.settings}"
        " --theory {input.theory} 2>&1 | tee {log} >&2"


rule:
    """Lets a user request the scan files by the name of their folder."""
    name:
        f"{RESULTS}/example/scans"
    input:
        rules.scan_files.output,
