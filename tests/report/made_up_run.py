"""A results folder with the workflow's schema, filled from simple formulae."""

import json

import numpy as np
import pandas as pd
from ducc0.healpix import Healpix_Base
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from stripeless.analysis.tables import COLUMNS
from stripeless.config import Config
from stripeless.config.layers import merge
from stripeless.io.tables import write_csv
from stripeless.mapmaking.filters import SPECTRAL, Tuning, gain
from stripeless.report.paper import published
from stripeless.report.registry import FIGURES, active
from stripeless.report.run import Run

NSIDE = 64


def case(neq=1.79, knee=0.2, alpha=1, filters=("prewhiten",), baseline_s=1):
    noise = {"neq_uK_sqrt_s": neq, "f_knee_hz": knee, "alpha": alpha, "rho": 0.2}
    return noise | {"baseline_s": baseline_s, "filters": list(filters)}


SIX_CASES = {
    "case1": case(neq=13),
    "case2": case(neq=5.93),
    "case3": case(filters=("prewhiten", "notch")),
    "case4": case(alpha=2, filters=("prewhiten", "overwhiten")),
    "case5": case(knee=0.05),
    "case6": case(knee=0.005, alpha=2, filters=("prewhiten", "overwhiten"), baseline_s=20),
}


def theory(ell):
    per_d = 2 * np.pi / (ell * (ell + 1))
    lensing = 2e-6 / (1 + (ell / 700) ** 3)
    tensor = 0.007 * np.exp(-(np.log(ell / 90) ** 2)) * per_d
    ee = (0.05 + ell**2 / 2e4 * (1.3 + np.cos(ell / 48))) * per_d
    return {"ell": ell, "EE": ee, "BB": lensing + tensor, "BB_lensing": lensing}


def bandpowers(ell):
    model = theory(ell)
    return model | {"EB": 0, "TT": 2e4 / ell**2, "TE": 5 * model["EE"] * np.cos(ell / 40)}


def _band_rows(key, noise, low, config):
    model, cut = bandpowers(low + 24.5), (key["method"] != "destripe") * (0.2 + noise["f_knee_hz"])
    cut = cut or 0.01 * bool(config["maps"]["sky_oversampling"] or noise["gain"])
    with_i = config["instrument"]["bolometers"]
    cut *= noise["alpha"] * (1 + (key["method"] == "overwhiten")) * 30 / (low + 25)
    band, kept = key | {"ell_min": low, "ell_max": low + 50, "status": "measured"}, 1 / (1 + cut)
    for spectrum in ("TT", "TE") * with_i + ("EE", "BB"):
        truth = model[spectrum]
        std = (abs(truth) + 3e-7 * noise["neq_uK_sqrt_s"] ** 2) * 5 / (low + 25) ** 0.5 / kept
        values = {"input": truth, "mean": truth + 0.1 * std * np.sin(low), "std": std}
        row = band | {"spectrum": spectrum}
        yield "bandpowers", row | values | {"realisations": 100, "mean_error": std / 10}
        if key["method"] != "destripe":
            yield "error_increase", row | {"increase_percent": 100 * cut, "error_percent": 2}
    yield "band_significance", band | {"significance": truth / std, "error": 0.1}
    if cut:
        spurious = {"spurious": 2 * cut * truth, "spurious_std": cut * truth}
        yield "leakage", band | spurious | {"input": truth, "suppressed": kept * truth}
        biased = {"bb_additive": 2 * cut, "bb_biased": kept + 2 * cut}
        yield "transfer", band | {"ee": kept, "bb": kept, "tt": kept if with_i else None} | biased


def _method_rows(key, noise, config):
    filtered, white = key["method"] != "destripe", 0.38 * noise["neq_uK_sqrt_s"]
    rms = np.hypot(white, 0.7) if filtered else 1.1 * white
    residuals = {"q_uK": rms, "u_uK": rms, "q_error_uK": 0.002, "u_error_uK": 0.002}
    yield "rms_residuals", key | residuals | {"white_uK": white, "distortion_uK": 0.7 * filtered}
    scores = {}
    for column, best, loss in (("total", 12.5, 0.1), ("peak", 1.7, 0.6)):
        scores |= {column: best - filtered * loss, f"{column}_error": 0.07 * best}
        scores |= {f"expected_{column}": best + 0.1 - filtered * loss}
        scores |= {f"{column}_loss": filtered * loss, f"{column}_loss_error": filtered * 0.1}
    yield "significance", key | scores
    for low in range(25, 1125, 50):
        yield from _band_rows(key, noise, low, config)
    if key["method"] in SPECTRAL:
        f_hz = np.geomspace(1e-3, 10, 200)
        response = gain(
            key["method"], f_hz, Tuning(noise["f_knee_hz"], noise["alpha"], lambda: 0.0422)
        )
        for f, h in zip(f_hz, response, strict=True):
            yield "filters", key | {"f_hz": f, "response": h}
    if not filtered:
        counts = {"solves": 200, "iterations_mean": 7.5, "iterations_max": 8}
        yield "convergence", key | counts | {"residual_max": 9e-7}
        for step in range(1, 8):
            yield "convergence_history", key | {"iteration": step, "residual": 8.0**-step}


def _rows(config):
    for name, noise in config["noise_cases"].items():
        stated = {k: noise[k] for k in ("neq_uK_sqrt_s", "f_knee_hz", "alpha", "rho", "baseline_s")}
        yield "noise_cases", {"case": name, "sigma_uK": 10 * noise["neq_uK_sqrt_s"]} | stated
        for method in ("destripe", *noise["filters"]):
            yield from _method_rows({"case": name, "method": method}, noise, config)
    for horn in range(7):
        x, y = 0.5 * (horn > 0) * np.array([np.cos(horn * np.pi / 3), np.sin(horn * np.pi / 3)])
        for stream, angle in (("Q", 0), ("U", 90 if config["instrument"]["bolometers"] else 45)):
            place = {"x_deg": x, "y_deg": y, "angle_deg": angle}
            yield "focal_plane", {"detector": f"{horn}{stream}", "horn": horn} | place
    for ell in range(2, 1200, 4):
        yield "theory", theory(ell)


def patch():
    ranges = Healpix_Base(NSIDE, "NEST").query_disc(np.radians([129.0, 181.0]), np.radians(8))
    return np.concatenate([np.arange(*limits) for limits in ranges])


def write_tables(folder, columns, rows):
    tables = {name: [] for name in columns}
    for name, row in rows:
        tables[name].append(row)
    for name, found in tables.items():
        write_csv(folder / "tables" / f"{name}.csv", pd.DataFrame(found, columns=columns[name]))
    return tables


def write_r_tables(folder, keys):
    """Gaussian likelihoods about r = 0.11, half as wide again for all but destriping."""
    estimates, curves = [], []
    for name, method in keys:
        key, sigma = {"case": name, "method": method}, 0.04 if method == "destripe" else 0.06
        estimates.append(key | {"r": 0.11, "sigma_r": sigma})
        for x in np.linspace(-5, 5, 41):
            curves.append(key | {"r": 0.11 + sigma * x, "likelihood": np.exp(-(x**2) / 2)})
    write_csv(folder / "tables" / "r.csv", estimates)
    write_csv(folder / "tables" / "r_likelihood.csv", curves)


def _write_maps(path, keys, stokes):
    pixels = patch()
    rng, shape = np.random.default_rng(1), (len(keys), len(pixels), stokes)
    sky, names = 4 * rng.normal(size=shape[1:]), np.array(list(keys)).T
    sky[:, :-2] *= 20
    maps = {"sky": sky, "estimate": sky + rng.normal(size=shape)}
    maps["estimate"][..., :-2] += 500  # the zero level of I is arbitrary
    maps |= {"distortion": 0.7 * rng.normal(size=shape), "window": np.ones(len(pixels))}
    np.savez(path, nside=NSIDE, pixels=pixels, case=names[0], method=names[1], **maps)


def make_run(folder, cases=SIX_CASES, edit=lambda table, row: row, **settings):
    """`edit` may change each row on its way to its table."""
    paper = merge(published()["stated"], published()["inferred"]) | {"noise_cases": cases}
    config = Config.model_validate(merge(paper, settings)).model_dump(mode="json")
    config |= {"season": None, "studies": None}  # their figures have tests of their own
    tables = write_tables(folder, COLUMNS, ((name, edit(name, row)) for name, row in _rows(config)))
    write_csv(folder / "tables" / "engine_check.csv", {"quantity": []})
    claim = {
        "claim": "It <i>works</i>",
        "where": "table 2",
        "verdict": "fails",
        "evidence": "1 ± 2",
    }
    write_csv(folder / "tables" / "paper_claims.csv", [claim])
    keys = [(row["case"], row["method"]) for row in tables["significance"]]
    write_r_tables(folder, keys)
    _write_maps(folder / "example_maps.npz", keys, 2 + config["instrument"]["bolometers"])
    (folder / "config.json").write_text(json.dumps(config))
    return Run(folder)


def add_blank_figures(run):
    """Write captioned blank PNGs for the page, since drawing the real figures takes seconds."""
    (run.folder / "figures").mkdir()
    for entry in active(FIGURES, run.config):
        text = PngInfo()
        text.add_text("Description", f"<b>{entry.name}</b> & its caption")
        Image.new("RGB", (8, 8)).save(run.folder / "figures" / f"{entry.name}.png", pnginfo=text)
    return run
