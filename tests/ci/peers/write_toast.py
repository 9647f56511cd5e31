"""Have TOAST simulate, save and bin small observations. Run with TOAST's interpreter.

Usage: write_toast.py FOLDER. Each variant gets a folder, with its observation and `binned.npz`.
"""

import sys
from datetime import UTC, datetime
from pathlib import Path

import astropy.units as u
import numpy as np
import toast
from toast import qarray
from toast.instrument_sim import fake_hexagon_focalplane
from toast.io import observation_hdf_save_v1

NSIDE, RATE_HZ, SAMPLES = 16, 20.0, 4000


def focal_plane():
    plane = fake_hexagon_focalplane(
        n_pix=7,
        width=10 * u.degree,
        sample_rate=RATE_HZ * u.Hz,
        epsilon=0.05,
        psd_fmin=1e-5 * u.Hz,
    )
    step = np.arange(len(plane.detectors))
    plane.detector_data["psd_net"] = (100 + 10 * step) * 1e-6 * u.K * u.second**0.5
    plane.detector_data["psd_fknee"] = (0.05 + 0.01 * step) * u.Hz
    plane.detector_data["psd_alpha"] = 1 + 0.05 * step
    return plane


def share(observation, name, values):
    observation.shared.create_column(name, values.shape, dtype=values.dtype)
    observation.shared[name].set(values, offset=(0,) * values.ndim, fromrank=0)


def observe(hwp, units):
    """Random directions in a patch, a polarised signal, and flags of every kind."""
    rng = np.random.default_rng(1)
    data = toast.Data(toast.Comm())
    telescope = toast.Telescope("t", focalplane=focal_plane(), site=toast.SpaceSite("L2"))
    start = datetime(2030, 1, 1, tzinfo=UTC)
    session = toast.instrument.Session("session", start=start, end=start.replace(hour=1))
    observation = toast.Observation(data.comm, telescope, SAMPLES, name="obs", session=session)
    data.obs.append(observation)

    angles = rng.uniform((0.3, -0.6, 0), (1.3, 0.6, 2 * np.pi), (SAMPLES, 3))
    share(observation, "times", start.timestamp() + np.arange(SAMPLES) / RATE_HZ)
    share(observation, "boresight_radec", qarray.from_iso_angles(*angles.T))
    share(observation, "azimuth", 1 + 0.1 * np.sin(np.arange(SAMPLES) / 50))
    # Bit 16 (the Sun is up) and bit 8 of a detector do not stop TOAST from using a sample.
    bits = np.array([0, 0, 0, 0, 0, 0, 1, 2, 4, 8, 16], np.uint8)
    share(observation, "flags", rng.choice(bits, SAMPLES))
    if hwp:
        share(observation, "hwp_angle", 0.37 * np.arange(SAMPLES) % (2 * np.pi))
    observation.detdata.create("signal", units=units)
    observation.detdata.create("flags", dtype=np.uint8)
    observation.detdata["flags"].data[:] = rng.choice(bits, (14, SAMPLES))
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SimNoise(det_data_units=units).apply(data)
    return data


def binned(data, hwp, units, weights=None, nside=NSIDE):
    pointing = toast.ops.PointingDetectorSimple()
    pixels = toast.ops.PixelsHealpix(nside=nside, nest=True, detector_pointing=pointing)
    weights = weights or toast.ops.StokesWeights(
        mode="IQU", hwp_angle="hwp_angle" if hwp else None, detector_pointing=pointing
    )
    common = dict(pixel_dist="dist", pixel_pointing=pixels, stokes_weights=weights)
    toast.ops.CovarianceAndHits(
        **common, covariance="cov", hits="hits", rcond_threshold=1e-3, det_data_units=units
    ).apply(data)
    toast.ops.BinMap(**common, covariance="cov", binned="map", det_data_units=units).apply(data)

    def full(name):
        local, values = data["dist"].local_submaps, data[name].data
        out = np.zeros((data["dist"].n_submap, *values.shape[1:]))
        out[local] = values
        return out.reshape(12 * nside**2, -1).T

    to_uK = units.to(u.uK)
    return dict(iqu=full("map") * to_uK, hits=full("hits")[0])


def noise_of(observation):
    model = observation["noise_model"]
    names = observation.select_local_detectors(flagmask=7)
    return dict(
        names=names,
        sigma=[(model.detector_weight(name) ** -0.5).to_value(u.uK) for name in names],
        f_knee_hz=[model.fknee(name).to_value(u.Hz) for name in names],
        alpha=[model.alpha(name) for name in names],
    )


def tabulate_noise(observation):
    model, names = observation["noise_model"], observation.local_detectors
    observation["noise_model"] = toast.noise.Noise(
        names, {name: model.freq(name) for name in names}, {name: model.psd(name) for name in names}
    )
    # In TOAST 3.0.6 the first call returns the last detector's weight, whichever is asked for.
    observation["noise_model"].detector_weight(names[0])


def write(folder, hwp=False, units=u.K, old=False, tabulated=False, **options):
    folder.mkdir(parents=True)
    data = observe(hwp, units)
    observation = data.obs[0]
    if not old:  # the old format does not record which detectors are cut
        observation.update_local_detector_flags({observation.local_detectors[3]: 1})
    noise = noise_of(observation)
    if tabulated:
        tabulate_noise(observation)
    np.savez(folder / "binned.npz", **binned(data, hwp, units), **noise)
    if old:
        observation_hdf_save_v1.save_hdf5(observation, folder, **options)
    else:
        toast.ops.SaveHDF5(volume=str(folder), **options).apply(data)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    write(root / "plain")
    write(root / "hwp", hwp=True, units=u.mK)
    write(root / "flac", detdata=[("signal", {"quanta": 1e-11}), ("flags", {})])
    write(root / "tabulated", tabulated=True)
    write(root / "ecliptic", config=toast.ops.SimSatellite(name="scan", coord="E").get_config())
    write(root / "format1", old=True, detdata=["signal", "flags"])
    write(root / "format1-gzip", old=True, detdata=[("signal", {"type": "gzip"}), "flags"])
