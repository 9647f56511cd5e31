"""Each config key, changed on a finished run whose `.snakemake/` is gone.

Snakemake must plan the rules that read the key and all that follow from them, and no other.
"""

import json
import re
import shutil

import healpy
import numpy as np
import pytest
from notebook import write_spectra
from pydantic import BaseModel
from workflow_runs import TINY, planned, results, rules_of

from stripeless.config import Config
from stripeless.config.base import alternatives
from stripeless.config.layers import merge

CONFIG = TINY.with_name("tiny_systematics.yaml")
SEASON, STUDIES = "season_timed season_single_horn", "tod_power covariance prior_gain"
# Each rule, and those that read its outputs.
GRAPH = {
    "theory": f"skies scan_files debias tables engine_check leakage_check tod_power {SEASON}",
    "footprint": "skies window example_maps",
    "skies": "signal_maps sky_spectra case_spectra example_maps null_spectra leakage_check",
    "window": "coupling sky_spectra bias_spectra case_spectra engine_check baseline_lengths",
    "noise_maps": "bias_spectra case_spectra",
    "signal_maps": "bias_spectra case_spectra",
    "coupling": "debias leakage_check",
    "sky_spectra": "debias",
    "bias_spectra": "debias",
    "case_spectra": "debias example_maps",
    "debias": "tables r_tables sacc_files",
    "scan_files": "scan_map",
    "season_timed": "season_tables",
    "season_single_horn": "season_tables",
    "null_spectra": "null_tables",
    "sweep_point": "sweep_table",
}
# These show the whole config, so any change reruns them.
REPORT = "resolved_config draw_comparison draw_studies draw_season draw_systematics report_page"
REPORT += " draw_sweep paper_claims"

NOISE = "noise_maps tables"
EXAMPLE = f"{NOISE} scan_files baseline_lengths null_spectra"  # the case `clean` is in all of these
POINTING = f"footprint {EXAMPLE} {STUDIES}"
SOLVER = f"noise_maps signal_maps leakage_check scan_map baseline_lengths null_spectra {STUDIES}"
ESTIMATOR = "coupling sky_spectra bias_spectra case_spectra null_spectra"
TEMPLATE = "noise_cases.ground.solvers.ground-template"

# Each key, a new value, and the rules that read it.
EDITS = {
    "seed": (1, f"skies engine_check {EXAMPLE} {STUDIES} {SEASON}"),
    "realisations": (4, "skies noise_maps"),
    "chunk": (2, "skies noise_maps"),
    "example_case": ("ground", f"scan_files {STUDIES}"),  # it acts on a sky as `clean` does
    "noise_cases.clean.neq_uK_sqrt_s": (
        2,
        f"case_spectra scan_files baseline_lengths null_spectra {STUDIES}",
    ),
    "noise_cases.clean.f_knee_hz": (0.3, f"leakage_check signal_maps {EXAMPLE} {STUDIES}"),
    "noise_cases.clean.alpha": (1.5, f"leakage_check signal_maps {EXAMPLE} tod_power covariance"),
    "noise_cases.clean.rho": (0.5, f"leakage_check {EXAMPLE} tod_power covariance"),
    "noise_cases.clean.correlation_file": (
        "matrix.txt",
        f"leakage_check {EXAMPLE} tod_power covariance",
    ),
    "noise_cases.clean.white_rho": (0.5, f"leakage_check signal_maps {EXAMPLE}"),
    "noise_cases.clean.baseline_s": (
        2,
        f"noise_maps leakage_check scan_map null_spectra {STUDIES}",
    ),
    "noise_cases.clean.filters": (["polynomial", "notch"], "noise_maps signal_maps covariance"),
    "noise_cases.ground.ground.rms_uK": (6, f"{NOISE} null_spectra"),
    "noise_cases.ground.ground.scale_deg": (2, f"{NOISE} null_spectra"),
    "noise_cases.atmosphere.atmosphere.f_knee_hz": (1, NOISE),
    "noise_cases.atmosphere.atmosphere.alpha": (2, NOISE),
    "noise_cases.atmosphere.atmosphere.shared_by": ("horn", NOISE),
    f"{TEMPLATE}.method": ("gls", "noise_maps signal_maps null_spectra"),
    f"{TEMPLATE}.baseline_s": (4, "noise_maps signal_maps null_spectra"),
    f"{TEMPLATE}.prior": ("none", "noise_maps signal_maps null_spectra"),
    f"{TEMPLATE}.templates": (["azimuth:9"], "noise_maps signal_maps null_spectra"),
    f"{TEMPLATE}.drop_unmeasured": (False, "noise_maps null_spectra"),
    f"{TEMPLATE}.white_correlation": (False, "noise_maps signal_maps null_spectra"),
    "scan.latitude_deg": (-25, f"{POINTING} {SEASON}"),
    "scan.ra_deg": (10, f"{POINTING} {SEASON}"),
    "scan.dec_deg": (-41, f"{POINTING} {SEASON}"),
    "scan.hour_angles_h": ([-3.2, 3.0], POINTING),
    "scan.duration_s": (800, POINTING),
    "scan.sample_rate_hz": (3, POINTING),
    "scan.amplitude_deg": (4, POINTING),
    "scan.frequency_hz": (0.05, POINTING),
    "scan.speed_deg_s": (1, POINTING),
    "scan.follow_patch": (False, POINTING),
    "scan.boresight_deg": ([0, 45], POINTING),
    "scan.acceleration_deg_s2": (2, ""),  # with no schedule, these are idle
    "scan.flag_turnarounds": (False, ""),
    "instrument.horns": (19, POINTING),
    "instrument.spacing_deg": (1, POINTING),
    "instrument.diodes": (4, POINTING),
    "instrument.focal_plane_file": ("horns.csv", POINTING),
    "instrument.beam_fwhm_arcmin": (10, f"skies scan_files tod_power {SEASON}"),
    "instrument.frequency_ghz": (90, "sacc_files"),
    "cosmology.h0": (68, "theory"),
    "cosmology.ombh2": (0.022, "theory"),
    "cosmology.omch2": (0.12, "theory"),
    "cosmology.mnu_ev": (0.06, "theory"),
    "cosmology.tau": (0.06, "theory"),
    "cosmology.a_s": (2e-9, "theory"),
    "cosmology.n_s": (1, "theory"),
    "cosmology.r": (0.01, "theory"),
    "cosmology.pivot_per_mpc": (0.05, "theory"),
    "cosmology.lensed": (False, "theory"),
    "cosmology.cl_file": ("spectra.dat", "theory"),
    "cosmology.cl_columns": (["l", "TT", "EE", "BB", "TE"], ""),  # with no file, these are idle
    "cosmology.cl_quantity": ("D_l", ""),
    "cosmology.cl_unit": ("uK2", ""),
    "maps.nside": (128, f"theory footprint {EXAMPLE} prior_gain"),
    "maps.sky_oversampling": (2, "theory noise_maps"),
    "maps.prior": ("independent", SOLVER.replace("prior_gain", "")),
    "maps.tolerance": (1e-4, f"{SOLVER} {SEASON}"),
    "maps.max_iterations": (500, f"{SOLVER} {SEASON}"),
    "maps.rms_radius_deg": (5, "case_spectra"),
    "conventions.noise": (
        "periodic",
        f"noise_maps scan_files baseline_lengths null_spectra {STUDIES} {SEASON}",
    ),
    "conventions.prior": (
        "circulant",
        f"noise_maps leakage_check baseline_lengths null_spectra {STUDIES} {SEASON}",
    ),
    "conventions.mismatched": (True, ""),  # the prior and the filter are cosine already
    "conventions.filter": ("periodic", "tod_power covariance tables"),  # no case has a spectral one
    "spectra.bands.start": (70, ESTIMATOR),
    "spectra.bands.stop": (70, ESTIMATOR),
    "spectra.bands.width": (25, ESTIMATOR),
    "spectra.peak_ell": (100, "tables"),
    "spectra.window.form": ("hits", "window null_spectra"),
    "spectra.window.apodise_deg": (5, ""),
    "spectra.window.radius_deg": (4, "window"),
    "spectra.window.dec_deg": (-39, "window"),
    "spectra.window.flat_fraction": (0.2, "window null_spectra"),
    "spectra.window.file": ("window.fits", "window"),
    "spectra.window.column": ("T", ""),
    "spectra.engine": ("pymaster", ESTIMATOR),
    "studies.tod_power.tolerance": (0.2, "tod_power"),
    "studies.tod_power.corrected_tolerance": (0.2, "tod_power"),
    "studies.covariance.nside": (8, "covariance"),
    "studies.covariance.horns": (2, "covariance"),
    "studies.covariance.duration_s": (99, "covariance"),
    "studies.covariance.sample_rate_hz": (1, "covariance"),
    "studies.covariance.baselines_s": ([3], "covariance"),
    "studies.covariance.realisations": (9, "covariance"),
    "studies.prior_gain.rho": ([0.1], "prior_gain"),
    "studies.prior_gain.alpha": ([1.5], "prior_gain"),
    "studies.prior_gain.large_scale_nside": (8, "prior_gain"),
    "studies.prior_gain.horns": (3, "prior_gain"),
    "studies.prior_gain.duration_s": (99, "prior_gain"),
    "studies.prior_gain.sample_rate_hz": (1, "prior_gain"),
    "studies.prior_gain.realisations": (9, "prior_gain"),
    "season.scans": (6, "season_timed"),
    "season.duration_s": (500, SEASON),
    "season.sample_rate_hz": (3, SEASON),
    "season.amplitude_deg": (5, SEASON),
    "season.frequency_hz": (0.04, SEASON),
    "season.boresight_step_deg": (30, SEASON),
    "season.horns": (7, "season_timed"),
    "season.spacing_deg": (1, "season_timed"),
    "season.neq_uK_sqrt_s": (100, SEASON),
    "season.f_knee_hz": (0.1, SEASON),
    "season.alpha": (2, SEASON),
    "season.baseline_s": (1, SEASON),
    "season.nside": (64, SEASON),
    "season.field_radius_deg": (5, SEASON),
    "season.set_sizes": ([1], "season_timed"),
    "season.subset_scans": (2, SEASON),
    "season.subset_sizes": ([2], SEASON),
    "systematics.baselines.case": ("white", "baseline_lengths"),
    "systematics.baselines.baselines_s": ([3], "baseline_lengths"),
    "systematics.baselines.shapes": ([], "baseline_lengths"),
    "systematics.baselines.shapes_from_s": (1, "baseline_lengths"),
    "systematics.baselines.realisations": (3, "baseline_lengths"),
    "systematics.nulls.cases": (["ground"], "null_spectra"),
    "systematics.nulls.methods": (["destripe"], "null_tables"),
    "systematics.nulls.splits": (["scan"], "null_spectra"),
    "systematics.nulls.simulations": (9, "null_spectra"),
    "sweep.*": ({"seed": [1]}, "sweep_point"),
    "mpi.ranks": (3, ""),
    "mpi.launcher": ("mpiexec -prepend-rank", ""),
}
# A fault's key is edited with the rest of its section, in a case that has no null test.
FAULTY, SKY_TOO = "noise_cases.atmosphere", f"{NOISE} signal_maps"
SECTIONS = {
    "hwpss": ({"amplitudes_uK": [1], "drift": 0.1}, f"{POINTING} signal_maps"),
    "lines": ({"frequency_hz": 0.4, "amplitudes_uK": [1], "drift": 0.01}, NOISE),
    "glitches": ({"per_hour": 1, "amplitude_uK": 1}, NOISE),
    "jumps": ({"per_hour": 1, "amplitude_uK": 1}, NOISE),
    "source": ({"peak_uK": 1, "ra_deg": 1, "dec_deg": 1, "fwhm_arcmin": 1}, NOISE),
    "hot": ({"detectors": 2, "factor": 2}, NOISE),
    "gain": ({"rms": 0.01, "per_scan": True}, SKY_TOO),
}
EDITS |= {
    f"{FAULTY}.{name}.{key}": (value, rules)
    for name, (section, rules) in SECTIONS.items()
    for key, value in section.items()
}
EDITS |= {
    "instrument.hwp_hz": (0.1, POINTING),
    f"{FAULTY}.spectrum_file": ("noise.csv", SKY_TOO),
    f"{FAULTY}.readout.time_constant_s": (0.1, SKY_TOO),
    f"{FAULTY}.readout.low_pass_hz": (0.5, SKY_TOO),
    f"{FAULTY}.readout.dead": (1, SKY_TOO),
    f"{FAULTY}.remedies.hwpss": (2, POINTING),
    f"{FAULTY}.remedies.hwpss_drift_s": (99, SKY_TOO),
    f"{FAULTY}.remedies.lines": ([0.4], SKY_TOO),
    f"{FAULTY}.remedies.glitches": (True, NOISE),
    f"{FAULTY}.remedies.jumps": (True, NOISE),
    f"{FAULTY}.remedies.time_constant_s": (0.1, SKY_TOO),
    f"{FAULTY}.remedies.mask_sources": (True, NOISE),
    f"{FAULTY}.remedies.polynomial_order": (1, SKY_TOO),
    f"{FAULTY}.remedies.azimuth_bin_deg": (1, SKY_TOO),
    f"{FAULTY}.remedies.notch_width_hz": (0.01, SKY_TOO),
}
# The sweep repeats the comparison, and sets the amplitude itself.
NOT_IN_THE_SWEEP = ("chunk", "example_case", "studies", "season", "systematics", "mpi")
NOT_IN_THE_SWEEP += ("instrument.frequency_ghz",)
NOT_IN_THE_SWEEP += ("scan.amplitude_deg", "conventions.filter", "spectra.window.column")
NOT_IN_THE_SWEEP += ("conventions.mismatched",)
NOT_IN_THE_SWEEP += ("cosmology.cl_columns", "cosmology.cl_quantity", "cosmology.cl_unit")
NOT_IN_THE_SWEEP += ("scan.acceleration_deg_s2", "scan.flag_turnarounds", "spectra.window.apodise")
# These make another kind of run, and are edited in test_forecast_run and test_observations_run.
OTHER_RUNS = ("scan.schedule_file", "instrument.bolometers", "instrument.band", "data.")
# What an edit needs in order to be accepted, or to have an effect.
ALONG_WITH = {
    "spectra.bands.start": {"spectra": {"peak_ell": 100}},
    "maps.sky_oversampling": {"instrument": {"beam_fwhm_arcmin": 120}},
    "conventions.prior": {"conventions": {"mismatched": True}},
    "conventions.filter": {"conventions": {"mismatched": True}},
}


def keys_of(model, prefix=""):
    for name, field in model.model_fields.items():
        (kind, *_), path = alternatives(field.annotation), prefix + name
        if getattr(kind, "__origin__", None) is dict:
            kind, path = alternatives(kind.__args__[1])[0], f"{path}.*"
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from keys_of(kind, f"{path}.")
        else:
            yield path


def with_downstream(rules):
    return {
        later for rule in rules.split() for later in {rule} | with_downstream(GRAPH.get(rule, ""))
    }


@pytest.fixture(scope="module")
def folder(systematics_run, tmp_path_factory):
    folder = shutil.copytree(systematics_run, tmp_path_factory.mktemp("keys") / "copy")
    shutil.rmtree(folder / ".snakemake")
    np.savetxt(folder / "matrix.txt", np.eye(14))
    (folder / "horns.csv").write_text("x_deg,y_deg\n0,0\n1,0\n")
    rows = (f"h{horn:02}_{diode}1,1,0.1,1\n" for horn in range(7) for diode in "QU")
    (folder / "noise.csv").write_text("detector,sigma_uK,f_knee_hz,alpha\n" + "".join(rows))
    write_spectra(folder / "spectra.dat")
    height = healpy.pix2vec(64, np.arange(12 * 64**2))[2]
    healpy.write_map(folder / "window.fits", height**2, dtype=float)
    return folder


def rerun_by(key, folder):
    """The rules that the key's edit reruns when files are asked for by name."""
    tables = sorted(path.relative_to(folder) for path in results(folder).glob("tables/*.csv"))
    targets = [*tables, "results/tiny/example/map.fits", "results/tiny/report.html"]
    targets.append("results/tiny/sacc/clean_destripe.fits")
    value = EDITS[key][0]
    for step in reversed(key.removesuffix(".*").split(".")):
        if step in SECTIONS and isinstance(value, dict):
            value = SECTIONS[step][0] | value
        value = {step: value}
    value = merge(value, ALONG_WITH.get(key, {}))
    if "hwpss" in key.split("."):
        value["instrument"] = {"hwp_hz": 0.1}
    (edit := folder / f"{key.rstrip('*')}.json").write_text(json.dumps(value))
    return rules_of(planned(folder, *targets, config=[CONFIG, edit]))


def test_every_key_has_an_edit():
    named = r"(noise_cases|solvers)\.[\w-]+"
    keys = {key for key in keys_of(Config) if not key.startswith(OTHER_RUNS)}
    assert {"name", *(re.sub(named, r"\1.*", key) for key in EDITS)} == keys


def test_with_no_edit_nothing_reruns_and_under_another_name_everything(folder):
    assert planned(folder, config=CONFIG) == set()
    rules = rules_of(planned(folder, "--config", "name=other", config=CONFIG))
    assert rules == with_downstream(f"theory {POINTING} {REPORT} sweep_point all")


@pytest.mark.parametrize("key", EDITS)
def test_a_key_reruns_exactly_what_depends_on_it(folder, key):
    swept = "" if key.startswith(NOT_IN_THE_SWEEP) else "sweep_point"
    assert rerun_by(key, folder) == with_downstream(f"{EDITS[key][1]} {swept} {REPORT}")
