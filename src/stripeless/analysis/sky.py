"""The fiducial spectra, and the skies drawn from them. All cases and methods share the skies."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import track
from stripeless.analysis.products import (
    B_ONLY,
    DATA,
    E_ONLY,
    NO_B,
    TENSOR,
    UNFILTERED,
    FiducialSpectra,
    Footprint,
    MonteCarlo,
)
from stripeless.config.experiment import Cosmology
from stripeless.data.beam import with_pixel_window
from stripeless.simulate.sky import Sky, draw_sky
from stripeless.simulate.theory import camb_spectra, camb_tensor_bb

_MODES = {E_ONLY: "E", B_ONLY: "B", NO_B: "TE", TENSOR: "B"}  # any other kind has all modes
_TENSOR_BUMP = range(30, 100)  # here a file's BB is compared with the tensors that it should hold
_LEAST_OF_TENSORS = 0.7  # another cosmology or pivot may give this fraction of ours


def fiducial_spectra(cosmology: Cosmology, lmax: int) -> FiducialSpectra:
    """The fiducial spectra up to `lmax`, from CAMB or from the cosmology's `cl_file`."""
    if cosmology.cl_file is None:
        found = camb_spectra(cosmology, lmax)
        return FiducialSpectra(found.total, found.lensing[2], found.tensor_per_r[2], cosmology.r)
    cl = spectra_in_file(cosmology)[:, : lmax + 1]
    cl = np.pad(cl, ((0, 0), (0, lmax + 1 - cl.shape[1])))
    return FiducialSpectra(cl, np.full(lmax + 1, np.nan))


def spectra_for_r(cosmology: Cosmology, lmax: int) -> FiducialSpectra:
    """The same, with the tensor modes that a fit of r needs. A file's r is `cosmology.r`."""
    theory = fiducial_spectra(cosmology, lmax)
    if cosmology.cl_file is None:
        return theory
    bb, tensor = theory.cl[2], camb_tensor_bb(cosmology, lmax)
    bump = slice(_TENSOR_BUMP.start, min(_TENSOR_BUMP.stop, np.flatnonzero(bb).max(initial=0) + 1))
    if bb[bump].sum() < _LEAST_OF_TENSORS * cosmology.r * tensor[bump].sum():
        raise StripelessError(
            f"{cosmology.cl_file} has less BB than tensor modes of r = {cosmology.r:g} alone "
            "would give: set the config key cosmology.r to the r of that file, such as 0"
        )
    return replace(theory, tensor_bb=tensor, r=cosmology.r)


def spectra_in_file(cosmology: Cosmology) -> np.ndarray:
    from stripeless.io.cl import read_cl  # astropy is slow to import

    described = cosmology.cl_columns, cosmology.cl_quantity, cosmology.cl_unit
    return read_cl(str(cosmology.cl_file), *described)


@dataclass(frozen=True)
class SkyModel:
    """How a run's skies are drawn. With `oversampling` above 1, they vary within a map pixel."""

    cl: np.ndarray
    beam_fwhm_arcmin: float
    seed: int
    nside: int
    pixels: np.ndarray
    stokes: str
    oversampling: int
    # For r = 1. It is empty if there are no skies of the kind TENSOR.
    tensor_bb: np.ndarray = field(default_factory=lambda: np.zeros(0))
    r: float = 0.0

    @classmethod
    def of(cls, skies: MonteCarlo) -> "SkyModel":
        """The model from which `skies` were drawn."""
        stored: dict[str, Any] = {f.name: np.asarray(skies.shared[f.name]) for f in fields(cls)}
        return cls(**{key: one if one.ndim else one.item() for key, one in stored.items()})

    @property
    def transfer_kinds(self) -> tuple[str, ...]:
        """The kinds of sky that measure the transfer function and the leakage."""
        return (E_ONLY, B_ONLY, NO_B) if "I" in self.stokes else (E_ONLY, B_ONLY)

    @property
    def kinds(self) -> tuple[str, ...]:
        return (DATA, *self.transfer_kinds, *([TENSOR] if self.tensor_bb.size else []))

    def at(self, r: float) -> np.ndarray:
        """The spectra, with the B modes of another r."""
        cl = self.cl.copy()
        cl[2] = np.maximum(cl[2] - self.r * self.tensor_bb, 0) + r * self.tensor_bb
        return cl

    @property
    def sky_nside(self) -> int:
        return self.nside * self.oversampling

    def draw(self, kind: str, number: int) -> Draw:
        return Draw(self.seed, E_ONLY if kind == NO_B else kind, number)

    def scanned(self, kind: str, number: int) -> Sky:
        """The sky that the detectors see, at `sky_nside`. If finer, it has its pixel window."""
        if self.oversampling == 1:
            return self._drawn(kind, number, self.nside, self.pixels)
        children = self.oversampling**2
        pixels = (children * self.pixels[:, None] + np.arange(children)).ravel()
        return self._drawn(kind, number, self.sky_nside, pixels)

    def pixelised(self, kind: str, number: int) -> np.ndarray:
        """What a perfect map of that sky would hold: (pixel, stokes), in uK."""
        if self.oversampling == 1 or kind == DATA:
            sky = self.scanned(kind, number).values.reshape(len(self.pixels), -1, 3).mean(axis=1)
        else:
            # This sky is the transfer function's denominator, so it is drawn as the estimator
            # models it: with no aliased power, and with the Gaussian pixel window.
            kept = np.arange(self.cl.shape[1]) < 3 * self.nside
            sky = self._drawn(kind, number, self.nside, self.pixels, kept).values
        return sky[:, -len(self.stokes) :]

    def _drawn(
        self, kind: str, number: int, nside: int, pixels: np.ndarray, kept: np.ndarray | bool = True
    ) -> Sky:
        modes = _MODES.get(kind, "TEB" if "I" in self.stokes else "EB")
        beam = self.beam_fwhm_arcmin
        beam = with_pixel_window(beam, nside) if self.oversampling > 1 else beam
        holds_tensors = kind == DATA and TENSOR in self.kinds and self.r > 0
        cl = self.at(0) if holds_tensors else self.cl
        if kind == TENSOR:
            cl = np.outer([0, 0, 1, 0], self.tensor_bb)
        sky = draw_sky(cl * kept, self.draw(kind, number), nside, pixels, beam, modes)
        if holds_tensors:
            tensors = self._drawn(TENSOR, number, nside, pixels).values
            return Sky(nside, sky.pixels, sky.values + np.float32(np.sqrt(self.r)) * tensors)
        return sky


def skies(
    theory: FiducialSpectra,
    footprint: Footprint,
    beam_fwhm_arcmin: float,
    seed: int,
    realisations: range,
    oversampling: int = 1,
    transfer_skies: int | None = None,
) -> MonteCarlo:
    """The input skies on the footprint, named `KIND/sky`, each (realisation, pixel, stokes).

    The kind `data` has all modes. The other kinds have only some, and measure the transfer function
    and the leakage. For real data they are drawn only for realisations below `transfer_skies`, and
    so are skies of tensor modes, unless they are needed to take them out of every `data` sky.
    """
    where = footprint.nside, footprint.pixels, footprint.stokes, oversampling
    tensors = theory.tensor_bb if transfer_skies else np.zeros(0), theory.r
    model, arrays = SkyModel(theory.cl, beam_fwhm_arcmin, seed, *where, *tensors), {}
    for kind in model.kinds:
        every = kind == DATA or not transfer_skies or (kind == TENSOR and theory.r > 0)
        numbers = [n for n in realisations if every or n < (transfer_skies or 0)]
        drawn = [model.pixelised(kind, n) for n in track(numbers, f"{kind} skies")]
        arrays[f"{kind}/{UNFILTERED}"] = np.array(drawn)
    return MonteCarlo(realisations, arrays, **vars(model))


def scanned_skies(skies: MonteCarlo, realisations: range) -> Callable[[str, int], Sky]:
    """A function from a kind and a realisation number to the sky that the detectors see.

    Skies that are finer than the map are too large to store, so they are drawn again.
    """
    model = SkyModel.of(skies)
    stored = lru_cache(1)(lambda kind: skies.held(f"{kind}/{UNFILTERED}", realisations))

    def scanned(kind: str, number: int) -> Sky:
        if model.oversampling > 1:
            return model.scanned(kind, number)
        return Sky.of(model.nside, model.pixels, stored(kind)[number - realisations.start])

    return scanned
