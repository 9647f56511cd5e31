"""The studies of TOD power, pixel covariance and prior gain, all on the example case.

They have a low priority, so they use the cores that the main Monte Carlo leaves idle.
"""

STUDY = dict(CONFIG.studies or dict.fromkeys(["tod_power", "covariance", "prior_gain"]))
STUDIED = {
    "case": EXAMPLE,
    "experiment": NOISY_EXPERIMENT[EXAMPLE],
    "noise": selection.studied_noise(CASES[EXAMPLE]),
    "solver": EXAMPLE_METHOD.solver,
    "seed": CONFIG.seed,
}
PERIODIC_FILTER = CONFIG.conventions_for(CASES[EXAMPLE]).filter == "periodic"
REDUCED = Cost(seconds=900, own_mb=500)  # they use a small experiment, whatever the run's size


rule tod_power:
    """The PSDs of the TOD, and of the two parts of the destriped noise."""
    input:
        theory="<work>/theory.npz",
    output:
        "<results>/tables/tod_power.csv",
        "<results>/tables/tod_power_check.csv",
    log:
        f"<logs>/tod_power/{EXAMPLE}.log",
    params:
        stage(
            "analysis.tod_power.tod_power",
            when=STUDY["tod_power"],
            **STUDIED,
            periodic_filter=PERIODIC_FILTER,
            beam_fwhm_arcmin=CONFIG.instrument.beam_fwhm_arcmin,
            study=STUDY["tod_power"],
        ),
    priority: -1
    resources:
        **needs(SIZE.cost(passes=15)),
    shell: RUN_STAGE


rule covariance:
    """Pixel covariances at low resolution, and their test by Monte Carlo."""
    output:
        "<results>/covariance.npz",
        "<results>/tables/covariance_chi2.csv",
    log:
        f"<logs>/covariance/{EXAMPLE}.log",
    params:
        stage(
            "analysis.covariance.covariance",
            lambda w: {"experiment": STUDIED["experiment"] | {"nside": STUDY["covariance"].nside}},
            when=STUDY["covariance"],
            **STUDIED,
            periodic_filter=PERIODIC_FILTER,
            filters=CASES[EXAMPLE].filters,
            study=STUDY["covariance"],
        ),
    priority: -1
    resources:
        **needs(REDUCED),
    shell: RUN_STAGE


rule prior_gain:
    """The gain from a noise prior that models the correlation between detectors."""
    output:
        "<results>/tables/prior_gain.csv",
    log:
        f"<logs>/prior_gain/{EXAMPLE}.log",
    params:
        stage(
            "analysis.prior_gain.prior_gain",
            lambda w: {
                "noise": STUDIED["noise"] | {"alpha": 1.0, "rho": 0.0, "correlation_file": None},
                "solver": STUDIED["solver"] | {"prior": "correlated"},
            },
            when=STUDY["prior_gain"],
            **STUDIED,
            study=STUDY["prior_gain"],
        ),
    priority: -1
    resources:
        **needs(REDUCED),
    shell: RUN_STAGE


STUDIES = [path for name in STUDY if STUDY[name] for path in getattr(rules, name).output]
