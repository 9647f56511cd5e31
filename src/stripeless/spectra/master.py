"""The MASTER estimator (Hivon et al. 2002): undoing the window and the beam."""

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.beam import beam_power
from stripeless.spectra.bands import Bands

_MAX_CONDITION = 1e10
_SMALLEST_BEAM = 1e-10


def require_beam(fwhm_arcmin: float, bands: Bands) -> None:
    """Refuse a beam that cannot be removed from these bands."""
    if not 0 <= fwhm_arcmin < np.inf:
        raise StripelessError(f"the beam must be 0 arcmin or more, not {fwhm_arcmin}")
    last = int(bands.ell_min[-1])
    if beam_power(fwhm_arcmin, last)[-1] < _SMALLEST_BEAM:
        raise StripelessError(
            f"a beam of {fwhm_arcmin:g} arcmin leaves no signal at l = {last}: end the bands sooner"
        )


class Master:
    """Inverts the kernel K = P M B^2 Q, where Q gives C_l the bands' `shape`."""

    def __init__(self, coupling: np.ndarray, bands: Bands, beam_arcmin: float = 0.0) -> None:
        require_beam(beam_arcmin, bands)
        self.bands = bands.up_to(coupling.shape[-1] - 1)
        # Far beyond the reported bands the beam underflows, yet the map may hold noise there.
        beam = np.maximum(beam_power(beam_arcmin, self.bands.lmax), _SMALLEST_BEAM**3)
        self._coupling = coupling * beam
        shape = coupling.shape[:2]
        kernel = self.bands.total(self._coupling * self.bands.shape)
        inverse = _invert(kernel.reshape(np.prod(shape), -1))
        self._inverse = inverse.reshape(*shape, *shape)[:, bands.reported]

    def decouple(self, pseudo: np.ndarray) -> np.ndarray:
        """K^-1: from [..., spectrum, carried band] to C_l in [..., spectrum, reported band]."""
        return np.tensordot(pseudo, self._inverse, axes=([-2, -1], [2, 3]))

    def expected(self, ee: np.ndarray, bb: np.ndarray) -> np.ndarray:
        """The mean of `decouple` over skies with these spectra, which start at l = 0."""
        cl = np.zeros((3, self.bands.lmax + 1))
        for row, given in zip(cl, (ee, bb), strict=False):
            row[: len(given)] = given[: len(row)]
        return self.decouple(np.tensordot(self._coupling, cl, axes=2))


def _invert(kernel: np.ndarray) -> np.ndarray:
    # Pure B's lowest rows and the beam's last columns differ from the rest by many decades.
    columns = 1 / np.maximum(np.abs(np.diag(kernel)), np.finfo(float).tiny)
    rows = 1 / np.abs(kernel * columns).max(axis=1, keepdims=True)
    balanced = rows * kernel * columns
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced, 1) > _MAX_CONDITION:
        raise StripelessError(
            "the mask is too small to tell these bands apart: "
            "make them about 360 / (its diameter in degrees) wide, or wider"
        )
    return columns[:, None] * np.linalg.inv(balanced) * rows.T
