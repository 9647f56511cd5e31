"""The studies of TOD power, pixel covariance and prior gain, all on the example case.

They have a low priority, so they use the cores that the main Monte Carlo leaves idle.
"""

STUDY = dict(CONFIG.studies or dict.fromkeys(["tod_power", "covariance", "prior_gain"]))
STUDIED_NOISE = selection.studied_noise(CASES[EXAMPLE])


rule tod_power:
    """The PSDs of the TOD, and of the two parts of the destriped noise."""
    input:
        settings_of("tod_power", when=STUDY["tod_power"]),
        theory="<work>/theory.npz",
    output:
        "<results>/tables/tod_power.csv",
        "<results>/tables/tod_power_check.csv",
    log:
        f"<logs>/tod_power/{EXAMPLE}.log",
    params:
        case=EXAMPLE,
        experiment=NOISY_EXPERIMENT,
        noise=STUDIED_NOISE,
        solver=EXAMPLE_METHOD.solver,
        periodic_filter=CONFIG.conventions.filter == "periodic",
        beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
        study=STUDY["tod_power"],
        seed=CONFIG.seed,
        launch=launch(),
    priority: -1
    resources:
        **needs(COSTS.tod_power()),
    shell:
        "{params.launch:q} stage analysis.tod_power.tod_power --settings {input.settings}"
        " --theory {input.theory} --out {output} 2>&1 | tee {log} >&2"


rule covariance:
    """Pixel covariances at low resolution, and their test by Monte Carlo."""
    input:
        settings_of("covariance", when=STUDY["covariance"]),
    output:
        "<results>/covariance.npz",
        "<results>/tables/covariance_chi2.csv",
    log:
        f"<logs>/covariance/{EXAMPLE}.log",
    params:
        case=EXAMPLE,
        experiment=lambda w: NOISY_EXPERIMENT | {"nside": STUDY["covariance"].nside},
        noise=STUDIED_NOISE,
        solver=EXAMPLE_METHOD.solver,
        periodic_filter=CONFIG.conventions.filter == "periodic",
        filters=CASES[EXAMPLE].filters,
        study=STUDY["covariance"],
        seed=CONFIG.seed,
        launch=launch(),
    priority: -1
    resources:
        **needs(lambda w: COSTS.reduced(STUDY["covariance"])),
    shell:
        "{params.launch:q} stage analysis.covariance.covariance --settings {input.settings}"
        " --out {output} 2>&1 | tee {log} >&2"


rule prior_gain:
    """The gain from a noise prior that models the correlation between detectors."""
    input:
        settings_of("prior_gain", when=STUDY["prior_gain"]),
    output:
        "<results>/tables/prior_gain.csv",
    log:
        f"<logs>/prior_gain/{EXAMPLE}.log",
    params:
        case=EXAMPLE,
        experiment=NOISY_EXPERIMENT,
        noise=STUDIED_NOISE | {"alpha": 1.0, "rho": 0.0, "correlation_file": None},
        solver=EXAMPLE_METHOD.solver | {"prior": "correlated"},
        study=STUDY["prior_gain"],
        seed=CONFIG.seed,
        launch=launch(),
    priority: -1
    resources:
        **needs(lambda w: COSTS.reduced(STUDY["prior_gain"])),
    shell:
        "{params.launch:q} stage analysis.prior_gain.prior_gain --settings {input.settings}"
        " --out {output} 2>&1 | tee {log} >&2"


STUDIES = [path for name in STUDY if STUDY[name] for path in getattr(rules, name).output]
