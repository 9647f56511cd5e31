"""The config sections that say how the simulated data are mapped and measured."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stripeless.config.base import InputFile, Nside, Prior, Section


class Conventions(Section):
    """How the ends and the level of a time stream are treated.

    The defaults are the paper's. The other choices suit real data.
    """

    noise: Literal["periodic", "drifting"] = "periodic"
    """`periodic` 1/f noise is one FFT over the scan, with zero mean. `drifting` noise has periods
    of up to 16 scans."""
    prior: Literal["circulant", "cosine"] = "circulant"
    """The `circulant` offset prior ties a scan's end to its start and pins each detector's level.
    The `cosine` one does neither."""
    filter: Literal["periodic", "cosine"] = "periodic"
    """A `periodic` filter is one unpadded FFT, and keeps the mean. A `cosine` one mirrors the
    stream at its ends, and removes the mean."""


class Maps(Section):
    """The maps, and the solver that destripes them."""

    nside: Nside = Field(1024, ge=8, le=8192)
    """HEALPix resolution: a power of two."""
    sky_oversampling: Literal[1, 2, 4, 8, 16] | None = None
    """The simulated sky's nside over the map's. Above 1, the sky changes within a pixel, as a real
    one does. By default 4 with `data` or a schedule, and otherwise 1, as in the paper."""
    prior: Prior = "correlated"
    """The noise prior on the offsets: across detectors, for each alone, or none."""
    tolerance: float = Field(1e-6, ge=1e-7, lt=1)
    """The relative residual at which the solver stops."""
    max_iterations: int = Field(1000, ge=1)
    """A solve that needs more iterations is an error."""
    rms_radius_deg: float | None = Field(5.6, gt=0, le=180)
    """The rms residuals are taken over the observed pixels within this distance of the patch's
    centre. With `null`, over those inside the window."""


class BandEdges(Section):
    """Bands of equal width in multipole."""

    start: int = Field(25, ge=2)
    """The first multipole of the first band."""
    stop: int = 1125
    """The multipole after the last band: at most twice `maps.nside`."""
    width: int = Field(50, ge=1)
    """Multipoles in each band."""

    @model_validator(mode="after")
    def _whole_bands(self) -> Self:
        if self.stop <= self.start or (self.stop - self.start) % self.width:
            raise ValueError(
                f"bands {self.width} wide do not fill the range from {self.start} to {self.stop}"
            )
        return self


class WindowShape(Section):
    """The weight on the map's pixels: a tapered disc, the smoothed hits, or a file."""

    form: Literal["disc", "hits"] | None = None
    """By default `hits` with `data` or a schedule, unless `radius_deg` or `dec_deg` is given, and
    otherwise `disc`."""
    apodise_deg: float | None = Field(None, gt=0, le=90)
    """The width over which a `hits` window falls to zero. By default, it suits the footprint."""
    radius_deg: float | None = Field(None, gt=0, le=90)
    """By default, that of the largest disc at the patch's RA with no unobserved pixel."""
    dec_deg: float | None = Field(None, ge=-90, le=90)
    """Declination of the disc's centre. By default, where that disc can be largest."""
    flat_fraction: float = Field(0.5, ge=0, le=0.95)
    """The part of the radius that has full weight. A raised cosine follows."""
    file: InputFile | None = None
    """A smooth HEALPix mask at `maps.nside`, instead. It is rotated to the maps' frame."""
    column: str | None = None
    """The column to read, if that file has several. By default the first, with a warning."""


class SpectraSettings(Section):
    """The bandpowers."""

    bands: BandEdges = BandEdges()
    """The reported bands."""
    peak_ell: int = 100
    """The band that holds this multipole gives the peak significance."""
    window: WindowShape = WindowShape()
    """The window of the pure-B transform."""
    engine: Literal["fast", "pymaster"] = "fast"
    """`pymaster` gives the same spectra more slowly, and must be installed."""


class Mpi(Section):
    """How the map jobs are launched. No result depends on it."""

    ranks: int | None = Field(None, ge=1)
    """Ranks of each map job. By default one a scan, up to 4 and, locally, up to `--cores`."""
    launcher: str | None = Field(None, min_length=1)
    """`-n RANKS` is added. By default `mpiexec`, or `srun --mpi=pmi2` in a job on Slurm."""
