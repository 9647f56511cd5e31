"""One scan's part of the destriper: its compressed pointing, its prior, and its own unknowns."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stripeless.data.noise import BinnedSpectra, Correlation
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.gaps import Gaps
from stripeless.mapmaking.pointing import PointingCompressor
from stripeless.mapmaking.prior import OffsetPrior, SharedModes
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.template_operators import TemplateMatrix, TemplateOperators


class ScanOperators:
    """One scan's operators in the destriping equation. They hold no samples.

    Besides the sky, a scan has unknowns of its own: one amplitude for each gap, and then one for
    each template column. Arrays of them are called `own`, and are (realisation, unknown).
    """

    def __init__(self, scan: PointingCompressor, settings: MapSettings) -> None:
        self.pointing, self.dtype, self.templates = scan.pointing, scan.dtype, None
        if settings.templates:
            self.templates = TemplateOperators(
                scan, TemplateMatrix(scan.layout, scan.length, settings.templates)
            )
        self.prior = None if settings.prior == "none" else _prior(scan, settings, self.templates)
        self.gaps = Gaps(scan.missing(), scan.pointing.baseline_shape[1], scan.length, self.prior)
        self.size = self.gaps.size + (self.templates.size if self.templates else 0)

    def to_baselines(self, sky: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`Fᵀ C_W⁻¹ T x`."""
        baselines = self.pointing.to_baselines(sky.astype(self.dtype, copy=False))
        self.gaps.add_to_baselines(own[:, : self.gaps.size], baselines)
        if self.templates:
            self.templates.add_to_baselines(own[:, self.gaps.size :], baselines)
        return baselines

    def from_baselines(self, baselines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `to_baselines`."""
        own = self.gaps.from_baselines(baselines)
        if self.templates:
            own = np.hstack([own, self.templates.from_baselines(baselines)])
        return self.pointing.to_sky(baselines), own

    def fit_offsets(self, baselines: np.ndarray) -> np.ndarray:
        """`K⁻¹ baselines`, in place. Without a prior, an offset is its baseline's mean."""
        return baselines if self.prior is None else self.prior.solve(baselines)

    def absorb(self, sky: np.ndarray) -> np.ndarray:
        """`Pᵀ C_W⁻¹ F K⁻¹ Fᵀ C_W⁻¹ P sky`: what the offsets can mimic of it."""
        return self.pointing.to_sky(
            self.fit_offsets(self.pointing.to_baselines(sky.astype(self.dtype)))
        )

    def precondition(self, own: np.ndarray) -> None:
        """In place."""
        own[:, : self.gaps.size] = self.gaps.precondition(own[:, : self.gaps.size])

    def overlap(self, sky: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.templates is not None
        onto_sky, onto_templates = self.templates.overlap(sky, own[:, self.gaps.size :])
        return onto_sky, np.pad(onto_templates, ((0, 0), (self.gaps.size, 0)))

    def own_sums(self, templates: np.ndarray) -> np.ndarray:
        """`Tᵀ C_W⁻¹ d` for the scan's own unknowns. Gaps hold no data."""
        found = self.templates.vector(templates) if self.templates else templates.T
        return np.pad(found, ((0, 0), (self.gaps.size, 0)))

    def template_amplitudes(self, own: np.ndarray) -> np.ndarray:
        """In uK: (amplitude, realisation)."""
        templates = own[:, self.gaps.size :]
        return self.templates.amplitudes(templates) if self.templates else templates.T


def _prior(
    scan: PointingCompressor, settings: MapSettings, templates: TemplateOperators | None
) -> OffsetPrior:
    layout, (detectors, baselines) = scan.layout, scan.pointing.baseline_shape
    # A wholly flagged detector says nothing of what the others share.
    live = np.isin(np.arange(detectors), scan.pointing.members)[:, None]

    def modes_of(correlation: Correlation | None) -> np.ndarray:
        return np.zeros((detectors, 0)) if correlation is None else correlation.modes * live

    free = _free_modes(layout, templates.matrix.sharing_offsets if templates else []) * live
    noise, unmix = layout.noise, None
    if noise.spectra is not None:
        noise, free = replace(noise, spectra=_whitened(noise.spectra, scan)), scan.whiten(free)
        shared = SharedModes(modes_of(None), modes_of(None), free)
    else:
        shared = SharedModes(modes_of(noise.correlation), modes_of(layout.white_correlation), free)
        if layout.white_correlation is not None:
            unmix = sparse.diags_array(np.sqrt(scan.length) / noise.sigma) @ scan.to_microkelvin()
    shape = baselines, scan.length, layout.sample_rate_hz
    circulant = settings.pins_levels
    return OffsetPrior(noise, shared, *shape, scan.dtype, layout.team, unmix, circulant)


def _whitened(spectra: BinnedSpectra, scan: PointingCompressor) -> BinnedSpectra:
    """The spectra of the solver's streams, which for a pair are its sum and its difference."""
    own = np.zeros_like(spectra.own)
    for group in scan.groups:
        mixing = group.whitening * scan.layout.noise.sigma[group.rows]
        own[group.rows] = spectra.mixed(group.rows, mixing).own
    modes = scan.whiten(spectra.modes)
    modes[np.abs(modes) < 1e-9 * np.abs(modes).max(axis=0, initial=0)] = 0  # the prior skips zeros
    return replace(spectra, own=own, horn=0 * own, modes=modes)


def _free_modes(layout: ScanLayout, sharing: list) -> np.ndarray:
    """The offsets that a common-mode template can make as well.

    Freeing them in the prior changes no map. It spares the solver the slow work of trading the
    one against the other.
    """
    weight = 1 / layout.noise.sigma[:, None]
    if "horn" in sharing:
        counts = layout.team.gather(len(layout.pointing.pixel))
        return weight * np.eye(sum(counts))[sum(counts[: layout.team.rank]) + layout.detectors.horn]
    return weight[:, : int("plane" in sharing)]
