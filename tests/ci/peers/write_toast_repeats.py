"""Have TOAST save one observation in several forms, and again with other noise and in another band.

Usage: write_toast_repeats.py FOLDER, with TOAST's interpreter.
"""

import sys
from pathlib import Path

from astropy.utils import iers
from toast import ops
from write_toast_ground import observe, save, weights

if __name__ == "__main__":
    iers.conf.auto_download = False
    root = Path(sys.argv[1])
    data = observe(hwp=True, bands_ghz=(93.5, 145))
    ops.SimNoise().apply(data)
    save(data, root / "first")
    save(data, root / "compressed", [("signal", {"quanta": 1e-8}), "flags"])
    save(ops.Demodulate(stokes_weights=weights("radec")).apply(data), root / "demodulated")
    ops.Reset(detdata=["signal"]).apply(data)
    ops.SimNoise(realization=1).apply(data)
    save(data, root / "second")
