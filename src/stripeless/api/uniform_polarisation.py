"""Fixing the zero levels of Q and U, in a map of TOD that were demodulated in another frame."""

from dataclasses import replace

import ducc0
import numpy as np

from stripeless.api.checked_map import CheckedMap
from stripeless.data.skymap import SkyMap
from stripeless.io.frames import FRAMES, rotation
from stripeless.io.quaternions import rotated
from stripeless.io.reader import ScanReader
from stripeless.mapmaking.settings import SOLVED_METHODS

_FIXED = 1e-4  # radians


def levelled(sky: SkyMap, made: CheckedMap) -> SkyMap:
    """Move to the offsets the Q and U that are uniform in the frame where every angle is fixed.

    That mode cannot be told from the detectors' zero levels. In a map of the same frame the solver
    leaves it at 0, but in any other the pixels break the degeneracy just enough for noise to fill
    it. Every rank must call this, with its share of the map.
    """
    survey, settings = made.treated.survey, made.settings
    first, comm = survey.sources[0], survey.comm
    free = settings.method in SOLVED_METHODS and "Q" in sky.stokes and not settings.pins_levels
    if not (free and (first.low_passed or first.coord != first.record["coord"])):
        return sky
    for frame in sky.coord, *FRAMES:
        if all(comm.gather(all(_fixed(source.in_frame(frame)) for source in survey.own))):
            break
    else:
        return sky
    if frame == sky.coord:
        return sky
    theta, phi = ducc0.healpix.Healpix_Base(sky.nside, "NEST").pix2ang(sky.pixels).T.copy()
    turn = np.exp(2j * rotated((theta, phi, 0 * phi), rotation(sky.coord, frame))[2])
    hits, values = sky.hits * sky.solved, sky.values.copy()

    def mean(field: np.ndarray) -> complex:
        total = sum(comm.gather(hits @ np.nan_to_num(field)))
        return complex(total / max(sum(comm.gather(hits.sum())), 1))

    field = values[:, -2] + 1j * values[:, -1]
    level = mean(field * turn)
    field -= level / turn
    values[:, -2], values[:, -1], info = field.real, field.imag, sky.info | {"levelled_in": frame}
    if "mean_polarisation" in info:
        left = mean(field)
        info["mean_polarisation"] = {"Q_uK": left.real, "U_uK": left.imag, "error_uK": None}
    scans = {source.name: source.in_frame(frame) for source in survey.sources}
    offsets = [replace(o, values=o.values + _seen(level, scans[o.scan])) for o in sky.offsets]
    return replace(sky, values=values, info=info, offsets=offsets)


def _fixed(scan: ScanReader) -> bool:
    """Whether the polarisation angle of the scan's first polarised detector never changes."""
    one = scan.with_detectors(np.array([np.argmax(scan.detectors.efficiency)]))
    angles = one.psi[0, np.isfinite(one.psi[0]) & ~one.flags[0]]
    return one.hwp is None and bool(np.all(abs(np.sin(angles - angles[:1])) < _FIXED))


def _seen(level: complex, scan: ScanReader) -> np.ndarray:
    """What each detector reads of a uniform Q + iU, as a column."""
    turns = [np.nanmean(np.exp(2j * psi)) for *_, psi in scan.read_angles(range(scan.horns))]
    response = np.array(turns)[scan.detectors.horn] * np.exp(2j * scan.detectors.angle)
    return (scan.detectors.efficiency * (level * response.conj()).real)[:, None]
