"""The frames of a TOAST observation: that of its pointing, and that of its demodulated Q and U."""

import re

import h5py
import numpy as np

from stripeless.io import offers
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.frames import FRAMES
from stripeless.io.hdf5 import plain
from stripeless.io.reader import ScanReader
from stripeless.io.toast_job import Job

_ECLIPTIC_POLE = {"C": (0, -0.3978, 0.9175), "E": (0, 0, 1), "G": (-0.0965, 0.8623, 0.4972)}


def pointing_frame(
    scan: ScanReader, file: h5py.File, job: Job, boresight: str, choices: Choices
) -> str:
    """The frame of the shared field `boresight`. Even `boresight_radec` may be in any."""
    stated = job.agreed(job.pointing, "coord_in") or _rotated_from(file, boresight)
    simulated = [one.get("boresight", one.get("boresight_radec")) for one in job.simulators]
    usual = "radec" in boresight or boresight in simulated
    if usual and not stated:
        stated = "C" if _on_ground(file) else _frame_of_orbit(file, job)
        stated = stated or job.agreed(job.of_class("SimSatellite"), "coord")
    check = Checker(scan.name)
    if stated:
        return offers.frame(scan, check.choice(stated, "the frame in job_config", FRAMES), choices)
    message = f"it does not state the frame of shared/{boresight}"
    if choices.input_coord:
        scan.supplied.add("input_coord")
    # Only SimSatellite stores other frames as RA and Dec. It ends a name with the Unix time.
    elif not usual or re.search(r"_\d{9,10}$", str(plain(file.attrs.get("observation_name")))):
        check.fail(f"{message}: give it with --input-coord (C, G or E)")
    else:
        offers.assume(scan, "input_coord", f"{message}: taking it as equatorial, as its name says")
    scan.record["coord"] = choices.input_coord or "C"
    return choices.input_coord or "C"


def demodulated_frame(
    scan: ScanReader, file: h5py.File, job: Job, boresight: str, choices: Choices
) -> tuple[str, bool]:
    """The frame of Q and U ("horizon" or a letter), and whether they follow the IAU convention.

    Both are those of the Stokes weights that TOAST's Demodulate operator was given.
    """
    check, given = Checker(scan.name), choices.demod_frame
    frame, _, convention = (given or "sky").partition("-")
    frame, iau = scan.coord if frame == "sky" else frame, bool(convention)
    weights = job.linked(job.of_class("Demodulate"), "stokes_weights")
    rotators = [op for op in job.of_class("StokesWeightsDemod") if "detector_pointing_out" in op]
    pointing = job.linked(weights, "detector_pointing")
    pointing = pointing or job.linked(rotators, "detector_pointing_in")
    if weights:
        iau = job.agreed(weights, "IAU") == "True"
    if pointing:
        if (kind := job.agreed(pointing, "class")) != "PointingDetectorSimple":
            check.fail(
                f"it was demodulated with the pointing of {kind}, which is not supported: "
                "demodulate it with PointingDetectorSimple"
            )
        job.agreed(pointing, "boresight")
        stated = job.agreed(pointing, "coord_out") or scan.coord
        stated = "horizon" if job.in_horizon(pointing[0]) else stated
        if given and (stated != frame or (convention and not iau)):
            offers.contradicted(scan, "demod_frame", stated + "-iau" * iau)
        return stated, iau
    message = "it does not state the frame of its demodulated Q and U"
    if given:
        scan.supplied.add("demod_frame")
    elif _on_ground(file) or _rotated_from(file, boresight):
        check.fail(
            f"{message}: give --demod-frame that of the Stokes weights that Demodulate had. It is "
            "sky for RA and Dec, horizon for azimuth and elevation, or the letter of their "
            "coord_out. Add -iau if they had that convention"
        )
    else:
        offers.assume(scan, "demod_frame", f"{message}: taking that of its pointing, its only one")
    return frame, iau


def _on_ground(file: h5py.File) -> bool:
    return "shared/boresight_azel" in file or "site_lat_deg" in file["instrument"].attrs


def _rotated_from(file: h5py.File, boresight: str) -> str | None:
    """The first letter in a name like `boresight_radec_E2G`: TOAST keeps a boresight it rotates."""
    pattern = re.escape(boresight) + "_([CEG])2[CEG]"
    return next((m[1] for name in file["shared"] if (m := re.fullmatch(pattern, name))), None)


def _frame_of_orbit(file: h5py.File, job: Job) -> str | None:
    """A satellite's orbit is stored in the frame of its pointing, and lies in the ecliptic."""
    labels = [f"shared/{job.key(name, name)}" for name in ("position", "velocity")]
    if not all(label in file for label in labels):
        return None
    axis = np.cross(*(file[label][0] for label in labels))
    least = 0.999 * np.linalg.norm(axis)
    return next((frame for frame, pole in _ECLIPTIC_POLE.items() if axis @ pole > least), None)
