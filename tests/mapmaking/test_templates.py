from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from toy import (
    EXACT,
    USUAL,
    assert_same_sky,
    dense_destriping,
    pointing_matrix,
    toy_data,
)

from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import Correlation
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings

LENGTHS = 83, 47


def columns(name, layout, length=10):
    """A template's columns, written out from its definition."""
    t, count = np.arange(layout.samples), len(layout.detectors)
    sharing = np.eye(count)
    if name == "azimuth:3":
        edges = np.linspace(layout.azimuth.min(), layout.azimuth.max(), 4)
        in_time = np.eye(3)[np.digitize(layout.azimuth, edges[1:-1])]
    elif name.endswith("mode"):
        in_time = t[:, None] // 2 == np.unique(t // 2)
        horns = np.eye(2)[layout.detectors.horn]
        sharing = horns if name == "horn-mode" else np.ones((count, 1))
    else:
        pieces = [(np.arange(n) + 0.5) / n for n in np.bincount(t // length)]
        if name == "legendre:2":
            in_time = block_diag(*[np.c_[x - 0.5, 6 * x * (x - 1) + 1] for x in pieces])
        else:
            turns = [np.exp(2j * np.pi * x) for x in pieces]
            in_time = block_diag(*[np.c_[z.real, z.imag] for z in turns])
    return np.kron(sharing, in_time)


def with_white_correlation(scans):
    white = Correlation.from_matrix(block_diag([[1, 0.6], [0.6, 1]], [[1, -0.3], [-0.3, 1]]))
    shared = (None if x.flags is None else x.flags[[0, 0, 2, 2]] for x, _ in scans)
    pairs = zip(scans, shared, strict=True)
    return [(replace(x, white_correlation=white, flags=flags), d) for (x, d), flags in pairs]


NAMES = ["azimuth:3", "common-mode", "horn-mode", "legendre:2", "fourier"]


@pytest.mark.parametrize("names", [[name] for name in NAMES] + [NAMES[:2], NAMES[1:3]], ids=str)
@pytest.mark.parametrize(
    ("stokes", "prior", "flagged", "white"),
    [("QU", "correlated", 0, False), ("IQU", "none", 0.1, False), ("QU", "correlated", 0.1, True)],
)
def test_templates_equal_the_dense_solution(names, stokes, prior, flagged, white):
    scans = toy_data(1, LENGTHS, bolometers=stokes == "IQU", flagged=flagged)
    scans = with_white_correlation(scans) if white else scans
    expected, _ = dense_destriping(
        scans, stokes, 10, prior, lambda layout: np.hstack([columns(n, layout) for n in names])
    )
    settings = replace(USUAL, stokes=stokes, prior=prior, templates=tuple(names), tolerance=1e-9)
    assert_same_sky(map_scans(scans, settings).values, expected, stokes, 1e-5)


@pytest.mark.parametrize("method", ["destripe", "gls"])
@pytest.mark.parametrize("name", NAMES[:3])
def test_what_a_template_can_make_leaves_no_trace(name, method):
    scans, rng = toy_data(2, LENGTHS, flagged=0.05), np.random.default_rng(2)
    settings = replace(USUAL, templates=(name,), method=method)
    before = map_scans(scans, settings).values
    for layout, signal in scans:
        pattern = columns(name, layout)
        signal += 1e3 * (pattern @ rng.normal(size=pattern.shape[1])).reshape(4, -1)
    np.testing.assert_allclose(map_scans(scans, settings).values, before, atol=1e-4)
    assert np.abs(map_scans(scans, USUAL).values - before).max() > 10


@pytest.mark.parametrize("prior", ["correlated", "independent", "none"])
@pytest.mark.parametrize("flagged", [0, 0.1])
def test_correlated_white_noise_equals_the_dense_solution(prior, flagged):
    scans = with_white_correlation(toy_data(3, LENGTHS, bolometers=True, flagged=flagged))
    expected, _ = dense_destriping(scans, "IQU", 10, prior)
    for settings, atol in (EXACT, 1e-7), (USUAL, 1e-4):
        sky = map_scans(scans, replace(settings, stokes="IQU", prior=prior))
        assert_same_sky(sky.values, expected, "IQU", atol)


@pytest.mark.parametrize("mask", [None, lambda pixels: pixels == 41])
def test_cleaned_streams_lose_their_templates_too(mask):
    scans = with_white_correlation(toy_data(4, LENGTHS, flagged=0.05))
    names = "azimuth:3", "common-mode"
    sky = map_scans(scans, replace(USUAL, templates=names, keep_offsets=True, mask=mask))
    pairs = zip(scans, sky.offsets, strict=True)
    cleaned = [(layout, d - offsets.expand(layout.samples)) for (layout, d), offsets in pairs]
    binned = map_scans(cleaned, replace(EXACT, method="bin"))
    np.testing.assert_allclose(binned.values, sky.values, atol=1e-7)


def test_a_sky_mode_locked_to_azimuth_is_reported_and_can_be_dropped(caplog):
    ((layout, signal),) = toy_data(5, [200], bolometers=True)
    # The pixels fall in two sets, each seen at one end of the sweep alone.
    east = layout.azimuth > (layout.azimuth.max() + layout.azimuth.min()) / 2
    layout.pointing.pixel[:] = np.where(east, 40, 1500) + layout.pointing.pixel % 2
    settings = replace(USUAL, stokes="I", templates=("azimuth:2",), drop_unmeasured=True)
    sky = map_scans([(layout, signal)], settings)
    assert sky.info["unmeasured_modes"] == 2
    assert "2 smooth sky modes" in caplog.text
    np.testing.assert_allclose(sky.unmeasured[::2], sky.unmeasured[1::2], atol=1e-6)
    step = pointing_matrix(layout, "I", sky.pixels) @ [50.0, 50, -20, -20]
    stepped = map_scans([(layout, signal + step.reshape(4, -1))], settings)
    np.testing.assert_allclose(stepped.values, sky.values, atol=1e-4)


def test_a_batch_with_templates_equals_single_maps():
    scans, settings = toy_data(6, LENGTHS), replace(USUAL, templates=("common-mode", "legendre"))
    signals = [[k * d for _, d in scans].__getitem__ for k in (1, 2, 3)]
    batch = BatchMapper([layout for layout, _ in scans], settings).maps(signals)
    single = map_scans(scans, settings).values
    np.testing.assert_allclose(batch.values["destripe"][2], 3 * single, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"templates": ("moon",)}, "unknown template 'moon'"),
        ({"templates": ("legendre:0",)}, "whole number from 1 to 16"),
        ({"templates": ("azimuth", "azimuth:5")}, "named twice"),
        ({"templates": ("azimuth",), "method": "bin"}, "need the method destripe or gls"),
    ],
)
def test_bad_templates_are_refused(options, message):
    with pytest.raises(StripelessError, match=message):
        MapSettings(**options)
