"""No sample may count twice, in one map or in a sum of maps, and separate data must still add."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from observations import NSIDE, SKY, observe, refusal, run, save, seen

import stripeless
from stripeless import Scan, StripelessError, coadd

START = 1.75e9
SCAN = observe(1, bolometers=True, hwp=True)
DATED = SCAN | {"times": START + np.arange(1500) / 10}


def part(scan, *span):
    timed = {"signal", "theta", "phi", "psi", "hwp", "azimuth", "times"} & scan.keys()
    return scan | {key: scan[key][..., slice(*span)] for key in timed}


def binned(*scans, **options):
    given = [Scan(**scan) if isinstance(scan, dict) else scan for scan in scans]
    return stripeless.make_map(given, NSIDE, **{"method": "bin", "check": False} | options)


def realisation(seed, sigma, scan=DATED):
    noise = np.random.default_rng(seed).normal(0, sigma, scan["signal"].shape)
    return scan | {"signal": seen(scan, SKY) + noise, "sigma": sigma}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


COPIES = {
    "as it is": SCAN,
    "in K and single precision": SCAN
    | {"signal": np.float32(1e-6 * SCAN["signal"]), "sigma": [2e-6] * 4, "units": "K_CMB"},
    "recalibrated and renamed": SCAN | {"signal": 1.02 * SCAN["signal"] + 7, "names": [*"wxyz"]},
    "a stretch of it": part(SCAN, 613, 790),
    "one detector of it": SCAN | {"flags": np.repeat([[1], [1], [0], [1]], 1500, axis=1)},
}


@pytest.mark.parametrize("copy", COPIES)
def test_a_copy_is_refused_in_a_map_and_in_a_sum(folder, capsys, copy):
    save("a.h5", SCAN), save("b.h5", COPIES[copy], compression="gzip")
    line = refusal(capsys, folder, "map", "a.h5", "b.h5", "--out=map.fits", f"--nside={NSIDE}")
    assert "a.h5" in line and "b.h5" in line and "twice" in line
    with pytest.raises(StripelessError, match="same samples"):
        coadd([binned("a.h5"), binned("b.h5")])


def test_a_copy_is_refused_in_a_noise_fit():
    with pytest.raises(StripelessError, match="twice"):
        stripeless.fit_noise([Scan(**SCAN), Scan(**SCAN)], NSIDE)


def test_a_copy_in_another_frame_is_refused():
    stripeless.write_scan("b.h5", stripeless.open_scan(save("a.h5", SCAN), coord="G", time="+50.."))
    with pytest.raises(StripelessError, match="twice"):
        binned("a.h5", "b.h5", coord="C")


def test_a_cleaned_scan_is_known_however_much_cleaning_changed_it():
    save("a.h5", SCAN | {"signal": SCAN["signal"] + 1e4 * np.cos(4 * SCAN["hwp"])})
    flags = f"--nside={NSIDE}", "--hwpss=4", "--baseline=0.2", "--no-check"
    assert run("map", "a.h5", "--out=map.fits", "--cleaned=clean", *flags) == 0
    with pytest.raises(StripelessError, match="twice"):
        binned("a.h5", "clean")
    late = binned("clean", time="+70..")
    with pytest.raises(StripelessError, match="same samples"):
        coadd([binned("a.h5"), late])
    assert coadd([binned("a.h5", time="..+70"), late]).hits.sum() > late.hits.sum()
    assert "fourth harmonic" in late.info["sky_lost"][0]


SMOOTHED = np.roll(SCAN["signal"], 1, axis=1) / 3 + SCAN["signal"]
OVERLAPS = {
    "by ten samples": (part(DATED, 0, 760), part(DATED, 750, 1500)),
    "filtered": (DATED, DATED | {"signal": SMOOTHED}),
    "downsampled": (DATED, part(DATED, 0, 1500, 3) | {"sample_rate_hz": 10 / 3}),
    "demodulated": (DATED, realisation(2, 1) | {"names": [f"demod0_{n}" for n in SCAN["names"]]}),
}


@pytest.mark.parametrize("overlap", OVERLAPS)
def test_the_same_detectors_at_the_same_times_are_refused(overlap):
    with pytest.raises(StripelessError, match="twice"):
        binned(*OVERLAPS[overlap])


@pytest.mark.parametrize("sigma", [100, 3, 0.01])
def test_realisations_of_one_sky_and_pointing_combine(sigma, caplog):
    scans = [realisation(seed, sigma) for seed in range(4)]
    mean = scans[0] | {"signal": np.mean([scan["signal"] for scan in scans], axis=0)}
    wanted = binned(mean)
    for found in binned(*scans), coadd([binned(scan) for scan in scans]):
        np.testing.assert_allclose(
            found.values[found.solved], wanted.values[wanted.solved], atol=1e-2
        )
    assert not caplog.messages


@pytest.mark.parametrize("split", ["scan", "detector", "direction", "time=..+60", "flags=2"])
def test_halves_add_to_each_other_but_not_to_the_whole(split):
    bits = {"flags": np.tile(2 * (np.arange(1500) % 3 == 0), (4, 1))}
    scans = [observe(seed, hwp=True) | bits for seed in (1, 2)]
    whole = binned(*scans, flags=1)
    halves = [binned(*scans, flags=1, half=f"{split}:{number}") for number in (1, 2)]
    total = coadd(halves)
    assert total.hits.sum() == sum(half.hits[half.solved].sum() for half in halves)
    for pair in [whole, halves[0]], [halves[1], total], [total, whole]:
        with pytest.raises(StripelessError, match="same samples"):
            coadd(pair)


def test_noiseless_scans_that_meet_the_same_sky_at_the_same_angle_combine():
    scans = [observe(seed, 20_000, 200, hwp=True, bolometers=True, noise=0) for seed in (1, 2)]
    early, late = (binned(*scans, time=time) for time in ("..+50", "+50.."))
    assert coadd([early, late]).hits.sum() == 160_000
    with pytest.raises(StripelessError, match="same samples"):
        coadd([early, binned(scans[0])])


def test_the_map_file_alone_tells_what_it_holds(folder, capsys):
    for name, seed in ("a", 1), ("b", 2), ("c", 3):
        assert (
            run("map", save("scan.h5", observe(seed)), f"--out={name}.fits.gz", "--nside=16") == 0
        )
    assert run("coadd", "a.fits.gz", "b.fits.gz", "--out=sum.fits") == 0
    for path in folder.glob("*.json"):
        path.unlink()
    with fits.open("b.fits.gz") as file:
        file.verify("exception")
        file.writeto("moved.fits")
    line = refusal(capsys, folder, "coadd", "c.fits.gz", "sum.fits", "moved.fits", "--out=x.fits")
    assert "sum.fits and moved.fits hold some of the same samples" in line
    assert run("coadd", "c.fits.gz", "sum.fits", "--out=x.fits") == 0


def test_one_scan_is_found_in_a_sum_of_many():
    scans = [observe(seed, 600, horns=1) for seed in range(12)]
    total = coadd([binned(*scans[:11]), binned(scans[11])])
    assert len(total.marks) <= 8192
    with pytest.raises(StripelessError, match="same samples"):
        coadd([total, binned(scans[7])])


def unmarked(*scans, **options):
    """A map as earlier releases wrote it."""
    sky = binned(*scans, **options)
    return replace(sky, marks=sky.marks[:0])


def test_maps_without_marks_go_by_their_records():
    a, b = save("a.h5", SCAN), save("b.h5", observe(2, bolometers=True))
    whole, first, second = (unmarked(a, b, half=half) for half in (None, "scan:1", "scan:2"))
    early, late, middle = (unmarked(a, time=time) for time in ("..+60", "+60..", "+50..+90"))
    for pair in [first, second], [early, late], [unmarked(a), binned(b)], [first, unmarked(b)]:
        coadd(pair)
    crossed = unmarked(a, b, half="direction:1")
    for other in first, late, binned(b), coadd([early, late]):
        with pytest.raises(StripelessError, match="same samples"):
            coadd([whole, other])
    for pair in [first, crossed], [early, middle]:
        with pytest.raises(StripelessError, match="same samples"):
            coadd(pair)
    coadd([unmarked(save("a.h5", realisation(seed, 2.0) | {"sigma": [2] * 4})) for seed in (1, 2)])


def test_an_earlier_sum_goes_by_the_names_of_its_maps():
    stripeless.write_map("a.fits", unmarked(SCAN))
    total = coadd(["a.fits", unmarked(observe(2, bolometers=True))])
    total = replace(total, info={key: total.info[key] for key in ("method", "maps", "coord")})
    with pytest.raises(StripelessError, match="same samples"):
        coadd([total, "a.fits"])


def test_a_released_map_adds_to_other_data_but_not_to_its_own_scan():
    for name in "map.fits", "scan.h5":
        shutil.copy(Path(__file__).parents[1] / "released" / name, name)
    with pytest.raises(StripelessError, match="same samples"):
        coadd(["map.fits", stripeless.make_map("scan.h5", 2, baseline_s=2)])
    other = stripeless.make_map(Scan(**observe(1)), 2)
    hits = stripeless.read_map("map.fits").hits.sum() + other.hits.sum()
    assert coadd(["map.fits", other]).hits.sum() == hits
