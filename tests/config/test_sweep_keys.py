"""How the `sweep` section and the scan's speed are read."""

import pytest

from stripeless._runtime.errors import StripelessError
from stripeless.config import load_config
from stripeless.config.sweep import sweep_points
from stripeless.config.sweep_jobs import SharedSweep
from stripeless.workflow.preflight import check_inputs

ONE_CASE = {f"case{n}": None for n in (1, 2, 4, 5, 6)}


def typed(folder, text, name="mine.yaml"):
    (folder / name).write_text(text)
    return load_config([folder / name])


def test_each_key_is_varied_alone():
    sweep = {"scan.amplitude_deg": [2, 7.5], "noise_cases.case3.rho": [0.5]}
    base, points = load_config(), sweep_points(load_config(overrides={"sweep": sweep}))
    assert [(point.key, point.text) for point in points] == [
        ("scan.amplitude_deg", "2"),
        ("scan.amplitude_deg", "7.5"),
        ("noise_cases.case3.rho", "0.5"),
    ]
    assert points[1].config.scan == base.scan.model_copy(update={"amplitude_deg": 7.5})
    assert points[1].config.noise_cases == base.noise_cases
    assert points[2].config.scan == base.scan
    assert points[2].config.noise_cases["case3"].rho == 0.5


@pytest.mark.parametrize(
    "text",
    [
        "sweep:\n  scan.amplitude_deg: [3, 7.5]",
        "Sweep:\n  Scan.Amplitude_Deg: [3.0, 75e-1, 3]",
        "sweep:\n  scan:\n    amplitude_deg:\n      - 3\n      - 7,5",
    ],
)
def test_any_spelling_is_the_same_sweep(tmp_path, text):
    assert typed(tmp_path, text).sweep == {"scan.amplitude_deg": [3, 7.5]}


def test_a_later_file_replaces_or_drops_a_key(tmp_path):
    typed(tmp_path, "sweep: {seed: [1, 2], maps.prior: [none]}", "first.yaml")
    later = "extends: first.yaml\nsweep: {Seed: 3, maps: {prior: null}}"
    assert typed(tmp_path, later).sweep == {"seed": [3]}
    assert typed(tmp_path, "extends: first.yaml\nsweep: null").sweep == {}


def test_values_may_be_lists_sections_and_files_beside_the_config(tmp_path):
    (tmp_path / "horns.csv").write_text("x_deg,y_deg\n0,0\n")
    config = typed(
        tmp_path,
        "noise_cases: {a.b: {neq_uK_sqrt_s: 1, f_knee_hz: 0, alpha: 1}}\n"
        "sweep:\n"
        "  scan.boresight_deg: [0, [0, 45]]\n"
        "  conventions: [{Noise: Drifting}]\n"
        "  instrument.focal_plane_file: [null, horns.csv]\n"
        "  noise_cases.a.b.ground.rms_uK: [3]\n",
    )
    points = sweep_points(config)
    texts = ["[0]", "[0, 45]", '{"noise": "drifting"}', "null", "horns.csv", "3"]
    assert [point.text for point in points] == texts
    assert points[4].config.instrument.focal_plane_file == tmp_path / "horns.csv"
    assert points[5].config.noise_cases["a.b"].ground.rms_uK == 3


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"scan.amplitud_deg": [3]}, "did you mean amplitude_deg"),
        ({"scan.amplitude_deg": [3, -1]}, "with scan.amplitude_deg = -1"),
        ({"scan.amplitude_deg": []}, "at least 1 item"),
        ({"scan.amplitude_deg": list(range(1, 102))}, "at most 100"),
        ({"scan.amplitude_deg.more": [3]}, "scan.amplitude_deg"),
        ({"noise_cases.case9.rho": [0]}, "no noise case case9"),
        ({"maps.nside": [64]}, "resolves multipoles up to 128"),
        ({"season.scans": [4]}, "cannot be swept"),
        ({"noise_cases.case3.alpha": [[1, 2]]}, "2 values for 38 detectors"),
        ({"": [1]}, "config key sweep"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_job(sweep, message):
    with pytest.raises(StripelessError, match=message):
        check_inputs(load_config(overrides={"sweep": sweep}))


def test_a_throw_keeps_the_speed_if_that_is_given_and_otherwise_the_frequency():
    sweep = {"scan.amplitude_deg": [5], "scan.frequency_hz": [0.1]}
    for scan, frequency_hz in ({"speed_deg_s": 1}, 0.05), ({"frequency_hz": 0.03}, 0.03):
        throw, cycles = sweep_points(load_config(overrides={"scan": scan, "sweep": sweep}))
        assert throw.config.scan.frequency_hz == frequency_hz
        assert cycles.config.scan.frequency_hz == 0.1


def test_a_frequency_in_a_later_file_is_not_hidden_by_an_earlier_speed(tmp_path):
    typed(tmp_path, "scan: {speed_deg_s: 2}", "first.yaml")
    scan = typed(tmp_path, "extends: first.yaml\nscan: {frequency_hz: 0.01}").scan
    assert (scan.frequency_hz, scan.speed_deg_s) == (0.01, None)


def test_equal_settings_share_a_job_and_a_key_with_no_effect_is_named():
    sweep = {"seed": [2010, 1], "noise_cases.case3.rho": [0.2, 0.5], "scan.boresight_deg": [[0, 9]]}
    cases = ONE_CASE | {"case4": {}}
    shared = SharedSweep(load_config(overrides={"noise_cases": cases, "sweep": sweep}))
    jobs = {id(job): job for job in shared.rows.values()}.values()
    assert (len(shared.rows), len(jobs), shared.idle_keys()) == (10, 7, [])
    assert all(job.wildcards["value"].replace(".", "").isalnum() for job in jobs)


def test_a_key_that_a_file_takes_the_place_of_is_named(tmp_path):
    (tmp_path / "horns.csv").write_text("x_deg,y_deg\n0,0\n")
    text = "instrument: {focal_plane_file: horns.csv}\nsweep: {instrument.horns: [7, 19]}"
    assert SharedSweep(typed(tmp_path, text)).idle_keys() == ["instrument.horns"]
