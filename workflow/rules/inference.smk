"""From bandpowers to r, and to SACC files for other codes."""

MAY_HAVE_I = not SIMULATED or CONFIG.instrument.sees_temperature


rule r_tables:
    """The estimate of r, its error and its likelihood."""
    input:
        results=result_files,
        theory="<work>/theory.npz",
    output:
        "<results>/tables/r.csv",
        "<results>/tables/r_likelihood.csv",
    log:
        "<logs>/r_tables.log",
    params:
        stage("analysis.inference.r_tables"),
    resources:
        **needs(ALL_RESULTS),
    shell: RUN_STAGE


rule sacc_files:
    """SACC files of the bandpowers (with windows and covariance), the noise and the fiducial."""
    input:
        results=result_files,
        theory="<work>/theory.npz",
        treatment=[] if SIMULATED else "<results>/data/treatment.json",
    output:
        expand("<results>/sacc/{name}", name=["bbpower.yml", "cmb_r0.txt", "cmb_r1.txt"]),
        [
            "<results>/{folder}/{case}_{method}.fits".format(folder=folder, **job)
            for folder in ["sacc", "sacc/noise", "sacc/fiducial"] + ["sacc/all_spectra"] * MAY_HAVE_I
            for job in EACH_METHOD
        ],
    log:
        "<logs>/sacc_files.log",
    params:
        stage(
            "analysis.sacc_files.sacc_files",
            bands=CONFIG.spectra.bands,
            frequency_ghz=CONFIG.instrument.frequency_ghz,
            all_spectra=MAY_HAVE_I,
            folder="sacc",
        ),
    resources:
        **needs(ALL_RESULTS),
    shell: RUN_STAGE
