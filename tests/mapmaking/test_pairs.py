"""Filtered maps of bolometers: no I in Q and U, against dense pair differencing."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dct
from scipy.linalg import block_diag
from test_covariance import Dense, assert_close
from toy import PIXELS, RATE_HZ, pointing_matrix, toy_scan

from stripeless.data.noise import Correlation
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.covariance import dense_covariance
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings

SAMPLES = 64  # a length that the cosine transform does not pad
PREWHITEN = MapSettings("prewhiten", "IQU")


def bolometers(rng, **options):
    """Pairs that differ in white noise, knee, slope, efficiency and response to I."""
    layout = toy_scan(rng, SAMPLES, 3, bolometers=True, **options)
    detectors = replace(layout.detectors, intensity=rng.uniform(0.8, 1.2, 6))
    layout = replace(layout, noise=replace(layout.noise, sigma=np.array([1, 1.4, 3, 1.3, 1.5, 2])))
    return replace(layout, detectors=detectors, azimuth=0.01 * np.sin(0.4 * np.arange(SAMPLES)))


def only(layout, rows):
    """The scan with some detectors deselected. Each horn must keep one."""
    rows = np.array(rows)
    return replace(layout, detectors=layout.detectors.select(rows), noise=layout.noise.select(rows))


def scanned(layout, sky):
    return (pointing_matrix(layout, "IQU") @ sky.ravel()).reshape(-1, SAMPLES)


def prewhitening(layout, shares):
    """The filter for a mix of the detectors, with these shares of its white-noise variance."""
    f_hz, noise = np.arange(1, SAMPLES) * RATE_HZ / (2 * SAMPLES), layout.noise
    drift = shares @ (noise.f_knee_hz[:, None] / f_hz) ** noise.alpha[:, None]
    cosines = dct(np.eye(SAMPLES), axis=0, norm="ortho")
    return cosines.T * np.append(0, (1 + drift) ** -0.5) @ cosines


def pair_differencing(layout):
    """The matrix from the TOD to the prewhitened map, and the map's white-noise weight."""
    detectors, P, weight, binning = layout.detectors, pointing_matrix(layout, "IQU"), 0, 0
    for rows in (rows for rows in layout.horn_rows() if len(rows) == 2):
        total, difference = 1 / detectors.efficiency[rows], [1, -1] / detectors.intensity[rows]
        for pair in total, difference:
            mix = np.zeros(len(detectors))
            mix[rows] = pair / np.linalg.norm(pair * layout.noise.sigma[rows])
            seen = np.kron(mix, np.eye(SAMPLES)) @ P
            weight += seen.T @ seen
            binning += seen.T @ np.kron(mix, prewhitening(layout, (mix * layout.noise.sigma) ** 2))
    return np.linalg.solve(weight, binning), weight


def leak_subtraction(layout):
    """The matrix from the TOD to the prewhitened map, less the leak of the destriped I."""
    dense = Dense([layout], "IQU", MapSettings().baseline_samples(layout))
    own = (prewhitening(layout, shares) for shares in np.eye(len(layout.detectors)))
    filtering, is_i = dense.naive @ block_diag(*own), np.tile([True, False, False], len(PIXELS))
    leak = ~is_i[:, None] * (filtering @ dense.P) * is_i
    return filtering - leak @ dense.inverse_fisher @ dense.right_side


@pytest.mark.parametrize("rows", [range(6), [0, 1, 2, 3, 5], [0, 2, 5]], ids=str)
def test_a_filtered_map_and_its_covariance_are_the_dense_ones(rows):
    rng = np.random.default_rng(0)
    layout = only(bolometers(rng), rows)
    signal = rng.normal(size=(len(rows), SAMPLES))
    mapping = pair_differencing(layout)[0] if len(rows) > 3 else leak_subtraction(layout)
    sky = map_scans([(layout, signal)], PREWHITEN)
    np.testing.assert_allclose(sky.values.ravel(), mapping @ signal.ravel(), atol=1e-5)
    assert_close(
        dense_covariance([layout], PREWHITEN).matrix, Dense([layout], "IQU").through(mapping)
    )


def test_the_weights_are_those_of_the_pairs():
    layout = only(bolometers(np.random.default_rng(0)), [0, 1, 2, 3, 5])
    sky = map_scans([(layout, np.zeros((5, SAMPLES)))], PREWHITEN)
    np.testing.assert_allclose(block_diag(*sky.weight), pair_differencing(layout)[1], atol=1e-5)
    assert sky.hits.sum() == 4 * SAMPLES


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 0.6]), st.booleans())
def test_an_unpolarised_sky_has_no_q_or_u_under_any_filter(seed, flagged, white_correlation):
    """Horns have 1 to 4 detectors, at angles that may not be orthogonal, and some are dead."""
    rng, layouts = np.random.default_rng(seed), []
    for _ in range(2):
        layout = bolometers(rng, flagged=flagged)
        horn = np.array([[0, 0, 1, 1, 2, 2], [0, 0, 0, 0, 1, 2], [0, 0, 0, 1, 1, 2]])
        angle = layout.detectors.angle + rng.choice([0, 0.02, 0.5]) * rng.normal(size=6)
        detectors = replace(
            layout.detectors, horn=horn[rng.choice(3, p=[0.6, 0.2, 0.2])], angle=angle
        )
        white = Correlation.uniform(0.3, 6) if white_correlation else None
        layout = replace(layout, detectors=detectors, white_correlation=white)
        layouts.append(layout.flagged(rng.random((6, 1)) < 0.1))
    sky = rng.normal(0, [100, 0, 0], (len(PIXELS), 3))
    tods = [scanned(layout, sky) + rng.normal(0, 100, (6, 1)) for layout in layouts]
    batch = BatchMapper(layouts, MapSettings(stokes="IQU"), also=[*FILTERS])
    maps, name = batch.maps([tods.__getitem__]).values, list(FILTERS)[seed % len(FILTERS)]
    single = map_scans(list(zip(layouts, tods, strict=True)), MapSettings(name, "IQU"))
    np.testing.assert_allclose(maps[name][0], single.values, atol=1e-3)
    for name in FILTERS:
        assert np.abs(maps[name][0, :, 1:]).max() < 1e-3
        assert np.ptp(maps[name][0, :, 0]) > 0.1


@pytest.mark.parametrize("rows", [range(6), [0, 2, 5]], ids=str)
def test_each_map_of_a_batch_is_the_single_map(rows):
    rng = np.random.default_rng(1)
    layout = only(bolometers(rng), rows).flagged(rng.random((len(rows), SAMPLES)) < 0.1)
    tods = rng.normal(size=(10, 1, len(rows), SAMPLES))
    masked = MapSettings(stokes="IQU", mask=lambda pixels: pixels == 41)
    batch = BatchMapper([layout], masked, also=["bin", "prewhiten"])
    for name, maps in batch.maps([tod.__getitem__ for tod in tods]).values.items():
        for k in 1, 9:
            single = map_scans([(layout, tods[k, 0])], replace(masked, method=name))
            np.testing.assert_allclose(maps[k], single.values, atol=1e-4)


def test_a_pixel_that_no_pair_sees_is_unsolved_in_a_map_and_zero_in_a_batch():
    rng = np.random.default_rng(2)
    layout = bolometers(rng)
    layout = layout.flagged(
        layout.inside(lambda pixels: pixels == 41) & (np.arange(6) % 2 == 0)[:, None]
    )
    signal = rng.normal(size=(6, SAMPLES))
    sky = map_scans([(layout, signal)], PREWHITEN)
    assert sky.solved.tolist() == (PIXELS != 41).tolist()
    (values,) = BatchMapper([layout], PREWHITEN).maps([lambda scan: signal]).values["prewhiten"]
    np.testing.assert_allclose(values, np.nan_to_num(sky.values), atol=1e-6)
