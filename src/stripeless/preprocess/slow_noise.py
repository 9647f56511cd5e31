"""The data check at low frequencies: excess 1/f noise, and ground pick-up.

The tests work on the means of the TOD over blocks of samples, so the destriper's baselines can
serve as the blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from stripeless.data.scan import ScanLayout
from stripeless.preprocess.periodogram import (
    FIRST_MODE,
    band_edges,
    bridged,
    bridging_reach,
    chance,
    interpolated,
    ratio,
)

GROUND_LIMIT = 90.0  # the chi² of the ground's terms that chance exceeds once in 1e13
_GROUND_TERMS = 12  # the ground is fitted as this many cosines across the range of azimuth
_MOST_BLOCKS = 8192
_FEWEST_BLOCKS = 16
_FEWEST_MODES = 4  # in a frequency band
_LOCAL_MODES = 17  # the noise around a harmonic of the sweep is measured over this many modes
_STEADY = 40.0, 8.0  # the limits on `SlowPower.steady`, in the raw TOD and in the residual
_MARGIN = 1.5  # the factor by which a band may exceed the model, on top of its random scatter
_MEAN_MARGIN = 3.0  # more for the mean of all the detectors, where even a weak common mode shows


class SlowPower(NamedTuple):
    """The results of `SlowTests`. The rows are the detectors, then the mean of all of them."""

    f_hz: np.ndarray  # (band,)
    measured: np.ndarray  # (row, band) the PSD over that of the noise model
    allowed: np.ndarray  # (row, band) the limit on `measured`
    peak: np.ndarray  # (row,) the power of the highest single mode, over that of the model
    ground: np.ndarray  # (row,) the chi² of the signal that is locked to the azimuth
    ground_uK: np.ndarray  # (row,) the rms of that signal
    steady: np.ndarray  # (row,) `ground` over the chi² of azimuth terms that vary during the scan
    polarised_ground: np.ndarray  # (detector,) `ground` for its pair difference


def block_means(layout: ScanLayout, streams: np.ndarray) -> tuple[np.ndarray, int]:
    """The TOD's means over blocks, (detector, block), with gaps bridged; and a block's length."""
    length, reach = -(-layout.samples // _MOST_BLOCKS), bridging_reach(layout)
    means = np.empty((len(streams), layout.samples // length))
    ones = np.full(length, 1 / length, np.float32)
    for row, stream in enumerate(streams):
        whole = bridged(stream, layout.bad(row), reach[row])[: means.shape[1] * length]
        means[row] = whole.reshape(-1, length) @ ones
    return means, length


class SlowTests:
    """The low-frequency tests of one scan. It holds no TOD. All the team's ranks must `run` it."""

    def __init__(self, layout: ScanLayout) -> None:
        self._noise, self._white, self._team = layout.noise, layout.white_correlation, layout.team
        self._rate_hz, self._passband_hz = layout.sample_rate_hz, layout.passband_hz
        self._horn = layout.detectors.horn
        self._live = np.array([not layout.bad(row).all() for row in range(len(self._horn))], bool)
        rows = [own[self._live[own]] for own in layout.horn_rows()]
        pairs = [own[: len(own) // 2 * 2] for own in rows]
        self._pairs = np.concatenate([np.zeros(0, int), *pairs]).reshape(-1, 2).T
        self._stride = -(-layout.samples // _MOST_BLOCKS)
        self._azimuth = None
        if layout.azimuth is not None:
            self._azimuth = np.unwrap(layout.azimuth[:: self._stride]).astype(np.float32)

    def run(self, means: np.ndarray, length: int, robust: bool = False) -> SlowPower | None:
        """Test the `means`, (detector, block), of blocks of `length` samples. None if too few.

        If `robust`, the ground is judged against the measured noise wherever that exceeds the
        model, its steadiness is measured, and a detected ground is subtracted before the PSD is
        taken.
        """
        together = -(-means.shape[1] // _MOST_BLOCKS)
        blocks = int(scipy.fft.prev_fast_len(max(means.shape[1] // together, 1)))
        last = int(min(blocks, 2 * blocks * together * length * self._passband_hz / self._rate_hz))
        if last < _FEWEST_BLOCKS:
            return None
        means = means[:, : blocks * together].reshape(len(means), blocks, together).mean(axis=2)
        means, length = (means - means[:, :1]) * self._live[:, None], length * together
        weights = self._live / self._noise.sigma**2
        weights = ratio(weights, self._team.sum(np.array([weights.sum()])))
        mean = self._team.sum(weights @ means)
        rows = np.vstack([means, mean, means[self._pairs[0]] - means[self._pairs[1]]])
        modes = _cosine_modes(rows.astype(np.float32))[:, FIRST_MODE:last] * length**0.5
        f_hz = np.arange(FIRST_MODE, last) * self._rate_hz / (2 * blocks * length)
        model = interpolated(lambda f: self._model(f, weights), f_hz)
        # The cosine transform leaks very steep 1/f noise as f^-4, so the model may fall no faster.
        np.maximum(model, model[:, :1] * (f_hz[0] / f_hz).astype(np.float32) ** 4, out=model)

        ground, ground_uK, steady, count = *np.zeros((3, len(rows))), len(means) + 1
        if (terms := self._ground_terms(blocks, length)) is not None:
            in_time, terms = terms, _cosine_modes(terms)[:, FIRST_MODE:last]
            noise = model
            for _ in range(3 if robust else 1):
                ground, fitted = _fit(modes, terms, noise)
                if robust:
                    left = np.square(modes - fitted, dtype=float)
                    noise = np.maximum(model, scipy.ndimage.uniform_filter1d(left, _LOCAL_MODES))
            if robust:
                phase = np.linspace(0, np.pi, blocks, dtype=np.float32)
                changing = (
                    _cosine_modes(in_time * np.cos(k * phase))[:, FIRST_MODE:last] for k in (1, 2)
                )
                moving = np.mean([_fit(modes - fitted, own, noise)[0] for own in changing], axis=0)
                steady = ratio(ground, moving)
            ground_uK = np.sqrt(np.sum(fitted**2, axis=1) / (blocks * length))
            modes = modes - fitted * (robust & (ground > GROUND_LIMIT))[:, None]
        polarised = np.zeros(len(means))
        polarised[self._pairs] = ground[count:]

        measured = modes[:count] ** 2 / model[:count]
        edges = band_edges(0, len(f_hz), _FEWEST_MODES)
        widths = np.diff(edges)
        allowed = np.outer([_MARGIN] * len(means) + [_MEAN_MARGIN], chance(widths))
        centres_hz = np.exp(np.add.reduceat(np.log(f_hz), edges[:-1]) / widths)
        bands = np.add.reduceat(measured, edges[:-1], axis=1) / widths
        about_ground = ground[:count], ground_uK[:count], steady[:count], polarised
        return SlowPower(centres_hz, bands, allowed, measured.max(axis=1), *about_ground)

    def _model(self, f_hz: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The model PSD of each detector, of their weighted mean, and of each pair difference."""
        noise, spectra = self._noise, self._noise.spectra
        power, seen = noise.power(f_hz), (weights * noise.sigma)[:, None]
        if spectra is not None:
            own = 1 + spectra.at(spectra.own, f_hz)
            of_horns = np.zeros((self._horn.max(initial=0) + 1, len(f_hz)))
            np.add.at(of_horns, self._horn, seen * np.sqrt(spectra.at(spectra.horn, f_hz)))
            local = np.sum(of_horns**2, axis=0)
            shared = spectra.modes.T @ seen * np.sqrt(spectra.at(spectra.mode_power, f_hz))
        else:
            modes = (
                np.zeros((len(seen), 0)) if noise.correlation is None else noise.correlation.modes
            )
            drift, local = noise.drift(f_hz), np.zeros(len(f_hz))
            own = 1 + drift * np.maximum(1 - np.sum(modes**2, axis=1, keepdims=True), 0)
            shared = modes.T @ (seen * np.sqrt(drift))
        if self._white is not None:
            local += np.sum((self._white.modes.T @ seen) ** 2)
        of_mean = self._team.sum(local + np.sum(seen**2 * own, axis=0))
        of_mean += np.sum(self._team.sum(shared) ** 2, axis=0)
        apart = power if spectra is None else own * noise.sigma[:, None] ** 2
        return np.vstack([power, np.maximum(of_mean, 1e-30), apart[self._pairs].sum(axis=0)])

    def _ground_terms(self, blocks: int, length: int) -> np.ndarray | None:
        """The cosines of azimuth at each block, (term, block). None if the azimuth is not swept."""
        if self._azimuth is None or not np.ptp(self._azimuth) > 0:
            return None
        centres = (np.arange(blocks) + 0.5) * length - 0.5
        place = np.interp(centres / self._stride, np.arange(len(self._azimuth)), self._azimuth)
        place = ((place - self._azimuth.min()) / np.ptp(self._azimuth)).astype(np.float32)
        return np.cos(np.outer(np.pi * np.arange(1, _GROUND_TERMS + 1, dtype=np.float32), place))


def ground_in_both(raw: SlowPower, residual: SlowPower) -> np.ndarray:
    """Each row's chi² of ground pick-up, or 0 if that signal may be sky.

    Sky structure that is finer than a pixel is in both the raw TOD and the residual, but it moves
    across the azimuths during a scan. True ground stays put. Its residual may move too, because it
    has spoiled the map, so it is enough for either of the two to be steady.
    """
    steady = (raw.steady > _STEADY[0]) | (residual.steady > _STEADY[1])
    return np.minimum(raw.ground, residual.ground) * steady


def unresolved_sky_uK(layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> float:
    """An upper bound on the rms that sky structure within the pixels gives the ground's terms.

    That structure is about as large as the map's steps between pixels, and it averages down with
    the number of pixels that a detector visits. The bound is twice that estimate. Every rank of the
    scan's team must call this.
    """
    sizes = []
    for pixel, (row, *_) in zip(layout.pointing.pixel, layout.horn_rows(), strict=True):
        good = ~layout.bad(row)
        leaving = np.flatnonzero((pixel[1:] != pixel[:-1]) & good[1:] & good[:-1])
        if len(leaving):
            before, after = (raw[row, at] - residual[row, at] for at in (leaving, leaving + 1))
            kept = _GROUND_TERMS / len(np.unique(pixel[leaving]))
            sizes.append(np.median(np.abs(after - before)) * kept**0.5)
    return 2 * float(np.median([size for own in layout.team.gather(sizes) for size in own] or 0))


def has_clear_ground(layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> bool:
    """Whether any detector of the team has a strong, steady signal that is locked to the azimuth.

    Unlike a finding of ground, this is not held to `unresolved_sky_uK`. Ground and unresolved sky
    both make false lines at the harmonics of the sweep, so the search for lines must allow for
    either. The price is that a very bright unresolved sky can hide a true line among them.
    """
    tests = SlowTests(layout)
    first, second = (tests.run(*block_means(layout, one), robust=True) for one in (raw, residual))
    most = ground_in_both(first, second).max() if first and second else 0
    return max(layout.team.gather(most)) > 3 * GROUND_LIMIT


def _cosine_modes(rows: np.ndarray) -> np.ndarray:
    """The cosine transform of each row, less a linear trend that would leak into all the modes."""
    ramp = np.linspace(-1, 1, rows.shape[1], dtype=np.float32)
    return scipy.fft.dct(rows - np.outer(rows @ ramp / (ramp @ ramp), ramp), norm="ortho")


def _fit(modes: np.ndarray, terms: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the `terms` to each row of `modes`, weighted by 1 / `noise`. Returns chi² and the fit.

    The chi² is that of the fitted signal: the amount by which subtracting it lowers the total.
    """
    terms, weight = terms.astype(float), 1 / noise.astype(float)
    normal = (weight @ (terms[:, None] * terms).reshape(-1, terms.shape[1]).T).reshape(
        len(modes), len(terms), len(terms)
    )
    normal += (
        1e-9 * np.eye(len(terms)) * (np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-99)
    )
    seen = (modes * weight) @ terms.T
    amplitudes = np.linalg.solve(normal, seen[..., None])[..., 0]
    return np.sum(amplitudes * seen, axis=1), amplitudes @ terms
