"""The filters, against SciPy's cosine transform and dense least squares."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, signal

from stripeless._kernels.fft import smooth_length
from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless.config.experiment import NoiseCase, ScanStrategy
from stripeless.data.sweeps import Sweeps
from stripeless.mapmaking import filters
from stripeless.mapmaking.filter_bank import FilterBank, fill_gaps
from stripeless.mapmaking.filters import FILTERS, Tuning, gain
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import NoiseTOD, noise_model
from stripeless.simulate.pointing import scan_layout
from stripeless.simulate.scan import plan_scans

RATE, SWEEP_HZ, KNEES, SLOPES = 10.0, 0.0422, [0.2, 0.05], [1.0, 2.0]
BOTH = np.arange(2)


def make_layout(samples, follow_patch=True):
    strategy = ScanStrategy(
        duration_s=samples / RATE,
        sample_rate_hz=RATE,
        follow_patch=follow_patch,
        frequency_hz=SWEEP_HZ,
    )
    noise = noise_model(NoiseCase(neq_uK_sqrt_s=1, f_knee_hz=KNEES, alpha=SLOPES), 2, RATE)
    return scan_layout(plan_scans(strategy)[1], FocalPlane.hexagon(1, 1), 1024, noise)


def filtered(layout, name, streams, **options):
    return next(FilterBank(layout, [name], **options).apply(BOTH, streams)).copy()


def random_streams(layout):
    return np.random.default_rng(0).normal(size=(2, layout.samples))


def test_gains_at_the_knee_and_in_the_notch():
    f = np.array([0.031, 0.033, 0.052, 0.053, 0.0844, 0.1266, 0.2])
    assert gain("prewhiten", f, Tuning(0.2, 2, lambda: SWEEP_HZ))[-1] == pytest.approx(0.5**0.5)
    assert gain("overwhiten", f, Tuning(0.4, 2, lambda: SWEEP_HZ))[-1] == pytest.approx(0.2)
    assert gain("notch", f, Tuning(0.2, 1, lambda: SWEEP_HZ)).tolist() == [1, 0, 0, 1, 0, 1, 1]
    assert np.all(gain("prewhiten", f, Tuning(0, 1, lambda: SWEEP_HZ)) == 1)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(2, 3000))
def test_spectral_filters_equal_a_cosine_transform_of_the_mirrored_stream(samples):
    layout, length = make_layout(samples), smooth_length(samples)
    streams, names = random_streams(layout), list(filters.SPECTRAL)
    modes = fft.dct(np.pad(streams, ((0, 0), (0, length - samples)), "symmetric"))
    f = np.arange(1, length) * RATE / (2 * length)
    bank = FilterBank(layout, names, SWEEP_HZ)
    for name, found in zip(names, bank.apply(BOTH, streams), strict=True):
        h = [
            [0, *gain(name, f, Tuning(*model, lambda: SWEEP_HZ))]
            for model in zip(KNEES, SLOPES, strict=True)
        ]
        np.testing.assert_allclose(found, fft.idct(h * modes)[:, :samples], atol=1e-5)


def test_prewhitened_noise_is_white():
    layout = make_layout(400_000)
    clean = filtered(layout, "prewhiten", NoiseTOD(layout, Draw(1, "test", 0))[:])
    f, power = signal.welch(clean, RATE, nperseg=4096)
    for low, high in [(0.005, 0.05), (0.05, 0.5), (0.5, 5)]:
        np.testing.assert_allclose(power[:, (f > low) & (f < high)].mean(axis=1), 2, rtol=0.08)


@pytest.mark.parametrize("name", ["prewhiten", "overwhiten"])
def test_a_strong_drift_does_not_ring_at_the_ends(name):
    """Wrapping the end onto the start would leave half of the drift's height there."""
    layout = make_layout(59_701)
    clean = filtered(layout, name, np.tile(np.linspace(0, 1000, layout.samples), (2, 1)))
    assert np.abs(np.diff(clean)).max() < 0.1
    assert np.abs(clean).max() < 20


def test_the_notch_finds_and_removes_a_scan_synchronous_signal():
    layout = make_layout(60_000)
    phase = 2 * np.pi * SWEEP_HZ * np.arange(layout.samples) / RATE
    kept = np.cos(3 * phase)
    clean = filtered(layout, "notch", np.array([kept + np.sin(phase), kept + np.cos(2 * phase)]))
    assert np.std(clean - kept) < 0.03


@pytest.mark.parametrize("name", FILTERS)
def test_flagged_values_raw_levels_and_types_change_nothing(name):
    flags = np.random.default_rng(1).random((2, 2000)) < 0.05
    flags[0, :40] = flags[0, 700:1000] = flags[1, -25:] = True
    layout = replace(make_layout(2000), flags=flags)
    streams = np.round(100 * random_streams(layout))
    expected = filtered(layout, name, np.where(flags, 0, streams))
    variants = [
        np.where(flags, np.nan, streams).astype(">f4"),
        np.where(flags, 1e300, streams + 1e12),
        np.asfortranarray(streams.astype(np.float16)),
    ]
    assert expected[~flags].std() > 50
    for variant in variants:
        np.testing.assert_allclose(filtered(layout, name, variant), expected, atol=1e-3)


@pytest.mark.parametrize("name", FILTERS)
def test_a_wholly_flagged_detector_gives_zeros(name):
    layout = replace(make_layout(1000), flags=np.repeat([[True], [False]], 1000, axis=1))
    streams = np.where(layout.flags, np.nan, random_streams(layout))
    clean = filtered(layout, name, streams)
    assert not clean[0].any()
    assert np.array_equal(clean[1], filtered(make_layout(1000), name, np.nan_to_num(streams))[1])


def test_gaps_continue_a_straight_drift():
    drift, flags = np.arange(300, dtype=np.float32), np.zeros(300, bool)
    flags[[5, 7, 8]] = flags[100:200] = True
    stream = np.where(flags, np.float32(np.nan), drift)
    fill_gaps(stream, flags, 64)
    np.testing.assert_allclose(stream, drift, atol=1e-4)


@pytest.mark.parametrize("name", ["polynomial", "azimuth"])
def test_template_filters_equal_dense_least_squares(name):
    layout = make_layout(900, follow_patch=False)
    layout = replace(layout, flags=np.random.default_rng(1).random((2, 900)) < [[0], [0.2]])
    if name == "azimuth":
        bins = (np.degrees(layout.azimuth - layout.azimuth.min()) / 0.5).astype(int)
        templates = np.eye(bins.max() + 1)[bins]
    else:
        sweep = np.searchsorted(Sweeps(layout).turnarounds, np.arange(900), side="right")
        members, time = np.eye(sweep.max() + 1)[sweep], np.arange(900)[:, None]
        time = (time - members.argmax(axis=0)) / 100
        templates = np.hstack([members * time**power for power in range(4)])
    streams = random_streams(layout)
    results = filtered(layout, name, streams)
    for stream, clean, good in zip(streams, results, ~layout.flags, strict=True):
        fit = templates @ np.linalg.lstsq(templates[good], stream[good])[0]
        np.testing.assert_allclose(clean[good], (stream - fit)[good], atol=1e-5)


@pytest.mark.parametrize("source", ["azimuth", "untidy azimuth", "pointing"])
def test_sweeps_are_found(source):
    layout = make_layout(40_000)
    untidy = layout.azimuth + np.random.default_rng(0).normal(0, 3e-3, layout.samples)
    untidy = np.where(
        np.arange(layout.samples) % 97, (untidy - untidy.mean()) % (2 * np.pi), np.nan
    )
    azimuth = {"azimuth": layout.azimuth, "untidy azimuth": untidy, "pointing": None}[source]
    sweeps = Sweeps(replace(layout, azimuth=azimuth))
    turns = np.arange(0.25, layout.samples / RATE * SWEEP_HZ - 1 / 16, 0.5) * RATE / SWEEP_HZ
    assert sweeps.frequency_hz == pytest.approx(SWEEP_HZ, rel=1e-3)
    np.testing.assert_allclose(sweeps.turnarounds, turns, atol=4)
    assert abs(np.corrcoef(sweeps.direction(), np.gradient(layout.azimuth))[0, 1]) > 0.95


def test_a_scan_without_what_a_filter_needs_is_refused():
    layout = make_layout(2000)
    with pytest.raises(StripelessError, match="scan001: it has no azimuth"):
        FilterBank(replace(layout, azimuth=None), ["azimuth"])
    with pytest.raises(StripelessError, match="scan001: cannot find regular sweeps"):
        FilterBank(replace(layout, azimuth=np.linspace(0, 1, 2000)), ["notch"])
    with pytest.raises(StripelessError, match="no filter is named median"):
        FilterBank(layout, ["median"])


def test_a_new_filter_is_one_function():
    @filters.spectral
    def halve(f_hz, tuning):
        return np.full_like(f_hz, 0.5)

    try:
        layout = make_layout(smooth_length(1000))
        streams = random_streams(layout)
        expected = (streams - streams.mean(axis=1, keepdims=True)) / 2
        np.testing.assert_allclose(filtered(layout, "halve", streams), expected, atol=1e-5)
        assert NoiseCase(neq_uK_sqrt_s=1, f_knee_hz=1, alpha=1, filters="Halve").filters == [
            "halve"
        ]
    finally:
        del FILTERS["halve"], filters.SPECTRAL["halve"]
