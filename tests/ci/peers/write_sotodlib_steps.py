"""Have sotodlib save observations before and after its processing steps. Run with its interpreter.

Usage: write_sotodlib_steps.py FOLDER. Each variant is VARIANT.h5. Where it is to be read, what
sotodlib makes of it is in VARIANT.npy: the deconvolved TOD, or the pointing.
"""

import sys
from pathlib import Path

import healpy
import numpy as np
import so3g
from scipy.signal import butter
from sotodlib import coords, core, hwp
from sotodlib.coords.helpers import get_deflected_sightline
from sotodlib.coords.pointing_model import apply_pointing_model
from sotodlib.hwp import hwp_angle_model
from sotodlib.preprocess import Pipeline
from sotodlib.tod_ops import filters
from write_sotodlib import BOTH, EACH_SAMPLE, GEOMETRY, SAMPLES, child, observe, sky

ROOT = Path(sys.argv[1])
PLATE, PLAIN = observe(True), observe(False)
STREAMS = {"ufm_a": 63, "ufm_b": 40}  # the cut-off of each one's readout filter, in Hz
TAU_S = np.linspace(1e-3, 6e-3, 6)


def scalars(**fields):
    manager = core.AxisManager()
    for name, value in fields.items():
        manager.wrap(name, value)
    return manager


def having(tod, **fields):
    tod = tod.copy()
    for name, value in fields.items():
        if name in tod:
            tod.move(name, None)
        if value is not None:
            tod.wrap(name, value)
    return tod


def save(name, tod, result=None):
    tod.save(str(ROOT / f"{name}.h5"))
    if result is not None:
        np.save(ROOT / f"{name}.npy", result)


def pointing(tod, **options):
    matrix = coords.P.for_tod(tod, geom=GEOMETRY, threads=False, **options)
    return np.array(matrix.sight.coords(matrix.fp))


def on_sky(tod, sight):
    ra, dec, psi = so3g.proj.quat.decompose_lonlat(sight.Q)
    return having(tod, boresight_equ=child(tod.samps, ra=ra, dec=dec, psi=psi))


def plain_sight(tod):
    return coords.P.for_tod(tod, geom=GEOMETRY, threads=False).sight


def readout(cut_off_hz, **changes):
    b, a = (np.pad(part, (0, 11)) for part in butter(4, cut_off_hz / 2000))
    return scalars(**{"enabled": True, "b": b, "a": a, "fscale": 1 / 4000} | changes)


def responding(tod, iir=True, tau=True, invert=False):
    """The signal through the readout filters and the time constants, or through their inverse."""
    signal = tod.signal.copy()
    for stream in STREAMS:
        chain = [filters.iir_filter(iir_params=tod.iir_params[stream], invert=invert)] * iir
        chain += [filters.timeconst_filter(timeconst=TAU_S, invert=invert)] * tau
        own = tod.det_info.stream_id == stream
        signal[own] = filters.fourier_filter(tod, filters.FilterChain(chain), resize=None)[own]
    return signal


def demodulated(tod):
    hwp.demod_tod(tod := tod.copy())
    return tod


def responses():
    stated = having(
        PLATE,
        iir_params=scalars(per_stream=True, **{name: readout(hz) for name, hz in STREAMS.items()}),
        det_info=child(PLATE.dets, stream_id=np.array([*STREAMS])[[0, 0, 1, 1, 0, 0]]),
        det_cal=child(PLATE.dets, tau_eff=TAU_S.copy()),
    )
    slow = stated.copy()
    slow.signal = responding(stated)
    parts = {"all": (True, True), "iir": (True, False), "tau": (False, True)}
    save("slow", slow, [responding(slow, *part, invert=True) for part in parts.values()])
    late = demodulated(slow)
    early = demodulated(stated)
    save("slow-demodulated", late, np.vstack([early.dsT, early.demodQ, early.demodU]))
    save("slow-demodulated-no-angle", having(late, hwp_angle=None))

    # The readout's own noise has not passed through the detector, so deconvolving raises it.
    noisy = having(stated, det_cal=child(PLATE.dets, tau_eff=np.full(6, 0.02)), iir_params=None)
    noisy.signal = np.random.default_rng(4).normal(0, 1e-4, noisy.shape).astype("f4")
    save("readout-noise", noisy)
    inverse = filters.timeconst_filter(timeconst="det_cal.tau_eff", invert=True)
    noisy.signal = filters.fourier_filter(noisy, inverse)
    save("readout-noise-deconvolved", noisy)

    broken = slow.copy()
    broken.signal[broken.flags.glitch_flags.mask()] = 1e3
    broken.signal[1:4, 5050] = np.nan, healpy.UNSEEN, -9999
    broken.det_cal.tau_eff[4:] = np.nan, -1e-3
    broken.timestamps[20_050:] += 100
    save("slow-broken", broken)

    one = having(stated, iir_params=readout(63), det_cal=None, det_info=None)
    one.signal = filters.fourier_filter(one, filters.iir_filter(), resize=None)
    save("one-readout", one, filters.fourier_filter(one, filters.iir_filter(invert=True)))
    save("readout-off", having(PLATE, iir_params=scalars(ufm_a=readout(63, enabled=False))))
    lost = scalars(ufm_a=readout(63), ufm_b=readout(63, a=None, b=None))
    save("readout-lost", having(stated, iir_params=lost))
    save("readout-unassigned", having(stated, det_info=None))
    save("readout-steep", having(one, iir_params=readout(0.05)))


def detectors():
    dark = PLATE.copy()
    dark.signal[[1, 4, 5]] = np.random.default_rng(3).normal(0, 1e-4, (3, SAMPLES))
    kinds = np.array(["OPTC", "SLOT", "OPTC", "OPTC", "DARK", "DARK"])
    bands = np.array(["f090", "NC", "f090", "f090", "f150", "f150"])
    wafer = child(dark.dets, type=kinds, bandpass=bands)
    save("dark", having(dark, det_info=scalars(wafer=wafer)))
    for name, turn in ("wire-grid", 0.05), ("wire-grid-same", np.pi):
        measured = child(dark.dets, gamma=PLATE.focal_plane.gamma + turn)
        save(name, having(PLATE, det_info=scalars(wiregrid_cal=measured)))


def plates():
    solution = child(PLATE.samps, hwp_angle=PLATE.hwp_angle)
    solution.merge(scalars(primary_encoder=1, pid_direction=1, offcenter_direction=-1))
    about = {"hwp_solution": solution, "obs_info": scalars(telescope="satp1")}
    save("no-hwp-angle", having(PLATE, hwp_angle=None, **about))
    save("spinning", having(PLATE, hwp_angle=None, obs_info=scalars(hwp_freq_mean=-2.0)))
    copied = having(PLATE, hwp_angle_model=hwp_angle_model.default_model("satp1"), **about)
    save("encoder-angle", copied)
    save("hwp-angle", hwp_angle_model.apply_hwp_angle_model(copied))

    # One band wobbles more than the other, in the same horns.
    amp, phase, bands = np.tile([3.0, 5.0], 3), np.tile([0.4, 2.0], 3), np.tile(["a", "b"], 3)
    info = child(PLATE.dets, wafer_slot=np.full(6, "ws0"))
    info.wrap("wafer", child(PLATE.dets, bandpass=bands))
    wobbling = having(PLATE, det_info=info, wobble_params=child(PLATE.dets, amp=amp, phase=phase))
    theirs = np.empty((6, SAMPLES, 4))
    for band in "ab":
        part = wobbling.restrict("dets", wobbling.dets.vals[bands == band], in_place=False)
        theirs[bands == band] = pointing(part, sight=(sight := get_deflected_sightline(part)))
    save("wobble", wobbling, theirs)
    save("wobble-on-sky", on_sky(wobbling, plain_sight(wobbling)), theirs)
    save("wobble-applied", on_sky(part, sight), theirs[1::2])


def pointings():
    az, el, roll = (np.degrees(PLAIN.boresight[key]) for key in ("az", "el", "roll"))
    ancil = child(PLAIN.samps, az_enc=az, el_enc=el, boresight_enc=-roll)
    for term in "az", "el", "boresight":
        model = scalars(version="sat_v1", **{f"enc_offset_{term}": 0.01})
        tod = having(PLAIN, ancil=ancil, pointing_model=model)
        save(f"model-{term}", tod)
        if term == "az":
            save("model-on-sky", on_sky(tod, plain_sight(tod)))
        apply_pointing_model(tod)
        save(f"model-{term}-applied", tod, pointing(tod))
        if term == "az":
            save("model-on-sky-applied", on_sky(tod, plain_sight(tod)), pointing(tod))
    naive = having(PLAIN, ancil=ancil, pointing_model=scalars(version="sat_naive"))
    save("model-naive", naive, pointing(naive))

    save("vacuum", having(PLAIN, weather=np.full(1, "vacuum")), pointing(PLAIN, weather="vacuum"))
    damp = {"pressure": 700.0, "temperature": 10.0, "humidity": 0.6}
    theirs = pointing(PLAIN, weather=so3g.proj.Weather(damp))
    save("damp", having(PLAIN, weather=scalars(**damp)), theirs)
    save("fog", having(PLAIN, weather="fog"))
    save("pascals", having(PLAIN, weather=scalars(pressure=55_000.0)))


def flags():
    masks = np.arange(SAMPLES) // 100 == np.arange(10, 14)[:, None]
    tod = PLAIN.copy()
    tod.flags.move("glitch_flags", None)
    for name, mask in zip(("glitches", "acu_drops", "smurfgaps_ufm_a"), masks, strict=False):
        tod.flags.wrap(name, so3g.proj.Ranges.from_mask(mask), EACH_SAMPLE)
    tod.flags.wrap("unused", so3g.proj.RangesMatrix.zeros(tod.shape), BOTH)
    save("no-union", tod)
    tod.flags.wrap("moon", so3g.proj.Ranges.from_mask(masks[3]), EACH_SAMPLE)
    save("own-flags", tod)


def preprocessed():
    tod = having(PLATE, iir_params=scalars(per_stream=True))
    steps = [{"name": "flag_turnarounds", "process": {"method": "az"}}]
    tod.flags.move("turnarounds", None)
    record, _ = Pipeline(steps).run(tod)
    save("preprocessed", tod.wrap("preprocess", record))


np.save(ROOT / "sky.npy", 1e6 * sky())
for write in responses, detectors, plates, pointings, flags, preprocessed:
    write()
