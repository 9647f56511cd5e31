from dataclasses import replace

import numpy as np
import pytest
from toy import (
    EXACT,
    PIXELS,
    USUAL,
    assert_same_sky,
    dense_destriping,
    drifting_signal,
    pointing_matrix,
    toy_data,
    white_weights,
    with_noise,
)

from stripeless._runtime.errors import ConvergenceError, StripelessError
from stripeless.data.noise import Correlation
from stripeless.data.skymap import combine_maps
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.mapmaker import map_scans


@pytest.mark.parametrize("flagged", [0, 0.2])
@pytest.mark.parametrize("prior", ["correlated", "independent", "none"])
@pytest.mark.parametrize("stokes", ["QU", "IQU", "I"])
def test_equals_the_dense_solution_on_scans_of_103_57_and_5_samples(stokes, prior, flagged):
    scans = toy_data(1, bolometers=stokes != "QU", flagged=flagged)
    expected, _ = dense_destriping(scans, stokes, 10, prior)
    for settings, atol in (EXACT, 1e-7), (USUAL, 1e-4):
        sky = map_scans(scans, replace(settings, stokes=stokes, prior=prior))
        assert sky.pixels.tolist() == PIXELS.tolist()
        assert_same_sky(sky.values, expected, stokes, atol)


def test_gls_equals_the_dense_solution_with_an_offset_for_each_sample():
    scans = toy_data(2, lengths=(60, 31), flagged=0.1)
    expected, _ = dense_destriping(scans, "QU", 1, "correlated")
    assert_same_sky(map_scans(scans, replace(EXACT, method="gls")).values, expected)


def test_any_correlation_matrix_equals_the_dense_solution():
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(4, 6)))
    scans = with_noise(toy_data(3), correlation=Correlation.from_matrix(matrix))
    np.testing.assert_allclose(scans[0][0].noise.correlation.matrix(), matrix, atol=1e-12)
    assert_same_sky(
        map_scans(scans, EXACT).values, dense_destriping(scans, "QU", 10, "correlated")[0]
    )


def test_offsets_equal_the_dense_solution_and_include_the_raw_level():
    scans = [(layout, signal + 500) for layout, signal in toy_data(4)]
    sky = map_scans(scans, replace(EXACT, keep_offsets=True))
    found = np.concatenate([offsets.values.ravel() for offsets in sky.offsets])
    np.testing.assert_allclose(found, dense_destriping(scans, "QU", 10, "correlated")[1], atol=1e-6)


@pytest.mark.parametrize("mask", [None, lambda pixels: pixels == 41])
def test_binning_the_cleaned_streams_gives_the_map(mask):
    scans = [(layout, d + 500) for layout, d in toy_data(5, bolometers=True, flagged=0.1)]
    sky = map_scans(scans, replace(EXACT, stokes="IQU", keep_offsets=True, mask=mask))
    pairs = zip(scans, sky.offsets, strict=True)
    cleaned = [(layout, d - offsets.expand(layout.samples)) for (layout, d), offsets in pairs]
    binned = map_scans(cleaned, replace(EXACT, stokes="IQU", method="bin"))
    np.testing.assert_allclose(binned.values, sky.values, atol=1e-7)


def test_binning_hits_and_weights_equal_the_dense_ones():
    ((layout, signal),) = toy_data(6, lengths=[2500], bolometers=True, flagged=0.3)
    sky = map_scans([(layout, signal)], replace(EXACT, method="bin", stokes="IQU"))
    P, w = pointing_matrix(layout, "IQU"), white_weights(layout)
    expected = np.linalg.solve(P.T * w @ P, P.T * w @ signal.ravel())
    np.testing.assert_allclose(sky.values.ravel(), expected, atol=1e-9)
    blocks = np.einsum("pipj->pij", (P.T * w @ P).reshape(8, 3, 8, 3))
    np.testing.assert_allclose(sky.weight, blocks, atol=1e-9)
    np.testing.assert_array_equal(sky.hits, (w > 0) @ P[:, ::3])


@pytest.mark.parametrize("stokes", ["QU", "IQU"])
def test_signal_alone_comes_back(stokes):
    truth = np.random.default_rng(7).normal(size=(8, len(stokes))) * 100
    layouts = [layout for layout, _ in toy_data(7, bolometers=stokes == "IQU")]
    scans = [(x, (pointing_matrix(x, stokes) @ truth.ravel()).reshape(4, -1)) for x in layouts]
    assert_same_sky(map_scans(scans, replace(USUAL, stokes=stokes)).values, truth, stokes, 2e-4)


@pytest.mark.parametrize("stokes", ["QU", "IQU"])
@pytest.mark.parametrize("level", [3.0, 1e4, 1e10])
def test_a_raw_level_changes_nothing(level, stokes):
    scans, settings = toy_data(8, bolometers=stokes == "IQU"), replace(USUAL, stokes=stokes)
    before = map_scans(scans, settings).values
    scans[1][1][2] += level
    np.testing.assert_allclose(map_scans(scans, settings).values, before, atol=1e-4)


def test_zero_data_give_a_zero_map():
    sky = map_scans([(layout, 0 * signal) for layout, signal in toy_data(9)], USUAL)
    assert (sky.values == 0).all()
    assert sky.info["iterations"] == 0


def test_a_baseline_is_rounded_with_a_warning_and_never_outlasts_its_scan(caplog):
    scans = toy_data(10)
    sky = map_scans(scans, replace(EXACT, baseline_s=1e6, keep_offsets=True))
    assert [offsets.values.shape[1] for offsets in sky.offsets] == [1, 1, 1]
    assert_same_sky(sky.values, dense_destriping(scans, "QU", 1000, "none")[0])
    assert map_scans(scans[:1], replace(USUAL, baseline_s=0.74)).info["baseline_s"] == 0.7
    assert "0.74 s is rounded to 0.7 s" in caplog.text


def test_a_detector_with_no_knee_keeps_one_offset():
    scans = with_noise(toy_data(11), f_knee_hz=np.array([0.5, 0, 0.5, 0.5]))
    offsets = map_scans(scans, replace(EXACT, keep_offsets=True)).offsets[0].values
    assert np.ptp(offsets[1]) < 1e-9 < 1 < np.ptp(offsets[0])


def test_perfect_correlation_is_the_limit_of_strong_correlation():
    perfect = map_scans(toy_data(12, rho=1), EXACT).values
    strong, _ = dense_destriping(toy_data(12, rho=1 - 1e-7), "QU", 10, "correlated")
    assert_same_sky(perfect, strong, atol=1e-3)


def test_the_iteration_limit_is_an_error_that_gives_the_residual():
    with pytest.raises(ConvergenceError, match=r"residual is \d\.\d+e-\d+ after 2 iterations"):
        map_scans(toy_data(13), replace(USUAL, max_iterations=2))


def test_a_pixel_seen_at_one_angle_is_unsolved_and_disturbs_nothing():
    scans = toy_data(14, bolometers=True)
    layout, signal = scans[0]
    layout.pointing.pixel[0, 20:24] = 7
    layout.pointing.cos2psi[0, 20:24], layout.pointing.sin2psi[0, 20:24] = 0.6, 0.8
    flags = np.zeros(signal.shape, bool)
    flags[1, 20:24] = True
    scans[0] = replace(layout, flags=flags), signal
    settings = replace(EXACT, stokes="IQU")
    quiet = map_scans(scans, settings)
    signal[0, 20:24] += 1e4
    loud = map_scans(scans, settings)
    assert loud.pixels[~loud.solved].tolist() == [7]
    np.testing.assert_allclose(loud.values, quiet.values, atol=1e-6)
    for unit in 1e-6, 1e6:
        scaled = with_noise(scans, sigma=unit * np.ones(4))
        assert map_scans(scaled, settings).solved.tolist() == loud.solved.tolist()


@pytest.mark.parametrize("junk", [0, 1e30, np.nan])
def test_flagged_samples_may_hold_anything_in_whole_baselines_detectors_and_scans(junk):
    scans = toy_data(15, lengths=(203, 57, 20), flagged=0.05)
    scans[0][0].flags[0, 30:120] = scans[0][0].flags[2:, 190:] = True
    scans[1][0].flags[3] = scans[2][0].flags[:] = True
    expected, _ = dense_destriping(scans, "QU", 10, "correlated")
    spoilt = [(layout, np.where(layout.flags, junk, signal)) for layout, signal in scans]
    assert_same_sky(map_scans(spoilt, EXACT).values, expected)
    assert_same_sky(map_scans(spoilt, USUAL).values, expected, atol=2e-4)


def test_nothing_to_map_is_an_error():
    with pytest.raises(StripelessError, match="every sample is flagged"):
        map_scans(toy_data(16, flagged=1), USUAL)


def test_a_masked_source_stays_in_the_map_and_out_of_the_offsets():
    scans, settings = toy_data(17), replace(EXACT, mask=lambda pixels: pixels == 41)
    before = map_scans(scans, settings).values
    for layout, signal in scans:
        seen = layout.pointing.pixel[layout.detectors.horn] == 41
        signal += seen * 1e3 * np.cos(np.arange(layout.samples))  # it varies, as a source may
    after = map_scans(scans, settings).values
    np.testing.assert_allclose(after[PIXELS != 41], before[PIXELS != 41], atol=1e-6)
    assert np.abs(after - before)[PIXELS == 41].min() > 1


def test_threads_give_the_same_map():
    scans = toy_data(18, flagged=0.1)
    one, two = (map_scans(scans, replace(USUAL, threads=threads)) for threads in (1, 2))
    np.testing.assert_array_equal(one.values, two.values)


@pytest.mark.parametrize("count", [1, 2, 5, 11])
def test_a_batch_of_any_size_equals_single_maps(count):
    rng = np.random.default_rng(19)
    layouts = [layout for layout, _ in toy_data(19, bolometers=True, flagged=0.1)]
    data = [[k * drifting_signal(rng, layout) for layout in layouts] for k in range(count)]
    settings = replace(USUAL, stokes="IQU")
    batch = BatchMapper(layouts, settings, also=["bin"]).maps([d.__getitem__ for d in data])
    assert (batch.residuals <= 1e-6).all()
    for k, signals in enumerate(data):
        for method in "destripe", "bin":
            single = map_scans(
                [*zip(layouts, signals, strict=True)], replace(settings, method=method)
            )
            assert_same_sky(batch.values[method][k], single.values, "IQU", 1e-4 * (k + 1))


OPTIONS = {
    "mask": {"mask": lambda pixels: pixels == 41},
    "templates": {"templates": ("azimuth:3", "common-mode"), "drop_unmeasured": True},
    "mask and template": {"mask": lambda pixels: pixels == 41, "templates": ("azimuth:3",)},
    "threads": {"threads": 2},
    "gls": {"method": "gls"},
}


@pytest.mark.parametrize("option", OPTIONS)
def test_a_batch_has_every_option_of_a_single_map(option):
    """The I monopole too is that of the single map, and a mask leaves the filtered map alone."""
    rng = np.random.default_rng(23)
    layouts = [layout for layout, _ in toy_data(23, (103, 57), bolometers=True, flagged=0.1)]
    data = [[drifting_signal(rng, layout) for layout in layouts] for _ in range(3)]
    settings = replace(EXACT, stokes="IQU", keep_offsets=True, **OPTIONS[option])
    batch = BatchMapper(layouts, settings, also=["prewhiten"]).maps([d.__getitem__ for d in data])
    for k, signals in enumerate(data):
        scans = [*zip(layouts, signals, strict=True)]
        single = map_scans(scans, settings)
        filtered = map_scans(scans, replace(USUAL, method="prewhiten", stokes="IQU"))
        np.testing.assert_allclose(batch.values[settings.method][k], single.values, atol=1e-5)
        np.testing.assert_allclose(batch.values["prewhiten"][k], filtered.values, atol=1e-5)
        for found, expected, layout in zip(batch.offsets[k], single.offsets, layouts, strict=True):
            stripes = (offsets.expand(layout.samples) for offsets in (found, expected))
            np.testing.assert_allclose(*stripes, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_in_the_intensity_monopole_does_not_stall_a_loud_drift(seed):
    rng, settings = np.random.default_rng(seed), replace(USUAL, stokes="IQU", max_iterations=30)
    layouts = [layout for layout, _ in toy_data(seed, bolometers=True, flagged=0.1 * (seed % 2))]
    scans = [(layout, 1e4 * drifting_signal(rng, layout)) for layout in layouts]
    expected, _ = dense_destriping(scans, "IQU", 10, "correlated")
    assert_same_sky(map_scans(scans, settings).values / 1e4, expected / 1e4, "IQU", 1e-4)


def test_coadded_binned_maps_equal_the_binned_map_of_all():
    scans, settings = toy_data(20, (103, 90), bolometers=True), replace(EXACT, stokes="IQU")
    settings = replace(settings, method="bin")
    together, summed = (
        map_scans(scans, settings),
        combine_maps([map_scans([s], settings) for s in scans]),
    )
    np.testing.assert_allclose(summed.values, together.values, atol=1e-9)
    np.testing.assert_array_equal(summed.hits, together.hits)


def test_coadding_matches_the_zero_levels_of_destriped_intensity():
    truth = np.arange(8.0)[:, None] ** 2
    parts = []
    for (layout, _), hidden in zip(
        toy_data(21, (103, 90), bolometers=True), (3, 3000), strict=True
    ):
        flags = layout.pointing.pixel[layout.detectors.horn] == hidden
        signal = (pointing_matrix(layout, "I") @ truth).reshape(4, -1)
        parts.append(
            map_scans([(replace(layout, flags=flags), signal)], replace(EXACT, stokes="I"))
        )
    assert_same_sky(combine_maps(parts).values, truth, "I", 1e-6)


def test_the_default_tolerance_leaves_no_stripes_under_a_steep_drift():
    rng = np.random.default_rng(22)
    steep = {"f_knee_hz": np.full(4, 2.0), "alpha": np.full(4, 3.0)}
    layouts = [layout for layout, _ in with_noise(toy_data(22, (400, 300)), **steep)]
    scans = [(layout, 30 * np.cumsum(drifting_signal(rng, layout), axis=1)) for layout in layouts]
    assert_same_sky(map_scans(scans, USUAL).values, map_scans(scans, EXACT).values, atol=1e-4)
