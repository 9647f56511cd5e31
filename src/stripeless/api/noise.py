"""Each scan's noise model: stated by the scan, read from a table, or fitted to the TOD."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, report
from stripeless.api.source_mask import Mask, source_mask
from stripeless.api.survey import Scans, Survey
from stripeless.api.treatment import Lines, TimeConstants, Treated, remedies_of
from stripeless.data.noise import NoiseModel
from stripeless.data.remedies import USUAL_DRIFT_S, Remedies
from stripeless.data.scan import ScanLayout
from stripeless.io.noise_table import NoiseTable, Table, to_table
from stripeless.io.open import FilePath
from stripeless.io.reader import ScanReader
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.noise_estimation import UNMEASURABLE, check_spectrum, estimate_noise
from stripeless.preprocess.noise_fit import NoiseFit, filled, pool_fits, typical_sigma
from stripeless.preprocess.noise_measurement import FEWEST_SAMPLES

FINEST_NSIDE = 1024
_TOO_SHORT = f"fewer than {FEWEST_SAMPLES} unflagged samples, too few to fit its noise"


def fit_noise(
    scans: Scans,
    nside: int = FINEST_NSIDE,
    *,
    per_scan: bool = False,
    spectrum: str = "auto",
    stokes: str | None = None,
    mask: Mask | None = None,
    mask_column: str | None = None,
    mask_coord: str | None = None,
    hwpss: int = 0,
    hwpss_drift_s: float = USUAL_DRIFT_S,
    lines: Lines = (),
    glitches: bool = False,
    jumps: bool = False,
    time_constant_s: TimeConstants = 0.0,
    mask_sources: bool = False,
    threads: int = 1,
    comm: Any = None,
    **choices: Any,
) -> dict[str, np.ndarray]:
    """Fit each detector's noise PSD, after subtracting the sky from its time-ordered data (TOD).

    The model is ``sigma**2 * (1 + (f_knee / f)**alpha)``, or a PSD in bins of half an octave. Any
    noise model that the scans state is ignored. It is ``stripeless noise`` as a function.

    Parameters
    ----------
    scans : Scan or path, or a list of them
        Each is a ``Scan``, a result of ``open_scan``, a file that ``open_scan`` reads, or a folder
        of such files.
    nside : int, default 1024
        The finest resolution at which the sky is subtracted. It is lowered until the detectors
        visit each pixel often enough to tell sky from noise.
    per_scan : bool, default False
        Return a fit for each scan. Otherwise all scans of one sample rate share a fit.
    spectrum : {"auto", "power-law", "binned"}, default "auto"
        The form of the PSD. ``"auto"`` bins it only where a power law does not fit.
    stokes : {"I", "QU", "IQU"}, optional
        The Stokes parameters of the subtracted sky. By default, all that the detectors respond to.
    mask : array of shape (npix,) or path, optional
        A source mask that is 0 on bright sources: a full-sky RING map of any nside, or a HEALPix
        FITS file. Masked samples are left out of the fit.
    mask_column : str, optional
        The column to read from the mask's file. It is needed if there are several.
    mask_coord : {"C", "G", "E"}, optional
        The frame of a mask that does not state one. By default the scans'.
    hwpss : int, default 0
        First remove this many harmonics of the HWP-synchronous signal. ``True`` means 8.
    hwpss_drift_s : float, default 60.0
        The time in seconds over which the amplitudes of those harmonics may change.
    lines : float, str or sequence, optional
        Narrow lines to remove first. Each is a frequency or a ``(low, high)`` range, in Hz.
    glitches : bool, default False
        First find glitches and flag them.
    jumps : bool, default False
        First find jumps in level, flag them, and subtract each from the later samples.
    time_constant_s : float, dict or path, default 0.0
        The detector time constant to deconvolve first, in seconds: one number, a dict by detector
        name, or a table file with the columns ``detector`` and ``tau_s``.
    mask_sources : bool, default False
        Find bright sources in a first map, and add them to the source mask.
    threads : int, default 1
        The number of threads in this process.
    comm : mpi4py.MPI.Comm, optional
        Share the work among these MPI ranks. Every rank passes all the scans, and gets the table.
    **choices
        Keywords of ``open_scan``, applied to every scan. ``detectors``, ``band``,
        ``merge_bands``, ``time``, ``flags`` and ``coord`` work on any scan, and the others only on
        scans given as paths.

    Returns
    -------
    dict of str to ndarray
        A table that ``make_map`` takes as ``noise``. It has a row for each detector and sample
        rate, or with ``per_scan`` for each detector and scan. The columns are:

        - ``detector``: its name.
        - ``sigma_uK``: the white-noise level of one sample. NaN if there was no noise to fit.
        - ``f_knee_hz``, ``alpha``: the knee frequency and the slope of the 1/f noise.
        - ``sample_rate_hz``: the rate at which ``sigma_uK`` holds.
        - ``scan``: the scan's name. Only with ``per_scan``.
        - ``mode1``, ``mode2``, ...: only if the 1/f noise is correlated. The correlation of two
          detectors is the sum over these columns of the products of their values.
        - ``bins_hz``, ``own_power``, ``horn_power``: only for binned PSDs. Each cell is an array:
          the bins' frequencies, and the power above the white level, in units of that level, that
          the detector has alone and that it shares with its horn.
        - ``shared1``, ``shared1_power``, ...: only for binned PSDs with common modes. They give the
          detector's response to each mode, and that mode's PSD.

    Raises
    ------
    StripelessError
        If the input is bad, or no detector has noise to fit.

    Examples
    --------
    White noise of 10 uK plus this random walk has a knee frequency of 0.16 Hz and a slope of 2:

    >>> import numpy as np
    >>> import stripeless
    >>> rng = np.random.default_rng(0)
    >>> t = np.arange(20_000) / 10  # seconds
    >>> theta, phi, psi = 1.5 + 0.3 * np.sin(t / 4), 1 + 0.3 * np.sin(t / 1.5), t % np.pi
    >>> tod = rng.normal(0, 10, t.size) + np.cumsum(rng.normal(0, 1, t.size))
    >>> scan = stripeless.Scan(tod, theta, phi, psi, sample_rate_hz=10, intensity=0)
    >>> table = stripeless.fit_noise(scan, nside=8)
    >>> table["sigma_uK"].round(), table["f_knee_hz"].round(2), table["alpha"].round(1)
    (array([10.]), array([0.15]), array([2.1]))
    """
    cuts = glitches, jumps, time_constant_s, mask_sources
    remedies, _ = remedies_of(hwpss, hwpss_drift_s, lines, *cuts)
    with Survey(scans, nside, comm, choices, own_noise=False) as survey:
        on_source, _ = source_mask(mask, mask_column, mask_coord, survey)
        settings = MapSettings(**survey.solving_for(stokes), mask=on_source, threads=threads)
        return to_table(noise_fits(survey, settings, remedies, per_scan, spectrum))


def noise_fits(
    survey: Survey, settings: MapSettings, remedies: Remedies, per_scan: bool, spectrum: str
) -> list[NoiseFit]:
    """Fit the noise of all the survey's scans. Every rank must call it, and gets all the fits."""
    check_spectrum(spectrum)
    own = zip(
        survey.own, _fit(Treated(survey, remedies, settings), settings, spectrum), strict=True
    )
    found = {survey.keys[source]: fit for source, fit in own if survey.team.rank == 0}
    survey.marks()  # a repeated scan would have its noise taken for sky
    found = {key: fit for part in survey.comm.gather(found) for key, fit in part.items()}
    fits = [found[survey.keys[source]] for source in survey.sources]
    if not any(fit.measured.any() for fit in fits):
        raise StripelessError(
            f"{fits[0].scan}: no detector has noise to fit: each is {UNMEASURABLE}"
        )
    fits = fits if per_scan else pool_fits(fits)
    why = f"{UNMEASURABLE}, so no fit"
    unfitted = (fit for fit in fits if survey.comm.rank == 0 and not fit.measured.all())
    report(Note(fit.scan or "", _about(fit.detectors, ~fit.measured, why), why) for fit in unfitted)
    return fits


@dataclass(frozen=True)
class ScanNoise:
    """The noise model of all of a scan's detectors, and which of them to leave out of the map."""

    model: NoiseModel
    left_out: np.ndarray

    def applied(self, layout: ScanLayout, rows: np.ndarray) -> ScanLayout:
        """The layout of the detectors `rows` with this model, and the left-out ones flagged."""
        return replace(layout.flagged(self.left_out[rows, None]), noise=self.model.select(rows))


def noise_for_map(
    treated: Treated,
    settings: MapSettings,
    table: Table | FilePath | None,
    refit: bool = False,
    spectrum: str = "auto",
) -> tuple[dict[int, ScanNoise], str]:
    """Choose the noise models of this rank's scans, and say where they came from.

    The models are keyed as in `Survey.keys`. A scan that keeps its stated model has no entry.
    """
    survey = treated.survey
    if table is not None and refit:
        raise StripelessError("give a noise table or ask for a new fit, not both")
    if table is not None:
        read = NoiseTable(table)
        return {key: _from_table(read, scan) for key, scan in treated.sources.items()}, read.name
    lacking = {source for source in survey.sources if refit or _lacks_noise(source, settings)}
    if not lacking:
        return {}, "stated"
    # Subtract every Stokes parameter that the detectors see, even if fewer are mapped.
    fits = _fit(treated, replace(settings, stokes=survey.stokes()), spectrum, refit)
    sigma, models = typical_sigma(fits, survey.comm), {}
    for (key, source), fit in zip(treated.sources.items(), fits, strict=True):
        dead = [cut.detector for cut in survey.dead[source] if cut.cause == "dead"]
        dead = [name for own in survey.team.gather(dead) for name in own]
        if source in lacking:
            models[key] = _from_fit(fit, sigma, {} if refit else source.stated_noise, source, dead)
    some_stated = not refit and any(source.stated_noise for source in survey.sources)
    return models, "stated and fitted" if some_stated else "fitted"


def _lacks_noise(source: ScanReader, settings: MapSettings) -> bool:
    """Whether the scan states less of its noise model than these settings need."""
    no_prior = settings.method == "destripe" and settings.prior == "none" and settings.baseline_s
    if settings.method == "bin" or no_prior:
        return "sigma" not in source.stated_noise
    return source.noise is None


def _fit(
    treated: Treated, settings: MapSettings, spectrum: str, afresh: bool = True
) -> list[NoiseFit]:
    """Fit each of this rank's scans. Unless `afresh`, the caller will keep what they state."""
    survey = treated.survey
    survey.expect_rereading()
    # A stated knee, slope or correlation can be kept only if the rest is a power law too.
    partial = [s for s in survey.sources if s.noise is None and s.stated_noise.keys() - {"sigma"}]
    if partial and not afresh:
        if spectrum == "binned":
            raise StripelessError(
                f"{partial[0].name} states part of a power law, which a binned PSD cannot keep: "
                "add --refit-noise"
            )
        spectrum = "power-law"
    settings = replace(settings, mask=treated.mask)
    scans = treated.loaders, survey.nside
    fits = estimate_noise(*scans, settings, survey.comm, spectrum, survey.allowance)
    return [fit.select(scan.detectors.name) for fit, scan in zip(fits, survey.own, strict=True)]


def _from_table(table: NoiseTable, source: ScanReader) -> ScanNoise:
    label = table.label(source.name, source.origin)  # part of a file uses that file's rows
    stated = source.stated_noise.get("correlation")
    model = table.model(source.names, source.sample_rate_hz, source.name, label, stated)
    left_out = np.isnan(model.sigma)
    _warn(source, left_out, f"no sigma_uK in {table.name}, so left out of the map")
    return ScanNoise(filled(model, 1), left_out)


def _from_fit(
    fit: NoiseFit, sigma: float, stated: dict[str, Any], source: ScanReader, dead: list[str]
) -> ScanNoise:
    """The fitted model, with the `stated` parameters in place of the fitted ones.

    `sigma` is the typical white-noise level, or NaN if no detector could be fitted. A noiseless
    detector gets it. One with too few samples may be far noisier, so it is left out of noisy data.
    """
    unfitted = ~fit.measured & ~np.isin(source.names, dead)
    left_out = unfitted & fit.too_short & np.isfinite(sigma)
    _warn(source, left_out, f"{_TOO_SHORT}, so left out of the map")
    if "sigma" not in stated:
        weight = "a typical weight" if np.isfinite(sigma) else "the weight of a sigma of 1 uK"
        _warn(source, unfitted & ~left_out, f"{UNMEASURABLE}, so given {weight}")
    model = filled(fit.model, np.nan_to_num(sigma, nan=1))
    if model.spectra is not None and "sigma" in stated:
        model = replace(model, spectra=model.spectra.rescaled(stated["sigma"] / model.sigma))
    return ScanNoise(replace(model, **stated), left_out)


def _warn(source: ScanReader, which: np.ndarray, why: str) -> None:
    if which.any():
        source.note(_about(source.names, which, why), why)


def _about(names: tuple[str, ...], which: np.ndarray, why: str) -> str:
    count = np.count_nonzero(which)
    others = f" and {count - 1} more" if count > 1 else ""
    return f"detector {names[np.argmax(which)]!r}{others}: {why}"
