"""`make_map` and `pixel_covariance`: from scans to a map, or to its noise covariance."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE
from stripeless.api.auto import treat_until_clean
from stripeless.api.checked_map import MapAttempts, ScanLoading
from stripeless.api.map_record import describe, say_what_was_found
from stripeless.api.noise import noise_for_map
from stripeless.api.source_mask import Mask, source_mask
from stripeless.api.survey import Scans, Survey
from stripeless.api.treatment import Lines, TimeConstants, Treated, remedies_of
from stripeless.api.uniform_polarisation import levelled
from stripeless.data.offsets import Offsets
from stripeless.data.remedies import DEFAULT_SHAPE, USUAL_DRIFT_S, FilterShape, Remedies
from stripeless.data.scan import ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.data.sweeps import Sweeps
from stripeless.io.noise_table import Table
from stripeless.io.open import FilePath
from stripeless.io.selection import require_matches
from stripeless.mapmaking.covariance import PixelCovariance, check_samples, dense_covariance
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.filters import FILTERS, check_shape
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings, check_method
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.findings import Treatment
from stripeless.preprocess.noise_estimation import check_spectrum
from stripeless.preprocess.noise_fit import rows_of
from stripeless.preprocess.splits import Half


def make_map(
    scans: Scans,
    nside: int = 512,
    *,
    stokes: str | None = None,
    method: str = "destripe",
    baseline_s: float | None = None,
    prior: str | None = None,
    templates: Sequence[str] = (),
    drop_unmeasured: bool | None = None,
    half: str | None = None,
    mask: Mask | None = None,
    mask_column: str | None = None,
    mask_coord: str | None = None,
    noise: Table | FilePath | None = None,
    refit_noise: bool = False,
    spectrum: str = "auto",
    auto: bool = False,
    strict: bool = False,
    check: bool = True,
    hwpss: int = 0,
    hwpss_drift_s: float = USUAL_DRIFT_S,
    lines: Lines = (),
    glitches: bool = False,
    jumps: bool = False,
    time_constant_s: TimeConstants = 0.0,
    mask_sources: bool = False,
    polynomial_order: int = DEFAULT_SHAPE.polynomial_order,
    azimuth_bin_deg: float = DEFAULT_SHAPE.azimuth_bin_deg,
    notch_width_hz: float = DEFAULT_SHAPE.notch_width_hz,
    tolerance: float = 1e-6,
    max_iterations: int = MapSettings.max_iterations,
    keep_offsets: bool = False,
    keep_spectra: bool = False,
    threads: int = 1,
    comm: Any = None,
    gather: bool = True,
    **choices: Any,
) -> SkyMap:
    """Make a HEALPix map from the time-ordered data (TOD) of one or more scans.

    By default this fits any part of the noise model that the scans do not state, destripes with a
    noise prior (eqs. 19 and 22 of Sutton et al. 2010), and checks the data against the noise model.
    Each thread holds the samples of one scan at a time. It is ``stripeless map`` as a function.

    Parameters
    ----------
    scans : Scan or path, or a list of them
        Each is a ``Scan``, a result of ``open_scan``, a file that ``open_scan`` reads, or a folder
        of such files.
    nside : int, default 512
        HEALPix resolution: a power of 2, up to 8192.
    stokes : {"I", "QU", "IQU"}, optional
        The Stokes parameters to map. By default, all that the detectors respond to. If any detector
        responds to I, ``"QU"`` solves for I too and returns only Q and U.
    method : str, default "destripe"
        ``"destripe"``, ``"gls"`` (maximum likelihood), ``"bin"`` (the naive map), or a filter that
        is applied before binning: ``"prewhiten"``, ``"overwhiten"``, ``"notch"``, ``"polynomial"``,
        ``"azimuth"`` or ``"polynomial_azimuth"``.
    baseline_s : float, optional
        Baseline length in seconds, rounded to whole samples. By default ``0.1 / f_knee``, for the
        highest knee frequency in each scan.
    prior : {"correlated", "independent", "none"}, optional
        The noise prior on the offsets. The default, ``"correlated"``, includes the correlation
        between detectors if the noise model has one. ``"independent"`` ignores that correlation.
    templates : sequence of str, optional
        Templates to solve for together with the offsets. Ground pick-up: ``"ground"`` (a spline in
        azimuth for each detector), ``"horn-ground"`` (one for each horn) or ``"azimuth"`` (steps).
        Common mode: ``"common-mode"`` (of the focal plane) or ``"horn-mode"`` (of each horn).
        Shapes within a baseline: ``"legendre"`` or ``"fourier"``. A suffix such as ``":3"`` sets
        the number of pieces in azimuth, the samples in a common-mode step, or the order.
    drop_unmeasured : bool, optional
        Whether to remove from the map the sky modes that are degenerate with the templates. By
        default they are removed with ``"ground"`` and ``"azimuth"``, and with ``"horn-ground"`` if
        they hold Q or U. They are returned in ``SkyMap.unmeasured`` either way.
    half : str, optional
        Map half of the data, for a null test. Give ``"scan"`` (alternate scans), ``"detector"``
        (alternate horns) or ``"direction"`` (of the sweep), followed by ``":1"`` or ``":2"``. Or
        give a selection, such as ``"detectors=*A:1"``, ``"band=90:1"``, ``"time=..+600:1"`` or
        ``"flags=16:1"``, for which half 2 is all the rest.
    mask : array of shape (npix,) or path, optional
        A source mask that is 0 on bright sources: a full-sky RING map of any nside, or a HEALPix
        FITS file. Masked samples are mapped, but are not used to fit the offsets or the noise.
    mask_column : str, optional
        The column to read from the mask's file. It is needed if there are several.
    mask_coord : {"C", "G", "E"}, optional
        The frame of a mask that does not state one. By default the map's.
    noise : dict or path, optional
        A table from ``fit_noise``, or its CSV file, to use instead of the scans' own noise models.
    refit_noise : bool, default False
        Fit the noise even where the scans state a model.
    spectrum : {"auto", "power-law", "binned"}, default "auto"
        The form of a fitted noise PSD. ``"auto"`` bins it only where a power law does not fit.
    auto : bool, default False
        Apply the remedies that the data check calls for, and map again, up to ten maps in all.
        ``info["auto"]`` records what was applied.
    strict : bool, default False
        Raise an error if the data check has findings. Otherwise they are logged as warnings.
    check : bool, default True
        Run the data check, which compares the TOD with the noise model and lists its findings in
        ``info["findings"]``.
    hwpss : int, default 0
        Remove this many harmonics of the HWP-synchronous signal (HWPSS). ``True`` means 8.
    hwpss_drift_s : float, default 60.0
        The time in seconds over which the amplitudes of those harmonics may change.
    lines : float, str or sequence, optional
        Narrow lines to remove from the TOD. Each is a frequency in Hz, a ``(low, high)`` range in
        Hz for a line that drifts, or ``"auto"`` for all that the data check finds.
    glitches : bool, default False
        Find glitches and flag them.
    jumps : bool, default False
        Find jumps in level, flag them, and subtract each from the later samples.
    time_constant_s : float, dict or path, default 0.0
        The detector time constant to deconvolve, in seconds: one number, a dict by detector name,
        or a table file with the columns ``detector`` and ``tau_s``.
    mask_sources : bool, default False
        Find bright sources in a first map, and add them to the source mask.
    polynomial_order : int, default 3
        The order of the polynomial that the polynomial filters subtract from each sweep.
    azimuth_bin_deg : float, default 0.5
        The bin width of the azimuth filters, in degrees.
    notch_width_hz : float, default 0.02
        The full width of each band that the notch filter cuts, in Hz.
    tolerance : float, default 1e-6
        The relative residual at which the conjugate-gradient (PCG) solver stops.
    max_iterations : int, default 1000
        Raise an error if the solver needs more iterations than this.
    keep_offsets : bool, default False
        Return the solved offsets in ``SkyMap.offsets``. With MPI, each scan's are on one rank.
    keep_spectra : bool, default False
        Measure every detector's noise PSD, which ``write_quality_report`` needs.
    threads : int, default 1
        The number of threads in this process.
    comm : mpi4py.MPI.Comm, optional
        Share the work among these MPI ranks. Every rank must pass all of the scans.
    gather : bool, default True
        Whether every MPI rank gets the whole map. If that is too large, ``False`` gives each rank a
        share of the pixels, which ``write_map`` accepts with the same ``comm``.
    **choices
        Keywords of ``open_scan``, applied to every scan. ``detectors``, ``band``,
        ``merge_bands``, ``time``, ``flags`` and ``coord`` work on any scan, and the others only on
        scans given as paths.

    Returns
    -------
    SkyMap
        The map on its hit pixels, in uK_CMB and the COSMO convention. The data do not measure the
        zero level of a destriped I map, so its hit-weighted mean is set to 0.

    Raises
    ------
    StripelessError
        If the input is bad, the solver does not converge, or ``strict`` is set and the data check
        has a finding.

    See Also
    --------
    fit_noise : Fit the noise once, for several maps of the same scans.
    write_map : Save the result.

    Examples
    --------
    One detector sweeps a random Q and U sky. It has 1 uK of white noise, and a much larger drift:

    >>> import healpy as hp
    >>> import numpy as np
    >>> import stripeless
    >>> rng = np.random.default_rng(0)
    >>> t = np.arange(20_000) / 10  # seconds
    >>> theta, phi, psi = 1.5 + 0.3 * np.sin(t / 4), 1 + 0.3 * np.sin(t / 1.5), t % np.pi
    >>> true_qu = rng.normal(0, 5, (2, hp.nside2npix(8)))  # uK, NESTED
    >>> q, u = true_qu[:, hp.ang2pix(8, theta, phi, nest=True)]
    >>> noise = rng.normal(0, 1, t.size) + np.cumsum(rng.normal(0, 0.1, t.size))
    >>> tod = q * np.cos(2 * psi) + u * np.sin(2 * psi) + noise
    >>> scan = stripeless.Scan(tod, theta, phi, psi, sample_rate_hz=10, intensity=0)

    The scan states no noise model, so one is fitted. Destriping removes the drift:

    >>> for method in "bin", "destripe":
    ...     sky = stripeless.make_map(scan, nside=8, method=method)
    ...     residual = sky.values - true_qu.T[sky.pixels]
    ...     print(f"{method}: the rms error in {sky.stokes} is {residual.std():.1f} uK")
    bin: the rms error in QU is 3.0 uK
    destripe: the rms error in QU is 0.1 uK
    """
    start = time.perf_counter()
    check_method(method)
    if keep_offsets and method not in SOLVED_METHODS:
        raise StripelessError(f"the method {method} solves for no offsets: use destripe or gls")
    check_spectrum(spectrum)
    remedies, find_lines = remedies_of(
        hwpss, hwpss_drift_s, lines, glitches, jumps, time_constant_s, mask_sources
    )
    if remedies.hwpss_drift_s != USUAL_DRIFT_S and not (remedies.hwpss or auto):
        raise StripelessError("--hwpss-drift needs --hwpss, the number of harmonics to remove")
    if not check and (auto or strict or find_lines or keep_spectra):
        raise StripelessError(
            "--auto, --strict, --lines auto and --report all need the data check: "
            "leave out --no-check"
        )
    settings = MapSettings(
        method=method,
        baseline_s=baseline_s,
        prior=prior or "correlated",
        filter_shape=FilterShape(polynomial_order, azimuth_bin_deg, notch_width_hz),
        templates=(templates,) if isinstance(templates, str) else tuple(templates),
        tolerance=tolerance,
        max_iterations=max_iterations,
        threads=threads,
        keep_offsets=keep_offsets,
        report_levels=check,
    )
    check_shape(settings.filter_shape, [method])
    asked = Treatment(remedies, settings.templates, refit_noise, spectrum, max_iterations)
    split = None if half is None else Half.parse(half)
    own_noise = noise is None and not refit_noise
    with Survey(scans, nside, comm, choices, own_noise, _sweeps_trial(settings, split)) as survey:
        if split and split.selection:
            require_matches(survey.sources, split.selection)
        survey.bands(split)  # several are refused, before any work
        on_source, mask_read = source_mask(mask, mask_column, mask_coord, survey)
        settings = replace(settings, **survey.solving_for(stokes), mask=on_source)
        attempts = MapAttempts(survey, settings, drop_unmeasured, noise, split, check, keep_spectra)
        attempts.seconds["read"] += time.perf_counter() - start

        result = treat_until_clean(attempts, asked, auto, find_lines)

        about = {"mask": mask_read.pop("name", None)} | ({"half": half} if half else {})
        info = result.made.sky.info | describe(result, about)
        info |= {"mask_read": mask_read} if mask_read else {}
        seconds = attempts.seconds | {"total": time.perf_counter() - start}
        info["seconds"] = {key: max(survey.comm.gather(value)) for key, value in seconds.items()}
        offsets = _whole_scans(result.made.sky.offsets, survey)
        sky = levelled(replace(result.made.sky, info=info, offsets=offsets), result.made)
        say_what_was_found(sky, result.made, strict)
        return sky.gathered(survey.comm) if gather else sky


def _sweeps_trial(settings: MapSettings, half: Half | None) -> Callable[[ScanLayout], None] | None:
    """A function that raises `NoSweepsError` if a scan lacks the sweeps or azimuth for this map.

    It is None if the settings need neither.
    """
    filtered, ground = settings.method in FILTERS, against_ground(settings.templates)
    by_direction = half is not None and half.split == "direction"

    def trial(layout: ScanLayout) -> None:
        if filtered:
            FilterBank(layout, [settings.method])
        if ground:
            Sweeps(layout).bins_across(1)
        if by_direction:
            Sweeps(layout).direction()

    return trial if filtered or ground or by_direction else None


def _whole_scans(parts: list[Offsets], survey: Survey) -> list[Offsets]:
    """Join the offsets of a scan that several ranks share, and return them on the first rank."""
    if survey.team.size == 1 or not parts:
        return parts
    (source,), shares = survey.own, survey.team.gather(parts[0])
    if survey.team.rank > 0:
        return []
    rows = rows_of(source.detectors.name, [name for share in shares for name in share.detectors])
    values = np.concatenate([share.values for share in shares])[rows]
    templates = tuple(
        replace(same[0], values=np.concatenate([template.values for template in same])[rows])
        for same in zip(*(share.templates for share in shares), strict=True)
    )
    return [replace(parts[0], detectors=source.detectors.name, values=values, templates=templates)]


def pixel_covariance(
    scans: Scans,
    nside: int,
    *,
    stokes: str | None = None,
    method: str = "destripe",
    baseline_s: float | None = None,
    prior: str | None = None,
    noise: Table | FilePath | None = None,
    unmodelled: str = "exact",
    drift_scans: float | None = None,
    **choices: Any,
) -> PixelCovariance:
    """Compute the dense pixel-pixel noise covariance of a low-resolution map.

    It describes the map that ``make_map`` makes from the same arguments, 1/f noise included
    (section 2.4 of Sutton et al. 2010). The limits are 6,000 unknowns (mainly hit pixels times
    Stokes parameters) and 30 million detector samples.

    Parameters
    ----------
    scans : Scan or path, or a list of them
        Each is a ``Scan``, a result of ``open_scan``, a file that ``open_scan`` reads, or a folder
        of such files.
    nside : int
        HEALPix resolution: a power of 2.
    stokes : {"I", "QU", "IQU"}, optional
        The Stokes parameters of the map. By default, all that the detectors respond to.
    method : str, default "destripe"
        ``"destripe"``, ``"gls"``, ``"bin"``, ``"prewhiten"``, ``"overwhiten"`` or ``"notch"``.
    baseline_s : float, optional
        Baseline length in seconds. By default ``0.1 / f_knee``, as in ``make_map``.
    prior : {"correlated", "independent", "none"}, optional
        The noise prior on the offsets. By default ``"correlated"``, as in ``make_map``.
    noise : dict or path, optional
        A table from ``fit_noise``, or its CSV file. By default the scans' own noise models are
        used, and any part that they do not state is fitted.
    unmodelled : {"exact", "paper", "none"}, default "exact"
        How to treat the 1/f noise within a baseline, which the offsets do not model. ``"none"``
        ignores it (eq. 28), ``"paper"`` adds the correction of eqs. 29 and 30, and ``"exact"``
        propagates all of the noise through the destriper.
    drift_scans : float, optional
        The longest period in the 1/f noise, in units of the scan's length: 16 in our simulations.
        Without it, the detectors' mean levels are ``unmeasured`` modes of a ``"bin"`` map, and a
        slope above 3 is refused.
    **choices
        Keywords of ``open_scan``, applied to every scan. ``detectors``, ``band``,
        ``merge_bands``, ``time``, ``flags`` and ``coord`` work on any scan, and the others only on
        scans given as paths.

    Returns
    -------
    PixelCovariance
        An object with these members, where ``n = len(pixels) * len(stokes)``:

        - ``nside``, ``stokes``: as in the map.
        - ``pixels``: the solved pixels, NESTED and sorted.
        - ``matrix``: the covariance in uK², of shape (n, n). Index ``p * len(stokes) + s`` is
          Stokes parameter ``s`` of ``pixels[p]``.
        - ``unmeasured``: orthonormal modes of infinite variance, such as the I monopole of a
          destriped map, of shape (n, modes). ``matrix`` does not describe them.
        - ``whitener``: the matrix that turns the map's noise into independent numbers of unit
          variance, of shape (degrees_of_freedom, n).
        - ``degrees_of_freedom``: the number of modes that the map measures.
        - ``chi_squared(residuals)``: the chi-squared of each map in an array of shape
          (..., len(pixels), len(stokes)), in uK.

    Raises
    ------
    StripelessError
        If the input is bad, or the problem is too large.

    Examples
    --------
    A map of pure noise has a chi-squared near the number of degrees of freedom:

    >>> import numpy as np
    >>> import stripeless
    >>> t = np.arange(2000) / 10  # seconds
    >>> theta, phi, psi = 1.5 + 0.3 * np.sin(t / 4), 1 + 0.3 * np.sin(t / 1.5), t % np.pi
    >>> model = dict(sigma=1, f_knee_hz=0.1, alpha=1)
    >>> scan = stripeless.Scan(np.zeros(t.size), theta, phi, psi, 10, intensity=0, **model)
    >>> noise = stripeless.simulate_like(scan, sky=np.zeros((2, 12)), noise=True, seed=1)
    >>> sky = stripeless.make_map(noise, nside=8)
    >>> covariance = stripeless.pixel_covariance(noise, nside=8)
    >>> covariance.matrix.shape, covariance.degrees_of_freedom
    ((66, 66), 66)
    >>> round(float(covariance.chi_squared(sky.values[sky.solved])))
    72
    """
    settings = MapSettings(method, baseline_s=baseline_s, prior=prior or "correlated")
    with Survey(
        scans, nside, ALONE, choices, noise is None, _sweeps_trial(settings, None)
    ) as survey:
        survey.bands()
        check_samples(sum(len(source.detectors) * source.samples for source in survey.sources))
        settings = replace(settings, **survey.solving_for(stokes))
        # Plain binning needs no 1/f model for its map, but does for its covariance.
        treated = Treated(survey, Remedies(), settings)
        models, _ = noise_for_map(treated, MapSettings(stokes=settings.stokes), noise)
        loading = ScanLoading(treated, models, None)
        layouts = [loading.load(key)[0] for key in loading.keys]
    return dense_covariance(layouts, settings, unmodelled, drift_scans)
