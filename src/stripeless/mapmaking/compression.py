"""Reduces a scan to what the solver needs: its pointing once, and each TOD in a single pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stripeless.data.scan import TOD, ScanLayout, SpectralTOD
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.pairs import pairs_of
from stripeless.mapmaking.pixels import Coverage
from stripeless.mapmaking.pointing import CompressedPointing, SkyMatrix
from stripeless.mapmaking.pointing_compressor import BinnedTOD, PointingCompressor
from stripeless.mapmaking.scan_operators import ScanOperators
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings, check_method
from stripeless.mapmaking.template_operators import sky_products

BinnedScan = dict[str, list[BinnedTOD]]  # by method, an item for each of the scan's `binned_pixels`


@dataclass(frozen=True)
class CompressedSubset:
    """The pointing of a scan's samples outside the source mask, or of those inside it."""

    pointing: CompressedPointing
    to_microkelvin: sparse.csr_array  # takes offsets from the solver's units to uK
    with_templates: list[SkyMatrix]  # Pᵀ C_W⁻¹ T


@dataclass(frozen=True)
class CompressedScan:
    """All that is kept of a scan's layout once its samples are dropped."""

    name: str
    nside: int
    detectors: tuple[str, ...]
    intensity: np.ndarray  # each detector's response to I
    sample_rate_hz: float
    baseline_samples: int
    # The samples to which the offsets are fitted, and then, if there is a mask, those inside it.
    subsets: list[CompressedSubset]
    operators: ScanOperators | None  # None if the method only bins
    inner: ScanOperators | None  # with longer baselines, for the preconditioner
    paired_pixels: np.ndarray | None  # those that the filters bin, if they bin `Pairs`
    leaks: bool  # whether filtering it leaks I into Q and U, for lack of pairs

    def binned_pixels(self, filtered: bool) -> list[np.ndarray]:
        """The pixels of each part in which the filters, or the other methods, bin the scan."""
        if filtered and self.paired_pixels is not None:
            return [self.paired_pixels]
        return [subset.pointing.pixels for subset in self.subsets]


class ReducedScan(NamedTuple):
    """A compressed scan with its sums over pixels, which a map-maker adds up and drops."""

    scan: CompressedScan
    coverages: list[Coverage]  # for each subset
    filtered: list[Coverage]  # for each part that the filters bin, if they map I, Q and U
    binned: BinnedScan  # of one TOD, or empty


class ScanCompressor:
    """Compresses a layout into `scan`, and then bins any number of TODs. It keeps the layout.

    `also` names further methods, which are filters or "bin", to bin in the same pass over the
    samples as the method of `settings`.
    """

    def __init__(self, layout: ScanLayout, settings: MapSettings, also: Sequence[str] = ()) -> None:
        for method in also:
            check_method(method)
            if method in SOLVED_METHODS:
                raise ValueError(f"{method} needs a solve, so it must be the settings' own method")
        noise = layout.noise  # a filter takes the whole model, whatever the solver's prior
        if settings.prior != "correlated" and settings.method in SOLVED_METHODS:
            layout = replace(layout, noise=layout.noise.independent())
        layout = with_pairs_flagged(layout)
        self._methods = [settings.method, *also]
        self._filters = [method for method in self._methods if method in FILTERS]
        periodic, self._pinned = settings.periodic_filter, settings.pins_levels
        self._bank = pairs = None
        self._separates = settings.stokes == "IQU" and bool(self._filters)
        if self._filters:
            filtered = with_pairs_flagged(replace(layout, noise=noise))
            pairs = pairs_of(filtered) if self._separates else None
            filtered, mixing = (pairs.layout, pairs.mixing) if pairs else (filtered, {})
            shape = settings.filter_shape
            self._bank = FilterBank(filtered, self._filters, None, periodic, shape, mixing)
        layouts = [layout]
        solving, length = settings.method in SOLVED_METHODS, settings.baseline_samples(layout)
        if solving and settings.mask is not None:
            masked = layout.inside(settings.mask)
            layouts = [layout.flagged(masked), layout.flagged(~masked)]
        form = settings.stokes, length, settings.dtype(layout)
        self._subsets = [PointingCompressor(subset, *form) for subset in layouts]
        self._horn_rows = {h.number: h.all_rows for s in self._subsets for h in s.horns}
        self._parts, paired = dict.fromkeys(self._methods, self._subsets), None
        if pairs and not pairs.ideal:
            compressor = PointingCompressor(pairs.layout, *form, pairs)
            self._parts |= {method: [compressor] for method in self._filters}
            paired = compressor.pointing.pixels
        operators = ScanOperators(self._subsets[0], settings) if solving else None
        self._templates = templates = operators.templates if operators else None
        products: list[list[SkyMatrix]] = [[]] * len(layouts)
        if templates:
            others = (sky_products(subset, templates.matrix) for subset in self._subsets[1:])
            products = [templates.with_sky, *others]
        subsets = [
            CompressedSubset(subset.pointing, subset.to_microkelvin(), product)
            for subset, product in zip(self._subsets, products, strict=True)
        ]
        inner = None
        if solving and (usual := settings.inner(layout)):
            form = usual.stokes, usual.baseline_samples(layout), usual.dtype(layout)
            inner = ScanOperators(PointingCompressor(layouts[0], *form), usual)
        about = layout.name, layout.pointing.nside, layout.detectors.name
        timing = layout.detectors.intensity, layout.sample_rate_hz, length
        leaks = self._separates and pairs is None
        self.scan = CompressedScan(*about, *timing, subsets, operators, inner, paired, leaks)

    def reduced(self, tod: TOD | None = None) -> ReducedScan:
        """The compressed scan with its coverage, and with `tod` binned if it is given."""
        coverages = [subset.coverage for subset in self._subsets]
        parts = self._parts[self._filters[0]] if self._separates else []
        filtered = [part.coverage for part in parts]
        return ReducedScan(self.scan, coverages, filtered, {} if tod is None else self.bin(tod))

    def bin(self, tod: TOD) -> BinnedScan:
        """Bin a TOD for all the methods, reading each horn's samples once."""
        amplitudes = self._templates.matrix.size if self._templates else 0
        binned = {m: [s.empty_tod(amplitudes) for s in self._parts[m]] for m in self._methods}
        for number, rows in self._horn_rows.items():
            streams = tod[rows]
            for method in self._methods:
                if method not in FILTERS:
                    self._add(binned[method], method, number, streams)
            if self._bank is not None:
                known = tod.last_spectra(len(streams)) if isinstance(tod, SpectralTOD) else None
                filtered = self._bank.apply(rows, streams, known)
                for method, clean in zip(self._filters, filtered, strict=True):
                    self._add(binned[method], method, number, clean)
        return binned

    def _add(
        self, binned: list[BinnedTOD], method: str, number: int, all_streams: np.ndarray
    ) -> None:
        solving = method in SOLVED_METHODS
        for subset, sums in zip(self._parts[method], binned, strict=True):
            if (place := subset.places.get(number)) is not None:
                horn = subset.horns[place]
                streams = horn.streams_of(all_streams)
                subset.add(sums, place, streams, free_level=solving and not self._pinned)
                if solving and self._templates:
                    self._templates.matrix.add_tod(sums.templates, horn, streams, sums.level)


def with_pairs_flagged(layout: ScanLayout) -> ScanLayout:
    """The layout with flags shared among a horn's detectors, if they share that horn's noise.

    The pair difference cancels that noise only where both detectors are good.
    """
    spectra = layout.noise.spectra
    shares = np.full(len(layout.detectors), layout.white_correlation is not None)
    if spectra is not None:
        shares |= spectra.horn.any(axis=1)
    if layout.flags is None or not shares.any():
        return layout
    flags = layout.flags.copy()
    for rows in layout.horn_rows():
        live = rows[~flags[rows].all(axis=1)]
        if shares[live].any():
            flags[live] = flags[live].any(axis=0)
    return replace(layout, flags=flags)
