"""The sweep: one job for each case at each value of each key. Equal settings share a job."""


rule sweep_point:
    """The whole comparison for one case, with one key changed."""
    input:
        settings_of("sweep_point", SWEEP.wildcards),
    output:
        "<work>/sweep/{key}/{value}/{case}.csv",
    log:
        "<logs>/sweep/{key}/{value}/{case}.log",
    params:
        experiment=lambda w: SWEEP.job(w).params["experiment"],
        noise_passes=lambda w: SWEEP.job(w).params["noise_passes"],
        signal_passes=lambda w: SWEEP.job(w).params["signal_passes"],
        level=lambda w: SWEEP.job(w).params["level"],
        cosmology=lambda w: SWEEP.job(w).params["cosmology"],
        tensor_cosmology=lambda w: SWEEP.job(w).params["tensor_cosmology"],
        lmax=lambda w: SWEEP.job(w).params["lmax"],
        beam_fwhm_arcmin=lambda w: SWEEP.job(w).params["beam_fwhm_arcmin"],
        oversampling=lambda w: SWEEP.job(w).params["oversampling"],
        resolution_arcmin=lambda w: SWEEP.job(w).params["resolution_arcmin"],
        ra_deg=lambda w: SWEEP.job(w).params["ra_deg"],
        estimator=lambda w: SWEEP.job(w).params["estimator"],
        rms_disc=lambda w: SWEEP.job(w).params["rms_disc"],
        realisations=lambda w: SWEEP.job(w).params["realisations"],
        seed=lambda w: SWEEP.job(w).params["seed"],
        versions={"camb": installed_version("camb")},
        launch=launch(),
    resources:
        **needs(lambda w: SWEEP.job(w).cost),
    shell:
        "{params.launch:q} stage analysis.sweep.sweep_point --settings {input.settings}"
        " --out {output} 2>&1 | tee {log} >&2"


rule sweep_table:
    """Leakage, significances and residuals against each key."""
    input:
        settings_of("sweep_table", when=CONFIG.sweep),
        points=[rules.sweep_point.output[0].format(**job.wildcards) for job in SWEEP.rows.values()],
    output:
        "<results>/tables/sweep.csv",
    log:
        "<logs>/sweep/table.log",
    params:
        labels=list(SWEEP.rows),
        launch=launch(),
    localrule: True
    resources:
        **needs(),
    shell:
        "{params.launch:q} stage analysis.sweep.sweep_table --settings {input.settings}"
        " --points {input.points} --out {output} 2>&1 | tee {log} >&2"
