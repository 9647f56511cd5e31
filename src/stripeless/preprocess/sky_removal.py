"""Subtracting a map of the sky from the TOD, and measuring how much noise is removed with it.

A map holds some of the noise as well as the sky, so subtracting it lowers the PSD. The loss is
greatest at low frequencies, where it would bias the knee frequency low. Bridged gaps lose their
white noise too. Neither loss has a closed form, so it is measured on a "probe": noise that is
simulated from the current model, and goes through the same steps as the data.
"""

import math
import zlib

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.random import fill_gaussian
from stripeless._runtime.parallel import Comm
from stripeless.data.noise import Correlation
from stripeless.data.scan import Rows, ScanLayout
from stripeless.mapmaking.mapmaker import FittedSky
from stripeless.mapmaking.sharing import PagedSky, SharedPixels, run_starts
from stripeless.preprocess.periodogram import CosineModes, Periodogram, ratio

# A pixel that is visited once absorbs all the 1/f noise of that visit, so the map must be coarse
# enough to have this many visits for each of its unknowns.
_FEWEST_VISITS = 3
_FEWEST_MODES = 64  # the kept fraction is averaged over at least this many modes
_LEAST_KEPT = 0.02  # a floor on the kept fraction, which the PSD is divided by


class Visits:
    """Counts how often the detectors enter a pixel, at one nside and at every coarser one."""

    def __init__(self, nside: int) -> None:
        self._nside = nside
        self._hit = PagedSky(nside, bool)
        self._visits = np.zeros(nside.bit_length())

    def add(self, layout: ScanLayout) -> None:
        for horn, pixel in enumerate(layout.pointing.pixel):
            rows = np.flatnonzero(layout.detectors.horn == horn)
            if layout.flags is not None:
                pixel = pixel[~layout.flags[rows].all(axis=0)]
            pixel = pixel[run_starts(pixel)]
            self._hit[pixel[pixel >= 0]] = True
            for level in range(len(self._visits)):
                self._visits[level] += len(rows) * len(pixel)
                pixel = pixel[run_starts(pixel >> 2)] >> 2

    def finest_nside(self, unknowns_per_pixel: int, comm: Comm) -> int:
        """The finest nside at which a map of all the scans absorbs little of the noise."""
        pixels = SharedPixels(self._hit.nonzero(), self._nside, comm).owned
        for level, visits in enumerate(comm.sum(self._visits.copy())):
            coarse = pixels >> 2 * level
            # A coarse pixel at either end of this rank's range may also belong to another rank.
            pixels_at_ends = set().union(*comm.gather({*coarse[:1], *coarse[-1:]}))
            count = len(pixels_at_ends) + sum(comm.gather(max(len(run_starts(coarse)) - 2, 0)))
            if visits >= _FEWEST_VISITS * unknowns_per_pixel * count:
                return self._nside >> level
        return 1


def sky_streams(sky: FittedSky, layout: ScanLayout, horn: int) -> np.ndarray:
    """The map as one horn's detectors see it, `P x` of eq. 6, plus any solved templates.

    The result is (detector, sample) in uK. A sample outside the map gets an arbitrary value.
    """
    pointing, rows = layout.pointing, np.flatnonzero(layout.detectors.horn == horn)
    streams = np.empty((len(rows), layout.samples))
    seen = pointing.pixel[horn], pointing.cos2psi[horn], pointing.sin2psi[horn]
    columns = np.array([sky.stokes.find(name) for name in "IQU"])
    _project_map(sky.pixels, sky.values, columns, *seen, layout.detectors.response()[rows], streams)
    for template in sky.templates.get(layout.name, ()):
        streams += template.pattern.expand(template.values[rows])
    return streams


@kernel
def _project_map(
    pixels: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    pixel: np.ndarray,
    cos2psi: np.ndarray,
    sin2psi: np.ndarray,
    response: np.ndarray,
    streams: np.ndarray,
) -> None:
    """Fill `streams` with `P x`. `columns` are the indices of I, Q and U in `values`, or -1."""
    row, last, i, q, u = 0, -1, 0.0, 0.0, 0.0
    for t in range(len(pixel)):
        if pixel[t] != last and pixel[t] >= 0:
            # Guess the row as if the map had no holes, and search only if that is wrong.
            row, last = min(max(row + pixel[t] - pixels[row], 0), len(pixels) - 1), pixel[t]
            if pixels[row] != last:
                row = min(np.searchsorted(pixels, last), len(pixels) - 1)
            i = values[row, columns[0]] if columns[0] >= 0 else 0.0
            q, u = (values[row, -2], values[row, -1]) if columns[1] >= 0 else (0.0, 0.0)
        horn_q, horn_u = q * cos2psi[t] + u * sin2psi[t], u * cos2psi[t] - q * sin2psi[t]
        for d in range(len(streams)):
            streams[d, t] = response[d, 0] * i + response[d, 1] * horn_q + response[d, 2] * horn_u


def with_and_without_sky(
    sky: FittedSky, layout: ScanLayout, signal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The raw TOD and the residual, which is the TOD minus `sky_streams`: (detector, sample).

    Both are float32. Each row has its first unflagged value subtracted, to preserve precision.
    """
    raw, residual = np.empty((2, *signal.shape), np.float32)
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        for horn, rows in enumerate(layout.horn_rows()):
            for row, seen in zip(rows, sky_streams(sky, layout, horn), strict=True):
                first, left = np.argmin(layout.bad(row)), np.subtract(signal[row], seen, out=seen)
                np.subtract(signal[row], signal[row, first], out=raw[row], casting="same_kind")
                np.subtract(left, left[first], out=residual[row], casting="same_kind")
    return raw, residual


class Probe:
    """A `TOD` of noise drawn from the layout's model. It depends on `key`, and not on the ranks."""

    def __init__(self, layout: ScanLayout, modes: CosineModes, key: int) -> None:
        self._layout, self._modes, self._key = layout, modes, key
        self._f_hz = modes.f_hz.astype(np.float32)
        self._log_f = np.log(self._f_hz)
        noise = layout.noise
        self._correlation = noise.correlation or Correlation(np.zeros((len(noise.sigma), 0)))
        count = (self._correlation if noise.spectra is None else noise.spectra).modes.shape[1]
        common = np.reshape([self._normals(0, k) for k in range(count)], (count, len(self._f_hz)))
        if noise.spectra is not None:
            common *= np.sqrt(noise.spectra.at(noise.spectra.mode_power, self._f_hz))
        self._common = common.astype(np.float32)

    def __getitem__(self, rows: Rows) -> np.ndarray:
        numbers = np.arange(len(self._layout.detectors))[rows]
        return np.array([self._modes.stream(self.amplitudes(row)) for row in numbers])

    def amplitudes(self, row: int) -> np.ndarray:
        """One detector's amplitude in each cosine mode, uK."""
        noise, detectors = self._layout.noise, self._layout.detectors
        own = self._normals(1, zlib.crc32(detectors.name[row].encode()))
        if (spectra := noise.spectra) is not None:
            first = detectors.name[np.argmax(detectors.horn == detectors.horn[row])]
            drift, shared = spectra.at(np.array([spectra.own[row], spectra.horn[row]]), self._f_hz)
            own *= np.sqrt(1 + drift)
            own += spectra.modes[row].astype(np.float32) @ self._common
            own += np.sqrt(shared) * self._normals(2, zlib.crc32(first.encode()))
        elif noise.f_knee_hz[row] > 0:
            shares, slope = self._correlation.select(slice(row, row + 1)), float(noise.alpha[row])
            # The amplitude of the 1/f noise over that of the white noise.
            drift = np.exp(slope / 2 * (math.log(noise.f_knee_hz[row]) - self._log_f))
            own *= np.sqrt(1 + float(shares.own[0]) * drift * drift)
            for share, common in zip(shares.modes[0].tolist(), self._common, strict=True):
                own += share * drift * common
        return np.multiply(own, float(noise.sigma[row]), out=own)

    def _normals(self, *labels: int) -> np.ndarray:
        pairs = np.empty(-(-len(self._f_hz) // 2), np.complex64)
        halves = fill_gaussian(np.random.default_rng([self._key, *labels]), pairs).view(np.float32)
        return np.multiply(halves, 2**0.5, out=halves)[: len(self._f_hz)]


def kept_fraction(before: Periodogram, after: Periodogram, shapes: np.ndarray) -> np.ndarray:
    """The fraction of the probe's power that survives the map's subtraction: (detector, bin).

    `shapes` is the probe's expected PSD over its white-noise level.
    """
    starts, held = [0], 0.0
    for number, modes in enumerate(before.modes.max(axis=0, initial=0)[:-1], start=1):
        held += modes
        if held >= _FEWEST_MODES and before.modes[:, number:].sum(axis=1).max() >= _FEWEST_MODES:
            starts, held = [*starts, number], 0.0
    top, bottom = (
        np.add.reduceat(data.modes * data.power / shapes, starts, axis=1)
        for data in (after, before)
    )
    widths = np.diff(starts, append=len(before.f_hz))
    return np.repeat(np.maximum(ratio(top, bottom), _LEAST_KEPT), widths, axis=1)
