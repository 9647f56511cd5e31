"""Maps of faulty ground data: plain, with `--auto`, and by TOAST with its own cleaning.

    python benchmarks/dirty_ground.py --toast-python PYTHON_WITH_TOAST --out dirty_ground.csv

TOAST simulates the data. Residuals are the rms about the true sky, less its mean, over the pixels
with more than 300 hits and away from any source. Times are processor seconds on one core: ours of
the whole command, and TOAST's from data in memory. TOAST's cells are empty if it makes no
map. One seed takes about 15 minutes.
"""

import argparse
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from measure import mapped, run, solve_s

from stripeless.analysis.sky import fiducial_spectra
from stripeless.config.experiment import Cosmology
from stripeless.io.tables import write_csv

ROWS = ["clean", "hwp", "hwpss", "glitch+jump", "hot", "lines", "atm", "ground", "source"]
ROWS += ["atm+hwpss+glitch+lines:37:100"]  # 37 pairs at 100 Hz, and not 7 at 40


def our_map(folder, *flags):
    """I, Q, U and hits, NESTED, and the map's record."""
    out = folder / "map.fits"
    record = mapped([folder / "obs"], out, "--nside", 256, *flags, again=False)
    return hp.read_map(out, (0, 1, 2, 3), nest=True, dtype=float), record


def measure(row, seed, toast_python, folder):
    faults, pairs, rate_hz = row.split(":") if ":" in row else (row, 7, 40)
    script = Path(__file__).with_name("toast_ground.py")
    run(toast_python, script, faults, folder, seed, pairs, rate_hz, TOAST_LOGLEVEL="WARNING")
    known = np.load(folder / "maps.npz")
    (plain, findings), (auto, record) = our_map(folder), our_map(folder, "--auto")
    on_source, truth = known["on_source"] > 0, known["truth"]
    used = (auto[3] > 300) & hp.mask_good(auto[1]) & ~on_source
    found = {"faults": faults, "detectors": 2 * int(pairs), "rate_hz": int(rate_hz), "seed": seed}
    for name, sky in ("plain", plain), ("auto", auto), ("toast", known["toast"]):
        error = sky[:3] - truth
        variance = error[:, used & (sky[1] != 0)].var(
            axis=1
        )  # TOAST gives 0 where it has no solution
        found |= {f"{name}_I_uK": variance[0] ** 0.5, f"{name}_P_uK": variance[1:].mean() ** 0.5}
        if on_source.any():
            excess = np.sum(error[0, on_source] - error[0, used].mean())
            found[f"{name}_flux_percent"] = 100 * excess / truth[0, on_source].sum()
    found |= {"auto_seconds": record["command_s"], "auto_solve_s": solve_s(record)}
    found |= {"auto_peak_gb": record["peak_gb"], "toast_seconds": float(known["seconds"])}
    found["findings"] = " ".join(sorted({finding["kind"] for finding in findings["findings"]}))
    found |= {"flags": record["auto"]["flags"], "findings_left": len(record["findings"])}
    return {
        key: round(value, 2) if isinstance(value, float) else value for key, value in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toast-python", required=True, help="an interpreter that has TOAST 3")
    parser.add_argument("--only", nargs="+", default=ROWS, metavar="FAULTS[:PAIRS:HZ]")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--out", type=Path, help="a CSV file for the table")
    args = parser.parse_args()

    cl, rows = fiducial_spectra(Cosmology(), 800).cl[:, :801], []
    print(f"{'I / Q and U, uK':28}{'plain':>16}{'--auto':>16}{'TOAST':>16}{'seconds':>12}  flags")
    for seed in args.seeds:
        for row in args.only:
            with tempfile.TemporaryDirectory() as scratch:
                np.save(Path(scratch, "cl.npy"), cl)
                Path(scratch, "data").mkdir()
                rows.append(found := measure(row, seed, args.toast_python, Path(scratch, "data")))
            ways = "plain", "auto", "toast"
            cells = (f"{found[f'{w}_I_uK']:.1f} / {found[f'{w}_P_uK']:.1f}" for w in ways)
            times = f"{found['auto_seconds']:.0f} / {found['toast_seconds']:.0f}"
            print(
                f"{row:28}{''.join(f'{c:>16}' for c in cells)}{times:>12}  {found['flags']}",
                flush=True,
            )
    if args.out:
        write_csv(args.out, rows)


if __name__ == "__main__":
    main()
