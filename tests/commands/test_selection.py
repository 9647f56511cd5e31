"""Choosing detectors, times, flags and files: each against the same data cut by hand."""

from datetime import UTC, datetime

import numpy as np
import pytest
from observations import (
    NSIDE,
    assert_same,
    mapped,
    observe,
    record,
    refusal,
    run,
    save,
    save_all,
    unstated,
)

import stripeless

START = datetime(2025, 5, 1, 8, tzinfo=UTC).timestamp()
BANDS = ["f090"] * 2 + ["150 GHz"] * 4
SCAN = observe(1, horns=3, rho=0.5) | {"times": START + np.arange(1500) / 10, "bands": BANDS}
SCAN["flags"] = np.random.default_rng(0).choice([0] * 12 + [1, 2, 6], (6, 1500)).astype(np.uint8)
BY_DETECTOR = ("signal", "flags", "names", "horn", "angle", "intensity", "efficiency", "bands")
BY_DETECTOR += ("sigma", "f_knee_hz", "alpha")


def detectors(rows):
    part = {key: np.array(SCAN[key])[rows] for key in BY_DETECTOR}
    return SCAN | part | {"correlation": SCAN["correlation"][np.ix_(rows, rows)]}


def samples(start, stop, scan=SCAN):
    timed = ("signal", "flags", "theta", "phi", "psi", "azimuth", "times")
    return scan | {key: scan[key][..., start:stop] for key in timed}


def flagged(where):
    return SCAN | {"flags": SCAN["flags"] | where}


BETWEEN = (np.arange(1500) >= 400) & (np.arange(1500) < 600)
CHOICES = {
    "--detectors a1,b1,a2": detectors([2, 3, 4]),
    "--detectors ?0 --detectors [ab]2": detectors([0, 1, 4, 5]),
    "--detectors !b1": detectors([0, 1, 2, 4, 5]),
    "--band 93": detectors([0, 1]),
    "--band f150 --detectors !*2": detectors([2, 3]),
    "--time +20..+110": samples(200, 1100),
    f"--time {START + 20}:{START + 110}": samples(200, 1100),
    "--time 2025-05-01T08:01..": samples(600, 1500),
    "--time 2025-05-01T10:01+02:00..": samples(600, 1500),
    "--time ..+40 --time +60..": flagged(BETWEEN),
    "--flags 4": SCAN | {"flags": SCAN["flags"] == 6},
    "--flags 0b11": SCAN,
    "--flags none": SCAN | {"flags": 0 * SCAN["flags"]},
    "--half detectors=*1:1": flagged(~np.isin(np.arange(6), [2, 3])[:, None]),
    "--half band=90:2": flagged((np.arange(6) < 2)[:, None]),
    "--half time=+40..+60:2": flagged(BETWEEN),
    "--half flags=2:1 --flags 1": SCAN | {"flags": SCAN["flags"] & 2 == 0},
}


@pytest.mark.parametrize("flags", CHOICES)
def test_a_selection_is_the_data_cut_by_hand(tmp_path, flags):
    found = mapped(tmp_path, [SCAN], *flags.split(), "--merge-bands")
    assert_same(found, mapped(tmp_path, [CHOICES[flags]], "--merge-bands"))


def test_the_api_takes_the_same_choices_and_records_them(tmp_path):
    scan, until = stripeless.Scan(**SCAN), datetime(2025, 5, 1, 8, 1, 50)
    sky = stripeless.make_map(scan, NSIDE, band=150, time=("+20", until), flags=7)
    by_hand = stripeless.Scan(**samples(200, 1100, detectors([2, 3, 4, 5])))
    assert_same(sky.values, stripeless.make_map(by_hand, NSIDE).values)
    (read,) = sky.info["read"]
    assert read["choices"] == {"band": ["150"], "time": [f"+20..{START + 110:.0f}"], "flags": ["7"]}
    assert (read["bands"], read["detectors"], read["scans"]) == (["150 GHz"], 4, ["scan[200:1100]"])
    assert "choices" not in scan.record
    assert (
        stripeless.fit_noise(scan, NSIDE, detectors="a*")["detector"].tolist() == SCAN["names"][::2]
    )


def test_two_parts_of_one_file_can_share_a_map(tmp_path):
    path = save(tmp_path / "scan.h5", SCAN)
    parts = [stripeless.open_scan(path, band=band) for band in (90, 150)]
    whole = stripeless.make_map(path, NSIDE, method="bin", merge_bands=True)
    joined = stripeless.make_map(parts, NSIDE, method="bin")
    assert_same(joined.values, whole.values)
    with pytest.raises(stripeless.StripelessError, match="given twice"):
        stripeless.make_map([*parts, path], NSIDE)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--detectors a0,A1", "no detector matches 'A1': they are a0, b0"),
        ("--detectors a0,!a*", "the selection holds no sample"),
        ("--band 220", "there are f090, 150 GHz"),
        ("--time 20..", "write +20 for seconds from the start"),
        ("--time +200..", "runs from 1746086400.0 to 1746086549.9 s"),
        ("--time +20..+10", "must stop after it starts"),
        ("--time tomorrow", "must be START..STOP"),
        ("--flags glitches", "no flags called 'glitches': it has detector"),
        ("--flags 0x", "a mask such as 7"),
        ("--component dipole", "no component 'dipole': it holds signal"),
        ("--coord H", "one of C, G, E"),
        ("--site lat=3", "lacks lon and height"),
        ("--half detectors=*:1", "the other half is empty"),
        ("--half detectors=c*:2", "no detector matches"),
        ("--half wafer=1:1", "detectors=..."),
        ("--mask-column GAL040", "but no mask"),
    ],
)
def test_a_choice_that_cannot_be_meant(tmp_path, capsys, flags, cause):
    path = save(tmp_path / "scan.h5", SCAN | {"bands": BANDS if "220" in flags else ["a"] * 6})
    words = "map", path, "--out", tmp_path / "map.fits", "--nside", NSIDE, *flags.split()
    assert cause in refusal(capsys, tmp_path, *words)


def test_bands_in_separate_files_are_named_and_chosen(tmp_path, capsys):
    scans = [
        observe(k) | {"bands": [band] * 4}
        for k, band in enumerate(["90 GHz", "150 GHz", "148 GHz"])
    ]
    words = "map", *save_all(tmp_path, scans), "--out", tmp_path / "map.fits", "--nside", NSIDE
    line = refusal(capsys, tmp_path, *words)
    assert "(90 GHz, 150 GHz)" in line and "--band" in line and "--merge-bands" in line
    found = mapped(tmp_path, scans, "--band", 150)
    assert "warning" not in capsys.readouterr().err
    assert record(tmp_path)["left_out"] == {str(tmp_path / "scan0.h5"): "none of it is selected"}
    assert_same(found, mapped(tmp_path, scans[1:]))


def test_a_gap_in_the_times_splits_the_scan_in_every_output(tmp_path):
    scan = SCAN | {"bands": ["f150"] * 6}
    gapped = scan | {"times": SCAN["times"] + 3600 * (np.arange(1500) >= 700)}
    outputs = "--cleaned", tmp_path / "clean", "--offsets", tmp_path / "offsets.h5"
    found = mapped(tmp_path, [gapped], *outputs)
    cleaned = sorted(path.name for path in (tmp_path / "clean").iterdir())
    assert cleaned == ["scan0_0_700.h5", "scan0_700_1500.h5"]
    assert_same(mapped(tmp_path, [tmp_path / "clean"], "--method", "bin"), found)
    assert_same(found, mapped(tmp_path, [samples(0, 700, scan), samples(700, 1500, scan)]))


@pytest.mark.parametrize(
    ("times", "rate_hz", "warning"),
    [
        (np.arange(1500) / 10 + np.random.default_rng(0).uniform(-0.04, 0.04, 1500), 10, None),
        (np.where(np.arange(1500) % 100 == 7, np.nan, np.arange(1500) / 10), 10, None),
        (np.delete(np.arange(1502), [300, 900]) / 10, 10, "skip a few samples in 2 places"),
        (np.arange(1500) / 25, 25, "the stated sample rate is 10 Hz"),
        (60796 + np.arange(1500) / 864_000, 10, "do not count seconds"),
        (np.zeros(1500), 10, "do not count seconds"),
    ],
)
def test_what_the_times_say_of_the_rate(tmp_path, caplog, times, rate_hz, warning):
    scan = stripeless.open_scan(save(tmp_path / "scan.h5", SCAN | {"times": times}))
    assert scan.sample_rate_hz == pytest.approx(rate_hz)
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)


def test_a_folder_stands_for_the_scans_in_it(tmp_path, capsys):
    (folder := tmp_path / "data" / "day 2").mkdir(parents=True)
    paths = [save(folder / "b.dat", observe(2)), save(folder.parent / "a.h5", observe(1))]
    wanted = mapped(folder, paths, "--offsets", folder / "offsets.h5")
    save(folder / ".partial-b.h5", observe(3))
    capsys.readouterr()
    assert_same(mapped(tmp_path, [folder.parent]), wanted)
    assert "offsets.h5: passed over" in capsys.readouterr().err

    words = "map", folder.parent, "--out", tmp_path / "other.fits"
    assert "count the data twice" in refusal(capsys, tmp_path, *words, "--cleaned", folder / "new")
    assert "is an input" in refusal(capsys, tmp_path, *words, "--offsets", paths[1])
    paths[1].write_bytes(b"")
    assert "a.h5: cannot read the file: it is empty" in refusal(capsys, tmp_path, *words)
    (tmp_path / "none").mkdir()
    assert "holds no HDF5" in refusal(capsys, tmp_path, "map", tmp_path / "none", *words[2:])


@pytest.mark.parametrize(
    "flags", ["--method notch", "--method polynomial", "--half direction:1 --offsets OUT"]
)
def test_a_stare_among_sweeping_scans_is_left_out(tmp_path, capsys, flags):
    flags = [tmp_path / "offsets.h5" if word == "OUT" else word for word in flags.split()]
    stares = [observe(seed) | {"azimuth": np.full(1500, 0.3)} for seed in (3, 4)]
    found = mapped(tmp_path, [observe(1), stares[0], observe(2), stares[1]], *flags)
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert all(part in warning for part in ("scan1.h5", "scan3.h5", "left out", "regular sweeps"))
    assert len(record(tmp_path)["left_out"]) == 2
    assert_same(found, mapped(tmp_path, [observe(1), observe(2)], *flags))
    words = "map", *save_all(tmp_path, stares), "--out", tmp_path / "none.fits", *flags
    assert "regular sweeps" in refusal(capsys, tmp_path, *words)


def test_one_warning_covers_all_the_files_that_share_its_cause(tmp_path, capsys):
    scans = [unstated(observe(seed)) for seed in range(5)]
    for number, scan in enumerate(scans):
        scan["signal"][1, : number + 1], scan["signal"][2] = np.nan, 7
    paths = save_all(tmp_path, scans)
    assert run("map", *paths, "--out", tmp_path / "map.fits", "--nside", NSIDE, "--quiet") == 0
    dead, dropped = capsys.readouterr().err.splitlines()
    assert "scan0.h5: dropped 1 " in dropped and dropped.endswith("scan1.h5 and 3 more")
    assert "scan0.h5: detector 'a1': the signal never changes" in dead and "in 5 scans" in dead
