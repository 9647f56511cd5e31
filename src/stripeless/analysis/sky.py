"""The fiducial spectra, and the skies drawn from them. All cases and methods share the skies."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.analysis.products import (
    B_ONLY,
    DATA,
    E_ONLY,
    NO_B,
    UNFILTERED,
    FiducialSpectra,
    Footprint,
    MonteCarlo,
)
from stripeless.config.experiment import Cosmology
from stripeless.data.beam import with_pixel_window
from stripeless.simulate.sky import Sky, draw_sky
from stripeless.simulate.theory import camb_spectra

_MODES = {E_ONLY: "E", B_ONLY: "B", NO_B: "TE"}  # any other kind of sky has all modes


def fiducial_spectra(cosmology: Cosmology, lmax: int) -> FiducialSpectra:
    """The fiducial spectra up to `lmax`, from CAMB or from the cosmology's `cl_file`."""
    if cosmology.cl_file is None:
        spectra = camb_spectra(cosmology, lmax)
        return FiducialSpectra(spectra.total, spectra.lensing[2], spectra.tensor_per_r[2])
    cl = spectra_in_file(cosmology)[:, : lmax + 1]
    cl = np.pad(cl, ((0, 0), (0, lmax + 1 - cl.shape[1])))
    return FiducialSpectra(cl, np.full(lmax + 1, np.nan))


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

    @classmethod
    def of(cls, skies: MonteCarlo) -> "SkyModel":
        """The model from which `skies` were drawn."""
        stored: dict[str, Any] = {f.name: np.asarray(skies.shared[f.name]) for f in fields(cls)}
        return cls(**{key: one if one.ndim else one.item() for key, one in stored.items()})

    @property
    def kinds(self) -> tuple[str, ...]:
        return (DATA, E_ONLY, B_ONLY, NO_B) if "I" in self.stokes else (DATA, E_ONLY, B_ONLY)

    @property
    def sky_nside(self) -> int:
        return self.nside * self.oversampling

    def draw(self, kind: str, number: int) -> Draw:
        return Draw(self.seed, E_ONLY if kind == NO_B else kind, number)

    def scanned(self, kind: str, number: int) -> Sky:
        """The sky that the detectors see, at `sky_nside`. If finer, it has its pixel window."""
        if self.oversampling == 1:
            return self._drawn(kind, number, self.cl, self.nside, self.pixels)
        children = self.oversampling**2
        pixels = (children * self.pixels[:, None] + np.arange(children)).ravel()
        return self._drawn(kind, number, self.cl, self.sky_nside, pixels)

    def pixelised(self, kind: str, number: int) -> np.ndarray:
        """What a perfect map of that sky would hold: (pixel, stokes), in uK."""
        if self.oversampling == 1 or kind == DATA:
            sky = self.scanned(kind, number).values.reshape(len(self.pixels), -1, 3).mean(axis=1)
        else:
            # This sky is the transfer function's denominator, so it is drawn as the estimator
            # models it: with no aliased power, and with the Gaussian pixel window.
            cl = self.cl * (np.arange(self.cl.shape[1]) < 3 * self.nside)
            sky = self._drawn(kind, number, cl, self.nside, self.pixels).values
        return sky[:, -len(self.stokes) :]

    def _drawn(self, kind: str, number: int, cl: np.ndarray, nside: int, pixels: np.ndarray) -> Sky:
        modes = _MODES.get(kind, "TEB" if "I" in self.stokes else "EB")
        beam = self.beam_fwhm_arcmin
        beam = with_pixel_window(beam, nside) if self.oversampling > 1 else beam
        return draw_sky(cl, self.draw(kind, number), nside, pixels, beam, modes)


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
    and the leakage. They are drawn only for realisations below `transfer_skies`.
    """
    where = footprint.nside, footprint.pixels, footprint.stokes
    model, arrays = SkyModel(theory.cl, beam_fwhm_arcmin, seed, *where, oversampling), {}
    for kind in model.kinds:
        numbers = [n for n in realisations if kind == DATA or n < (transfer_skies or np.inf)]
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
