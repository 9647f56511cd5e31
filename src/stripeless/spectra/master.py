"""The MASTER estimator (Hivon et al. 2002): undoing the window and the beam."""

from collections.abc import Callable

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.beam import beam_power
from stripeless.spectra.bands import Bands

EE, BB, EB, TT, TE = range(5)
#: The non-zero blocks of the coupling matrix, as (pseudo-spectrum, the sky's spectrum).
BLOCKS = (EE, EE), (BB, BB), (EB, EB), (TT, TT), (TE, TE), (EE, BB), (BB, EE)
#: The spectra in an array of 1, 3 or 5: those of a map of I, of Q and U, or of I, Q and U.
HELD = {1: (TT,), 3: (EE, BB, EB), 5: (EE, BB, EB, TT, TE)}
_MAX_CONDITION = 1e10
_SMALLEST_BEAM = 1e-10


def require_beam(fwhm_arcmin: float, bands: Bands) -> None:
    """Refuse a beam that cannot be removed from these bands."""
    if not 0 <= fwhm_arcmin < np.inf:
        raise StripelessError(f"the beam must be 0 arcmin or more, not {fwhm_arcmin}")
    last = int(bands.ell_min[-1])
    if beam_power(fwhm_arcmin, last)[-1] < _SMALLEST_BEAM:
        raise StripelessError(
            f"a beam of {fwhm_arcmin:g} arcmin leaves no signal at l = {last}: end the bands at a "
            "lower l"
        )


class Master:
    """Decouples pseudo-bandpowers, by inverting the kernel K = P M B^2 Q.

    P bins multipoles into bands, M is the window's coupling matrix, and B is the beam. Q spreads a
    bandpower over its multipoles with the bands' `shape`. `coupling` is P M, from
    `Engine.coupling`. `without_dipole` takes its TT or TE block, and the spin 0 or 2, to the block
    for an I whose dipole is removed. It is called only if those spectra are needed.
    """

    def __init__(
        self,
        coupling: np.ndarray,
        bands: Bands,
        beam_arcmin: float = 0.0,
        without_dipole: Callable[[np.ndarray, int], np.ndarray] = lambda block, _: block,
    ) -> None:
        require_beam(beam_arcmin, bands)
        self.bands = bands.up_to(coupling.shape[-1] - 1)
        # Far beyond the reported bands the beam underflows, yet the map may hold noise there.
        self._beam = np.maximum(beam_power(beam_arcmin, self.bands.lmax), _SMALLEST_BEAM**3)
        self._coupling, self._without_dipole = coupling, without_dipole
        self._blocks: dict[tuple[int, int], np.ndarray] = {}
        self._inverses: dict[tuple[int, ...], np.ndarray] = {}
        self._inverse(EE)  # refuses bands that are too narrow before any map is transformed

    def decouple(self, pseudo: np.ndarray) -> np.ndarray:
        """Apply K^-1 to `pseudo[..., spectrum, carried band]`, giving C_l in the reported bands."""
        held, rows = HELD[pseudo.shape[-2]], []
        for spectrum in held:
            mixed = pseudo[..., [held.index(other) for other in _mixed_with(spectrum)], :]
            rows.append(np.tensordot(mixed, self._inverse(spectrum), axes=2))
        return np.stack(rows, axis=-2)

    def expected(
        self,
        ee: np.ndarray,
        bb: np.ndarray,
        tt: np.ndarray | None = None,
        te: np.ndarray | None = None,
    ) -> np.ndarray:
        """The mean result of `decouple` for skies with these C_l, which start at l = 0.

        The result has EE, BB and EB, and also TT and TE if `tt` is given.
        """
        pseudo = np.zeros((5, self._coupling.shape[1]))
        given = {EE: ee, BB: bb, TT: tt, TE: te}
        for spectrum, source in BLOCKS:
            if (cl := given.get(source)) is not None:
                block = self._block(spectrum, source)
                pseudo[spectrum] += block[:, : len(cl)] @ cl[: block.shape[1]]
        return self.decouple(pseudo[: 3 if tt is None else 5])

    def windows(self, count: int = 3) -> np.ndarray:
        """The bandpower windows of `count` spectra, as [spectrum, reported band, l] from l = 0.

        Each takes the sky's C_l, before the beam, to the mean bandpower of the same spectrum.
        """
        return np.array([self.window(spectrum, spectrum) for spectrum in HELD[count]])

    def window(self, spectrum: int, source: int) -> np.ndarray:
        """The window [reported band, l] from the C_l of `source` to the bandpowers of `spectrum`.

        The two must be the same spectrum, or else EE and BB. MASTER separates those two exactly
        only if C_l is flat within each band.
        """
        blocks = [self._block(other, source) for other in _mixed_with(spectrum)]
        return np.tensordot(self._inverse(spectrum), blocks, axes=([0, 1], [0, 1]))

    def _block(self, spectrum: int, source: int) -> np.ndarray:
        if (spectrum, source) not in self._blocks:
            block = self._coupling[BLOCKS.index((spectrum, source))]
            if spectrum in (TT, TE):
                block = self._without_dipole(block, 0 if spectrum == TT else 2)
            self._blocks[spectrum, source] = block * self._beam
        return self._blocks[spectrum, source]

    def _inverse(self, spectrum: int) -> np.ndarray:
        """The rows of K^-1 for `spectrum`: [pseudo-spectrum, carried band, reported band]."""
        group, size = _mixed_with(spectrum), self._coupling.shape[1]
        if group not in self._inverses:
            blocks = np.array([[self._block(row, column) for column in group] for row in group])
            kernel = self.bands.total(blocks * self.bands.shape).swapaxes(1, 2)
            inverse = _invert(kernel.reshape(len(group) * size, -1)).reshape(kernel.shape)
            self._inverses[group] = np.moveaxis(inverse[:, self.bands.reported], 1, -1)
        return self._inverses[group][group.index(spectrum)]


def _mixed_with(spectrum: int) -> tuple[int, ...]:
    return (EE, BB) if spectrum in (EE, BB) else (spectrum,)


def _invert(kernel: np.ndarray) -> np.ndarray:
    # Pure B's lowest rows and the beam's last columns differ from the rest by many orders of
    # magnitude, so the rows and columns are balanced first.
    columns = 1 / np.maximum(np.abs(np.diag(kernel)), np.finfo(float).tiny)
    rows = 1 / np.abs(kernel * columns).max(axis=1, keepdims=True)
    balanced = rows * kernel * columns
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced, 1) > _MAX_CONDITION:
        raise StripelessError(
            "the mask is too small to tell these bands apart: "
            "make each band at least 360 / D multipoles wide, for a mask of diameter D degrees"
        )
    return columns[:, None] * np.linalg.inv(balanced) * rows.T
