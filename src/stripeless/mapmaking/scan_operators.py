"""One scan's part of the destriper: its compressed pointing, its prior, and its own unknowns.

The notation is that of `destriper`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from stripeless.data.noise import BinnedSpectra, Correlation
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.gaps import Gaps
from stripeless.mapmaking.ground_preconditioner import GroundPreconditioner, ground_template
from stripeless.mapmaking.pointing_compressor import PointingCompressor
from stripeless.mapmaking.prior import OffsetPrior, SharedModes, gram_matrix
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.template_operators import TemplateMatrix, TemplateOperators, coupling


class ScanOperators:
    """One scan's operators in the destriping equation. They hold no samples.

    Besides the sky, a scan has unknowns of its own: one amplitude for each gap, and then one for
    each template column. An array of them is called `own`, and is (unknown, realisation). `sky` is
    (pixel, stokes, realisation) in uK, on the scan's pixels. `baselines` and `data` are (detector,
    baseline, realisation). `data` is `Fᵀ C_W⁻¹ d`, and is 0 if it is not given.
    """

    def __init__(self, scan: PointingCompressor, settings: MapSettings) -> None:
        self.pointing, self.dtype, self.templates = scan.pointing, scan.dtype, None
        if settings.templates:
            self.templates = TemplateOperators(
                scan, TemplateMatrix(scan.layout, scan.length, settings.templates)
            )
        self.team = scan.layout.team
        self.prior = None if settings.prior == "none" else _prior(scan, settings, self.templates)
        self.gaps = Gaps(scan.missing(), scan.pointing.baseline_shape[1], scan.length, self.prior)
        self.size = self.gaps.size + (self.templates.size if self.templates else 0)
        self.offset_count = math.prod(scan.pointing.baseline_shape)
        self.ground: GroundPreconditioner | None = None
        if self.templates and (k := ground_template(self.templates.matrix)) is not None:
            absorbed_weight = partial(self.absorbed_weight, shared=False)
            self.ground = GroundPreconditioner(self.templates, k, self.pointing, absorbed_weight)

    def to_baselines(
        self, sky: np.ndarray, own: np.ndarray, data: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Fᵀ C_W⁻¹ (G x - d)` for `x = (sky, own)`, and the gaps' amplitudes."""
        baselines = self.pointing.to_baselines(sky.astype(self.dtype, copy=False))
        if self.templates:
            self.templates.add_to_baselines(own[self.gaps.size :], baselines)
        if data is not None:
            baselines -= data
        return baselines, self.gaps.layout.fill(baselines, own[: self.gaps.size])

    def fit_offsets(self, baselines: np.ndarray) -> np.ndarray:
        """`K⁻¹ baselines` (eq. 23), in place. Without a prior, an offset is its baseline's mean."""
        return baselines if self.prior is None else self.prior.solve(baselines)

    def stripes(self, baselines: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """What the fitted offsets and gaps subtract from the good samples of each baseline.

        The arguments are the results of `to_baselines`, and are overwritten.
        """
        self.gaps.layout.unfill(self.fit_offsets(baselines), amplitudes)
        return baselines

    def absorb(
        self, sky: np.ndarray, own: np.ndarray, out: np.ndarray, seen: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """This scan's part of `(1 - A) x`.

        `seen` is the result of `to_baselines`, and is destroyed. The part on the sky is returned as
        a weighted sum, for `PixelSpace.from_sky`. The part on the scan's own unknowns is put in
        `out`.
        """
        offsets, gaps = self.stripes(*seen), self.gaps.size
        np.subtract(own[:gaps], seen[1], out=out[:gaps])
        onto_sky = self.pointing.to_sky(offsets)
        if self.templates:
            out[gaps:] = self.templates.absorb(offsets, sky, own[gaps:], onto_sky)
        return onto_sky

    def absorbed_weight(
        self, horns: Iterable[tuple[np.ndarray, np.ndarray]], count: int, shared: bool = True
    ) -> np.ndarray:
        """The weight that the offsets take from `count` patterns, with each gap set to its guess.

        The arguments and the result are as for `OffsetPrior.absorbed_weight`.
        """
        in_gaps, baselines = np.zeros((count, count)), self.pointing.baseline_shape[1]

        def filled() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for rows, part in horns:
                for row, own in zip(rows, part, strict=True):
                    gaps = self.gaps.layout.between(row * baselines, (row + 1) * baselines)
                    guesses = gaps.fill(own, np.zeros((len(gaps.place), count), "f4"))
                    in_gaps[:] += gram_matrix(guesses)
                yield rows, part

        if self.prior is None:
            return sum((gram_matrix(part) for _, part in filled()), 0 * in_gaps) - in_gaps
        return self.prior.absorbed_weight(filled(), count, shared) - in_gaps

    def precondition(self, residual: np.ndarray, step: np.ndarray) -> None:
        """Set `step` to the preconditioned `residual`, for the scan's own unknowns."""
        gaps = self.gaps.size
        self.gaps.precondition(residual[:gaps], step[:gaps])
        step[gaps:] = residual[gaps:]
        if self.ground:
            self.ground.precondition(residual[gaps:], step[gaps:])

    def own_sums(self, templates: np.ndarray) -> np.ndarray:
        """`Gᵀ C_W⁻¹ d` for the scan's own unknowns, from `Tᵀ C_W⁻¹ d`. It is 0 for the gaps."""
        found = self.templates.vector(templates) if self.templates else templates
        return np.pad(found, ((self.gaps.size, 0), (0, 0)))

    def template_amplitudes(self, own: np.ndarray) -> np.ndarray:
        """The templates' part of `own`, in uK: (amplitude, realisation)."""
        templates = own[self.gaps.size :]
        return self.templates.amplitudes(templates) if self.templates else templates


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
    """The PSDs of the whitened detectors, which for a detector pair are its sum and difference."""
    own = np.zeros_like(spectra.own)
    for group in scan.groups:
        mixing = group.whitening * scan.layout.noise.sigma[group.rows]
        own[group.rows] = spectra.mixed(group.rows, mixing).own
    modes = scan.whiten(spectra.modes)
    modes[np.abs(modes) < 1e-9 * np.abs(modes).max(axis=0, initial=0)] = 0  # the prior skips zeros
    return replace(spectra, own=own, horn=0 * own, modes=modes)


def _free_modes(layout: ScanLayout, sharing: Sequence[str]) -> np.ndarray:
    """The combinations of offsets that a common-mode template can mimic: (detector, mode).

    Leaving them free in the prior changes no map. It saves the solver many iterations of trading
    those offsets against the template.
    """
    weight = (coupling(layout, "horn" if "horn" in sharing else "plane") / layout.noise.sigma)[
        :, None
    ]
    if "horn" in sharing:
        counts = layout.team.gather(len(layout.pointing.pixel))
        return weight * np.eye(sum(counts))[sum(counts[: layout.team.rank]) + layout.detectors.horn]
    return weight[:, : int("plane" in sharing)]
