"""The results folder of a run on a user's own data, filled from simple formulae."""

import json
from itertools import product

import numpy as np
from made_up_run import NSIDE, bandpowers, patch, write_r_tables, write_tables

from stripeless.config import Config
from stripeless.data.remedies import Remedies
from stripeless.data.skymap import SkyMap
from stripeless.io.maps import write_map_fits
from stripeless.io.masks import write_mask
from stripeless.report.run import Run

HEADERS = {
    "data_bandpowers": "method spectrum ell_min ell_max value error input status",
    "cross_bandpowers": "case method split spectrum ell_min ell_max value error input",
    "null_spectra": "case method split spectrum ell_min ell_max observed mean std",
    "null_tests": "case method split realisation chi2 dof pte simulations tt_pte",
    "transfer": "case method ell_min ell_max ee bb bb_additive bb_biased bb_error tt status",
    "leakage": "case method ell_min ell_max spurious spurious_std input suppressed status",
    "convergence": "case method solves iterations_mean iterations_max residual_max",
    "convergence_history": "case method iteration residual",
    "engine_check": "quantity",
}


def finding(scan="/private/<i>one.h5", detector="<b>$a_1$"):
    words = {"description": "jumps of up to 3 uK", "remedy": "add --jumps"}
    return {"kind": "jump", "scan": scan, "detectors": [detector]} | words


def _rows(config, stokes, ptes):
    rng, simulations = np.random.default_rng(3), config["realisations"]
    spectra = ("EE", "BB", "EB", "TT", "TE")[: 5 if "I" in stokes else 3]
    splits = [split for split in config["data"]["splits"] if split in ptes]
    for place, method in enumerate(config["data"]["methods"]):
        key = {"case": "data", "method": method}
        for low, spectrum in product(range(40, 160, 30), spectra):
            band = key | {"ell_min": low, "ell_max": low + 30, "status": "measured"}
            truth = bandpowers(low + 14.5)
            error = 0.2 * (1 + place) * truth[{"EB": "BB", "TE": "EE"}.get(spectrum, spectrum)]
            row = band | {"spectrum": spectrum, "input": truth[spectrum], "error": error}
            yield "data_bandpowers", row | {"value": truth[spectrum] + 1.5 * error}
            for split in splits:
                row = row | {"split": split, "value": truth[spectrum] + error * rng.normal()}
                yield "cross_bandpowers", row
                yield "null_spectra", row | {"observed": rng.normal(2, 3), "mean": 2, "std": 3}
            if spectrum == "BB":
                kept = 0.99 - place * 20 / low
                errors = {"bb_error": 0.02, "tt": kept if "I" in stokes else None}
                yield "transfer", band | {"ee": kept, "bb": kept} | errors
                leaked = {"spurious": 1 - kept, "spurious_std": (1 - kept) / 3}
                yield "leakage", band | leaked | {"input": 1, "suppressed": kept}
        for split in splits:
            test = {"realisation": 0, "chi2": 12.34, "dof": 12, "simulations": simulations}
            test["tt_pte"] = 0.03 + place / 2 if "I" in stokes else None
            yield "null_tests", key | test | {"split": split, "pte": 0.5 if place else ptes[split]}
        if method == "destripe":
            counts = {"solves": 200, "iterations_mean": 7.5, "iterations_max": 8}
            yield "convergence", key | counts | {"residual_max": 9e-7}
            for step in range(1, 8):
                yield "convergence_history", key | {"iteration": step, "residual": 8.0**-step}


def _write_maps(folder, methods, stokes, findings):
    rng, pixels = np.random.default_rng(2), patch()
    hits, shape = rng.integers(50, 100, len(pixels)), (len(pixels), len(stokes))
    weight = hits[:, None, None] * np.eye(len(stokes))
    for place, method in enumerate(methods):
        info = {"method": method, "findings": findings.get(method, [])}
        values = (1 + place) * rng.choice([-1.0, 1.0], shape)
        sky = SkyMap(NSIDE, stokes, pixels, values, hits, weight, info)
        write_map_fits(folder / f"{method}.fits", sky)
        (folder / f"{method}.json").write_text(json.dumps(info))
    write_mask(folder / "window.fits", NSIDE, pixels[:100], np.linspace(0.1, 1, 100), "C")


def make_data_run(folder, stokes="QU", findings=None, ptes=None, realisations=100, **data):
    """`findings` are by method. `ptes` are the first method's, for each split that can be made."""
    (scan := folder / "private" / "<i>one.h5").parent.mkdir(parents=True)
    scan.touch()
    settings = {"name": "mine", "noise_cases": {}, "season": None, "studies": None}
    settings |= {"instrument": {"beam_fwhm_arcmin": 30}, "realisations": realisations}
    data = {"files": [str(scan)], "splits": ["scan", "detector", "direction"]} | data
    settings |= {"maps": {"nside": NSIDE}, "data": data}
    settings |= {"spectra": {"bands": {"start": 40, "stop": 100, "width": 30}}}
    config = Config.model_validate(settings).model_dump(mode="json")
    (folder / "config.json").write_text(json.dumps(config))
    methods, ptes = (
        config["data"]["methods"],
        {"scan": 0.4, "detector": 0.7} if ptes is None else ptes,
    )
    columns = {name: header.split() for name, header in HEADERS.items()}
    write_tables(folder, columns, _rows(config, stokes, ptes))
    write_r_tables(folder, [("data", method) for method in methods])
    (folder / "data").mkdir()
    _write_maps(folder / "data", methods, stokes, findings or {})
    cuts = {"dead": 0, "stuck": 0, "glitch": 1234, "jump": 0, "samples": 5678, "source_pixels": 0}
    used = vars(Remedies(glitches=True)) | {"noise": "fitted", "spectrum": "power-law"}
    record = {"scans": [str(scan)], "left_out": {"/private/two.h5": "it has no good sample"}}
    record |= {"settings": used, "cuts": cuts, "sky_lost": [], "findings": []}
    record["auto"] = {"flags": "--glitches", "findings": [finding() | {"kind": "glitch"}]}
    (folder / "data" / "treatment.json").write_text(json.dumps({"record": record}))
    return Run(folder)
