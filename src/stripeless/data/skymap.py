"""`SkyMap`, a map stored on its hit pixels, and the noise-weighted combination of several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.marks import MARK, joined
from stripeless.data.offsets import Offsets
from stripeless.data.quality import Quality


@dataclass(frozen=True)
class SkyMap:
    """A HEALPix map in uK_CMB and the COSMO convention, stored only on the pixels that were hit.

    ``make_map``, ``read_map`` and ``coadd`` return one. Use ``full`` for full-sky arrays. The
    constructor takes the attributes below, in order, and the last five are optional.

    Attributes
    ----------
    nside : int
        HEALPix resolution.
    stokes : str
        ``"I"``, ``"QU"`` or ``"IQU"``: the columns of ``values``.
    pixels : ndarray of int, shape (pixel,)
        The hit pixels, NESTED and sorted.
    values : ndarray of shape (pixel, stokes)
        The map in uK. NaN in pixels that were seen at too few polarisation angles to be solved.
    hits : ndarray of int, shape (pixel,)
        The number of detector samples in each pixel.
    weight : ndarray of shape (pixel, stokes, stokes)
        The inverse of each pixel's white-noise covariance, in 1/uK².
    info : dict
        How the map was made: the contents of the JSON file that ``write_map`` writes. The main keys
        from ``make_map`` are ``method``, ``coord``, ``settings`` (with the defaults filled in),
        ``iterations`` and ``residual`` (of the solver), ``findings`` (of the data check, each with
        its ``kind``, ``scan``, ``detectors``, ``description`` and ``remedy``), ``cuts``, ``scans``,
        ``bands``, ``frequency_ghz``, ``left_out`` and ``seconds``.
    offsets : list
        With ``make_map(..., keep_offsets=True)``, an item for each scan of this MPI rank. An item
        has ``scan`` and ``detectors`` (names), ``baseline_samples``, and ``values`` of shape
        (detector, baseline) in uK. Its ``expand(samples)`` returns the offsets and any templates as
        TOD of shape (detector, sample).
    unmeasured : ndarray of shape (pixel, stokes, mode), or None
        The sky modes that are degenerate with the templates, if any templates were solved for.
    quality : Quality
        The cuts and noise PSDs that ``write_quality_report`` shows. Its contents are internal.
    marks : ndarray
        A few of the map's samples, by which ``coadd`` and ``bandpowers`` tell whether two maps
        share data. Its contents are internal.

    Examples
    --------
    >>> import numpy as np
    >>> import stripeless
    >>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)  # one pixel, seen at four angles
    >>> scan = stripeless.Scan([12, 13, 8, 7], here, here, psi, sample_rate_hz=1, sigma=2)
    >>> sky = stripeless.make_map(scan, nside=2, method="bin")
    >>> sky.stokes, sky.pixels, sky.hits
    ('IQU', array([1]), array([4]))
    >>> sky.values.round(3)
    array([[10.,  2.,  3.]])
    """

    nside: int
    stokes: str  # "I", "QU" or "IQU"
    pixels: np.ndarray  # NESTED, sorted
    values: np.ndarray  # (pixel, stokes); NaN where not solved
    hits: np.ndarray  # detector samples in each pixel
    weight: np.ndarray  # (pixel, stokes, stokes): the inverse of the white-noise covariance
    info: dict[str, Any] = field(default_factory=dict)
    offsets: list[Offsets] = field(default_factory=list)  # of this rank's detectors
    unmeasured: np.ndarray | None = None  # (pixel, stokes, mode)
    quality: Quality = field(default_factory=Quality)
    marks: np.ndarray = field(default_factory=lambda: np.empty(0, MARK), repr=False)

    @property
    def solved(self) -> np.ndarray:
        """Whether each of ``pixels`` has a value, as a boolean array of shape (pixel,)."""
        return np.isfinite(self.values).all(axis=1)

    @property
    def coord(self) -> str:
        """The frame: ``"C"`` (equatorial), ``"G"`` (Galactic) or ``"E"`` (ecliptic)."""
        return str(self.info.get("coord", "C"))

    def covariance(self) -> np.ndarray:
        """Return each pixel's white-noise covariance, which is the inverse of ``weight``.

        It leaves out the 1/f noise, which ``pixel_covariance`` includes.

        Returns
        -------
        ndarray of shape (pixel, stokes, stokes)
            The covariance in uK². NaN in pixels that were not solved.

        Examples
        --------
        >>> import numpy as np
        >>> import stripeless
        >>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)  # one pixel, seen at four angles
        >>> scan = stripeless.Scan([12, 13, 8, 7], here, here, psi, sample_rate_hz=1, sigma=2)
        >>> sky = stripeless.make_map(scan, nside=2, method="bin")
        >>> sky.covariance()[0].diagonal().round(3)  # the variances of I, Q and U
        array([1., 2., 2.])
        """
        covariance = np.full(self.weight.shape, np.nan)
        solved = self.solved
        covariance[solved] = _inverses(self.weight[solved])
        return covariance

    def rows(self, rows: np.ndarray) -> SkyMap:
        """Return the map on a subset of its pixels.

        Parameters
        ----------
        rows : ndarray of bool or int
            A boolean mask over ``pixels``, or increasing indices into it (not HEALPix numbers).

        Returns
        -------
        SkyMap
            The selected pixels, with the same ``info`` and ``offsets``.

        Examples
        --------
        >>> import numpy as np
        >>> import stripeless
        >>> theta, zero = [1.0, 1.0, 1.0, 2.0], np.zeros(4)  # three samples in one pixel
        >>> scan = stripeless.Scan([4, 5, 6, 9], theta, zero, zero, 1, efficiency=0, sigma=1)
        >>> sky = stripeless.make_map(scan, nside=2, method="bin")
        >>> sky.rows(sky.hits > 1).values.round(3)
        array([[5.]])
        """
        return self._with_each(lambda array: array[rows])

    def gathered(self, comm: Comm) -> SkyMap:
        """Join the MPI ranks' shares of a map, so that every rank has all of it.

        This is internal: ``make_map`` calls it unless ``gather=False``.

        :meta private:
        """
        return self._with_each(comm.concatenate)

    def _with_each(self, change: Callable[[np.ndarray], np.ndarray]) -> SkyMap:
        """A copy with `change` applied to every array that has one row for each pixel."""
        names = "pixels", "values", "hits", "weight", "unmeasured"
        arrays: dict[str, Any] = {
            n: change(a) for n in names if (a := getattr(self, n)) is not None
        }
        on_source = self.quality.on_source
        quality = replace(self.quality, on_source=None if on_source is None else change(on_source))
        return replace(self, quality=quality, **arrays)

    def full(self, nest: bool = False) -> np.ndarray:
        """Return I, Q and U as full-sky arrays, for use with healpy.

        Parameters
        ----------
        nest : bool, default False
            Whether to use NESTED ordering instead of RING.

        Returns
        -------
        ndarray of shape (3, 12 * nside**2)
            I, Q and U in uK. Pixels that were not solved are ``healpy.UNSEEN``, and so is the whole
            of any Stokes parameter that is not in ``stokes``.

        Examples
        --------
        >>> import healpy as hp
        >>> import numpy as np
        >>> import stripeless
        >>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)  # one pixel, seen at four angles
        >>> scan = stripeless.Scan([12, 13, 8, 7], here, here, psi, sample_rate_hz=1, sigma=2)
        >>> iqu = stripeless.make_map(scan, nside=2, method="bin").full()
        >>> iqu.shape, iqu[:, hp.ang2pix(2, 1.0, 1.0)].round(3)
        ((3, 48), array([10.,  2.,  3.]))
        """
        import healpy as hp  # it takes a second, which most jobs can spare

        sky = np.full((3, hp.nside2npix(self.nside)), hp.UNSEEN)
        pixels = self.pixels[self.solved]
        pixels = pixels if nest else hp.nest2ring(self.nside, pixels)
        for name, values in zip(self.stokes, self.values[self.solved].T, strict=True):
            sky["IQU".index(name), pixels] = values
        return sky


def _inverses(blocks: np.ndarray) -> np.ndarray:
    """Invert a stack of symmetric positive-definite matrices, by Gauss-Jordan elimination.

    LAPACK is slow on so many matrices this small.
    """
    inverse = np.moveaxis(blocks, 0, -1).astype(float, order="C")
    for k in range(len(inverse)):
        pivot = 1 / inverse[k, k]
        row = inverse[k] * pivot
        inverse -= inverse[:, k, None] * row
        inverse[k] = inverse[:, k] = row
        inverse[k, k] = -pivot
    return -np.moveaxis(inverse, -1, 0)


def mean_polarisation_is_noise(sky: SkyMap, comm: Comm = ALONE) -> bool:
    """Whether the error of the mean Q and U is over 5 times what white noise alone would give."""
    if "mean_polarisation" not in sky.info:
        return False
    white = np.sqrt(2 / sum(comm.gather(sky.weight[:, -2, -2].sum() + sky.weight[:, -1, -1].sum())))
    return bool((sky.info["mean_polarisation"]["error_uK"] or np.inf) > 5 * white)


def describe_mean_polarisation(sky: SkyMap) -> str:
    mean = sky.info["mean_polarisation"]
    error = (
        f"with an error of {mean['error_uK']:.2g} uK"
        if mean["error_uK"]
        else "but the data do not constrain them"
    )
    return f"the mean Q and U are {mean['Q_uK']:.3g} and {mean['U_uK']:.3g} uK, {error}"


def without_intensity(sky: SkyMap) -> SkyMap:
    """The Q and U of an IQU map, with their weights marginalised over I."""
    own, cross = sky.weight[:, :1, :1], sky.weight[:, 1:, :1]
    weight = sky.weight[:, 1:, 1:] - cross @ cross.mT / np.where(own > 0, own, 1)
    modes = None if sky.unmeasured is None else sky.unmeasured[:, 1:]
    return replace(sky, stokes="QU", values=sky.values[:, 1:], weight=weight, unmeasured=modes)


def combine_maps(maps: Sequence[SkyMap]) -> SkyMap:
    """The combined map `(Σ C⁻¹)⁻¹ Σ C⁻¹ x` of section 4.2, with `C` the white-noise covariance.

    Each map contributes only to the pixels that it solved.
    """
    kinds = {(m.nside, m.stokes) for m in maps}
    if len(kinds) != 1:
        found = ", ".join(f"nside {nside} {stokes}" for nside, stokes in sorted(kinds)) or "no map"
        raise StripelessError(
            f"co-adding needs one nside and one set of Stokes parameters, but got {found}"
        )
    nside, stokes = kinds.pop()
    pixels = np.unique(np.concatenate([m.pixels[m.solved] for m in maps]))
    rows = [np.searchsorted(pixels, m.pixels[m.solved]) for m in maps]
    hits = np.zeros(len(pixels), np.int64)
    weight = np.zeros((len(pixels), len(stokes), len(stokes)))
    weighted = np.zeros((len(pixels), len(stokes), 1))
    for m, row, values in zip(maps, rows, _aligned_values(maps, rows, len(pixels)), strict=True):
        hits[row] += m.hits[m.solved]
        weight[row] += m.weight[m.solved]
        weighted[row] += m.weight[m.solved] @ values[..., None]
    values = np.linalg.solve(weight, weighted)[..., 0]
    marks = joined([m.marks for m in maps])
    return SkyMap(nside, stokes, pixels, values, hits, weight, {"coadded": len(maps)}, marks=marks)


def _aligned_values(maps: Sequence[SkyMap], rows: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Each map's solved values, with the arbitrary zero levels of I matched where the maps overlap.

    Without this, the sum would have a step at the edge of every map.
    """
    values = [m.values[m.solved].astype(float) for m in maps]
    if maps[0].stokes[0] != "I" or all(m.info.get("method") == "bin" for m in maps):
        return values
    weight, intensity = np.zeros((2, len(maps), count))
    for k, m in enumerate(maps):
        weight[k, rows[k]] = m.weight[m.solved, 0, 0]
        intensity[k, rows[k]] = values[k][:, 0]
    share = weight / weight.sum(axis=0)
    normal = np.diag(weight.sum(axis=1)) - weight @ share.T
    excess = np.sum(weight * (intensity - np.sum(share * intensity, axis=0)), axis=1)
    # The damping picks the solution of least weighted norm, which keeps the overall level.
    levels = np.linalg.solve(normal + np.diag(1e-9 * weight.sum(axis=1) + 1e-300), excess)
    for map_values, level in zip(values, levels, strict=True):
        map_values[:, 0] -= level
    return values
