"""Checks of the user's files and environment against the config, made before any job starts.

Each check imports its modules only if it has work to do, so that a plain config starts at once.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import installed_version
from stripeless._runtime.progress import log
from stripeless._runtime.text import shorten
from stripeless.config.data import Data
from stripeless.config.model import Config
from stripeless.config.selection import methods_of, noise_of, oversampling_of
from stripeless.config.sweep import sweep_points
from stripeless.data.remedies import FEWEST_TURNS
from stripeless.spectra.bands import Bands
from stripeless.spectra.master import require_beam
from stripeless.workflow.resources import observed_scans, planned_experiment

_BAND_TOLERANCE = 0.15  # a band's name is only near its centre: f030 is at 27 GHz


def check_inputs(config: Config) -> None:
    """Raise if a user's file is unreadable, or does not fit the rest of the config."""
    _check_one(config)
    for point in sweep_points(config):
        with _key(f"sweep: with {point.key} = {shorten(point.text)}"):
            _check_one(point.config)


def _check_one(config: Config) -> None:
    with _key("spectra.bands"):
        bands = Bands.regular(**config.spectra.bands.model_dump())
        require_beam(config.instrument.beam_fwhm_arcmin, bands)
    with _key("spectra.engine"):
        if config.spectra.engine == "pymaster" and installed_version("pymaster") is None:
            raise StripelessError("pymaster is not installed: install it, or use the fast engine")
    if config.data:
        _check_data(config.data, config.instrument.frequency_ghz)
    else:
        _check_detectors(config)
    if config.scan.schedule_file:
        _check_schedule(config)
    with _key("cosmology.cl_file"):
        _check_spectra(config)
    if not config.data and oversampling_of(config) > 1:
        from stripeless.analysis.resolution import check_pixels

        with _key("maps.nside"):
            check_pixels(config, planned_experiment(config))
    with _key("spectra.window.file"):
        if config.spectra.window.file:
            from stripeless.analysis.window import read_window

            read_window(config.spectra.window, config.maps.nside)


def check_map_file(config: Config, case: str, method: str, realisation: str) -> None:
    known = [f"{name}/{m}" for name, one in config.cases.items() for m in methods_of(one, config)]
    if f"{case}/{method}" not in known:
        raise StripelessError(f"the config has no {case}/{method}: it has {', '.join(known)}")
    if int(realisation) >= config.realisations:
        raise StripelessError(
            f"there is no realisation {realisation}: they are numbered from 0 to "
            f"{config.realisations - 1}, unless you raise the config key `realisations`"
        )


def warn(config: Config, launcher: list[str], idle_keys: list[str]) -> None:
    """Give the notices that the config alone calls for."""
    if not launcher:
        log.warning("No MPI was found, so each map job runs as one process.")
    cases, asked = config.noise_cases.items(), config.conventions
    if others := [name for name, case in cases if config.conventions_for(case) != asked]:
        log.info(f"The conventions for real data apply to {', '.join(others)}.")
    for key in idle_keys:
        log.warning(
            f"The sweep of {key} has no effect, since the config does not use that key or "
            "overrides it with another. Remove it from `sweep`."
        )


def check_options(workflow: Any) -> None:
    """Refuse the options of Snakemake that would give a job another environment or other paths."""
    if "CONDA" in [method.name for method in workflow.deployment_settings.deployment_method]:
        raise StripelessError(
            "--sdm conda (or --use-conda) is not supported: jobs run in the environment that "
            "started Snakemake. Leave the option out. For conda, create and activate the "
            "environment in workflow/envs/stripeless.yaml, and install stripeless into it"
        )
    if workflow.storage_settings.default_storage_provider:
        raise StripelessError(
            "--default-storage-provider is not supported: the results must be on a file system "
            "that all jobs share. Leave the option out, and copy the results afterwards"
        )


def _check_data(data: Data, frequency_ghz: float | None) -> None:
    from stripeless.analysis.observations import require_unfiltered
    from stripeless.io.selection import frequency_of
    from stripeless.preprocess.splits import Half

    with _key("data.splits"):
        for split in data.splits:
            Half.parse(f"{split}:1")
    with _key("data.files"):
        require_unfiltered(data, scans := observed_scans(data))
    with _key("instrument.frequency_ghz"):
        stated = frequency_of(scans)
        if stated and frequency_ghz and abs(frequency_ghz / stated - 1) > _BAND_TOLERANCE:
            raise StripelessError(
                f"it is {frequency_ghz:g}, but the data state {stated:g} GHz: remove the key, or "
                "choose another data.band"
            )


def _check_schedule(config: Config) -> None:
    """Apply to a schedule's scans the checks that the config model makes of ordinary scans."""
    with _key("scan.schedule_file"):
        scans = planned_experiment(config).scans
    # A detector averages over each sample, which the simulation does not.
    stop, speed = config.spectra.bands.stop, config.scan.sweep_speed_deg_s
    with _key("scan.sample_rate_hz"):
        if config.scan.sample_rate_hz < (least := stop * speed / 180):
            raise StripelessError(
                f"at {speed:g} degrees a second, the samples are too far apart for bands up to "
                f"l = {stop}: raise it to {math.ceil(2 * least)}, or lower spectra.bands.stop"
            )
    nulls = config.systematics.nulls
    with _key("systematics.nulls.splits"):
        if nulls and "scan" in nulls.splits and len(scans) < 2:
            raise StripelessError("a split by scan needs two scans, but the schedule has only one")
    shortest = min(scans, key=lambda scan: scan.samples)
    turns = config.instrument.hwp_hz * shortest.samples / shortest.sample_rate_hz
    for name, case in config.noise_cases.items():
        with _key(f"noise_cases.{name}"):
            if (case.hwpss or case.remedies.hwpss) and turns < FEWEST_TURNS:
                raise StripelessError(
                    f"hwpss needs the HWP to make at least {FEWEST_TURNS} turns in each scan, but "
                    f"it makes {turns:.3g} in {shortest.name}: raise instrument.hwp_hz, or remove "
                    "that scan from the schedule"
                )


def _check_detectors(config: Config) -> None:
    experiment = planned_experiment(config)
    with _key(f"instrument{'.focal_plane_file' * bool(config.instrument.focal_plane_file)}"):
        _ = experiment.plane
    for name, case in config.noise_cases.items():
        listed = list in map(type, noise_of(case).values())
        if listed or case.correlation_file or case.spectrum_file or case.rho < 0:
            with _key(f"noise_cases.{name}"):
                experiment.noise_model(case)


def _check_spectra(config: Config) -> None:
    path, bands = config.cosmology.cl_file, config.spectra.bands
    if path is None:
        return
    from stripeless.analysis.sky import spectra_in_file

    cl = spectra_in_file(config.cosmology)
    if cl.shape[1] < bands.stop:
        raise StripelessError(
            f"{path} ends at l = {cl.shape[1] - 1}, but the bands reach l = {bands.stop - 1}"
        )
    for name, power in (("EE", cl[1]), ("BB", cl[2])):
        if not power[bands.start : bands.stop].any():
            raise StripelessError(f"{path} has no {name} power in the bands")


@contextmanager
def _key(path: str) -> Iterator[None]:
    """Prefix any `StripelessError` with the config key that caused it."""
    try:
        yield
    except StripelessError as error:
        raise StripelessError(f"config key {path}: {error}") from None
