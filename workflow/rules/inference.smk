"""From bandpowers to r, and to SACC files for other codes."""

R_TABLES = ["<results>/tables/r.csv", "<results>/tables/r_likelihood.csv"]
SACC_FOLDERS = ["sacc", "sacc/noise", "sacc/fiducial"]
MAY_HAVE_I = not SIMULATED or CONFIG.instrument.sees_temperature


rule r_tables:
    """The estimate of r, its error and its likelihood."""
    input:
        settings_of("r_tables"),
        results=RESULT_FILES,
        theory="<work>/theory.npz",
    output:
        R_TABLES,
    log:
        "<logs>/r_tables.log",
    params:
        simulated=SIMULATED,
        cosmology=selection.tensor_cosmology_of(CONFIG),
        versions={"camb": installed_version("camb")},
        launch=launch(),
    resources:
        **needs(COSTS.tables()),
    shell:
        "{params.launch:q} stage analysis.inference.r_tables --settings {input.settings}"
        " --results {input.results} --theory {input.theory} --out {output} 2>&1 | tee {log} >&2"


rule sacc_files:
    """SACC files of the bandpowers (with windows and covariance), the noise and the fiducial."""
    input:
        settings_of("sacc_files"),
        results=RESULT_FILES,
    output:
        [
            "<results>/{folder}/{case}_{method}.fits".format(folder=folder, **job)
            for folder in SACC_FOLDERS + ["sacc/all_spectra"] * MAY_HAVE_I
            for job in EACH_METHOD
        ],
    log:
        "<logs>/sacc_files.log",
    params:
        bands=CONFIG.spectra.bands,
        frequency_ghz=CONFIG.instrument.frequency_ghz,
        all_spectra=MAY_HAVE_I,
        folder=lambda w: f"{RESULTS}/sacc",
        launch=launch(),
    resources:
        **needs(COSTS.tables()),
    shell:
        "{params.launch:q} stage analysis.sacc_files.sacc_files --settings {input.settings}"
        " --results {input.results} 2>&1 | tee {log} >&2"
