"""The config sections that say how maps are made and spectra are estimated."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stripeless.config.base import InputFile, Nside, Prior, Section


class Conventions(Section):
    """How the ends and the mean level of a time stream are treated.

    The defaults are the paper's, and the other choices suit real data. `Config.conventions_for`
    says which apply to a case.
    """

    noise: Literal["periodic", "drifting"] = "periodic"
    """How 1/f noise is simulated. `periodic` uses one FFT over the scan, so the noise wraps round
    and has zero mean. `drifting` includes periods of up to 16 scan lengths, and implies the
    `cosine` prior and filter."""
    prior: Literal["circulant", "cosine"] = "circulant"
    """The form of the noise prior. `circulant` treats a scan as periodic, and holds each detector's
    mean level near zero. `cosine` leaves the ends and the level free."""
    filter: Literal["periodic", "cosine"] = "periodic"
    """How the Fourier filters treat a scan's ends. `periodic` uses one unpadded FFT, and keeps the
    mean. `cosine` mirrors the time stream at its ends, and removes the mean."""
    mismatched: bool = False
    """Whether `drifting` noise keeps the paper's prior and filter. That ruins the maps, and is only
    for a study of the conventions."""


REAL_DATA = Conventions(noise="drifting", prior="cosine", filter="cosine")


class Maps(Section):
    """The maps, and the solver that destripes them."""

    nside: Nside = Field(1024, ge=8, le=8192)
    """The HEALPix resolution of the maps: a power of two."""
    sky_oversampling: Literal[1, 2, 4, 8, 16] | None = None
    """The simulated sky's nside divided by the maps'. Above 1, the sky varies within a pixel, as a
    real one does. By default 4 with `data` or a schedule, and otherwise 1, as in the paper."""
    prior: Prior = "correlated"
    """The noise prior on the offsets. `correlated` includes the correlation between detectors,
    `independent` treats each detector alone, and `none` uses no prior."""
    tolerance: float = Field(1e-6, ge=1e-7, lt=1)
    """The relative residual at which the conjugate-gradient (PCG) solver stops."""
    max_iterations: int = Field(1000, ge=1)
    """A job fails if the solver needs more iterations than this."""
    rms_radius_deg: float | None = Field(5.6, gt=0, le=180)
    """The maps' rms residuals are measured on the observed pixels within this many degrees of the
    patch's centre. With `null`, `data` or a schedule, they are measured inside the window."""


class BandEdges(Section):
    """Bands of equal width in multipole."""

    start: int = Field(25, ge=2)
    """The first multipole of the first band."""
    stop: int = 1125
    """The first multipole after the last band. It can be at most twice `maps.nside`, and `stop -
    start` must be a multiple of `width`."""
    width: int = Field(50, ge=1)
    """The number of multipoles in each band."""

    @model_validator(mode="after")
    def _whole_bands(self) -> Self:
        if self.stop <= self.start or (self.stop - self.start) % self.width:
            raise ValueError(
                f"bands {self.width} wide do not fill the range from {self.start} to {self.stop}: "
                "make stop - start a positive multiple of width"
            )
        return self


class WindowShape(Section):
    """The window (apodised mask) of the spectra: a tapered disc, the smoothed hits, or a file."""

    form: Literal["disc", "hits"] | None = None
    """A tapered `disc`, or a smoothed map of the `hits`. The default is `hits` with `data` or a
    schedule, unless `radius_deg` or `dec_deg` is given, and otherwise `disc`."""
    apodise_deg: float | None = Field(None, gt=0, le=90)
    """For `hits`: the width over which the window falls to zero, in degrees. By default it is
    chosen from the footprint."""
    radius_deg: float | None = Field(None, gt=0, le=90)
    """For `disc`: its radius in degrees. By default, the largest that holds no unobserved pixel,
    for a centre at the patch's right ascension."""
    dec_deg: float | None = Field(None, ge=-90, le=90)
    """For `disc`: the declination of its centre, in degrees. By default, where the disc can be
    largest."""
    flat_fraction: float = Field(0.5, ge=0, le=0.95)
    """For `disc`: the fraction of the radius that has full weight. Beyond it, the weight falls as a
    raised cosine."""
    file: InputFile | None = None
    """A smooth HEALPix mask at `maps.nside`, to use instead of either form. It is rotated to the
    maps' frame."""
    column: str | None = None
    """The column to read, which is needed if `file` has several."""


class SpectraSettings(Section):
    """How the bandpowers are estimated."""

    bands: BandEdges = BandEdges()
    """The multipole bands in which spectra are reported."""
    peak_ell: int = 100
    """The multipole of the primordial B-mode peak. The peak significance is that of the band that
    contains it."""
    window: WindowShape = WindowShape()
    """The window (apodised mask) that weights the maps in the pure-B estimator."""
    engine: Literal["fast", "pymaster"] = "fast"
    """The code that computes the pure-B spectra. `fast` is built in. `pymaster` (NaMaster) gives
    the same spectra more slowly, and must be installed."""


class Mpi(Section):
    """How the map jobs are launched. No result depends on it."""

    ranks: int | None = Field(None, ge=1)
    """The number of MPI ranks in each map-making job. By default one for each scan, up to 4, and in
    a local run up to `--cores`."""
    launcher: str | None = Field(None, min_length=1)
    """The command that starts the ranks, to which `-n RANKS` is added. By default `mpiexec`, or
    `srun --mpi=pmi2` in a Slurm job."""
