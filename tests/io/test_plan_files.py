"""TOAST's schedules and focal planes, in files that the tests write."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.experiment import Experiment
from stripeless.config.experiment import Instrument, ScanStrategy
from stripeless.io import schedule
from stripeless.io.schedule import read_schedule
from stripeless.io.toast_focal_plane import read_toast_focal_plane

SITE = "# Site Telescope Latitude Longitude Altitude\nplateau scope -23.5 -67.25 5100\n"
SCAN = "2030-01-01 23:50:00 2030-01-02 00:20:30 45.5 deep 350 20.5 50 0 0\n"
SUN_AND_MOON = "S 1 2 3 4 5 6 7 8 0.5"
VERBOSE = SCAN.replace("45.5", "62502.99 62503.01 45.5").replace("50 0 0", f"50 {SUN_AND_MOON} 0 0")
ECSV = """\
# %ECSV 1.0
# ---
# datatype:
# - {name: name, datatype: string}
# - {name: start_time, datatype: string}
# - {name: stop_time, datatype: string}
# - {name: boresight_angle, unit: deg, datatype: float64}
# - {name: azmin, datatype: float64}
# - {name: azmax, unit: deg, datatype: float64}
# - {name: el, unit: arcmin, datatype: float64}
# meta: !!omap
# - site_lat: !astropy.units.Quantity
#     unit: &id001 !astropy.units.Unit {unit: deg}
#     value: -23.5
# - site_lon: !astropy.units.Quantity
#     unit: *id001
#     value: -67.25
name start_time stop_time boresight_angle azmin azmax el
"deep field" 2030-01-01T23:50:00+00:00 2030-01-01T21:20:30-03:00 45.5 350 20.5 3000
"""


def with_bars(line):
    day, time, last_day, last_time, *rest = line.split()
    fields = [f"{day} {time}", f"{last_day} {last_time}", *rest]
    return " | ".join(fields).replace("deep", "deep field") + "\n"


SCHEDULES = {
    "version 1": SITE + VERBOSE.replace("\n", " 0.1\n"),
    "version 1 without its last column": SITE + VERBOSE,
    "version 2": SITE + with_bars(VERBOSE + " 0.1"),
    "version 2 without its last column": SITE + with_bars(VERBOSE),
    "version 3": SITE + SCAN,
    "version 4": "high plateau|scope|-23.5|-67.25|5100\n" + with_bars(SCAN),
    "bars only in the scans": SITE + with_bars(SCAN),
    "version 5": ECSV,
    "special lines": SITE + "SPECIAL calibration\n\n" + SCAN + "# the end",
    "a spreadsheet's": (SITE + SCAN)
    .replace(" ", "\t")
    .replace(".", ",")
    .replace("02\t00", "02\t0"),
}


def saved(folder, text, encoding="utf-8"):
    (folder / "plan.txt").write_bytes(text.encode(encoding))
    return folder / "plan.txt"


@pytest.mark.parametrize("text", SCHEDULES.values(), ids=SCHEDULES)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_every_version_gives_the_same_scan(tmp_path, text, encoding, end):
    (entry,) = read_schedule(saved(tmp_path, text.replace("\n", end), encoding))
    days = 60 * 365 + 15  # from 1970 to 2030
    assert (entry.start_s, entry.duration_s) == ((days + 1) * 86400 - 600, 1830)
    assert np.degrees([entry.latitude, entry.longitude]) == pytest.approx([-23.5, -67.25])
    angles = entry.boresight_angle, entry.azimuth, entry.throw, entry.elevation
    assert np.degrees(angles) == pytest.approx([45.5, 350, 30.5, 50])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no scans"),
        (SITE, "has no scans"),
        (SCAN, "line 1: a TOAST ground schedule starts with 5 fields"),
        (SITE.replace("-23.5", "-123.5") + SCAN, "line 2: the latitude is -123.5"),
        (SITE + SCAN + SCAN[:50], "line 4: it has 6 fields, but the first scan has 11"),
        (SITE + SCAN.replace("deep", "deep field"), "line 3: it has 12 fields"),
        (SITE + SCAN.replace("350", "nan"), "line 3: the minimum azimuth: 'nan' is not a number"),
        (SITE + SCAN.replace("350", "-350"), "line 3: the azimuths -350 and 20.5 are more than"),
        (SITE + SCAN.replace(" 50 ", " 90 "), "line 3: the elevation is 90 degrees"),
        (SITE + SCAN.replace("2030-01-01", "01/01/2030"), "line 3: the start is '01/01/2030 23"),
        (SITE + SCAN.replace("01-02", "02-30"), "line 3: the stop is '2030-02-30"),
        (SITE + SCAN.replace("01-02", "01-01"), "line 3: the scan stops before it starts"),
        (SITE + SCAN.replace("01-02", "01-04"), "line 3: the scan lasts 48.5083 hours"),
        (SITE + SCAN.replace("2030", "2130"), "line 3: the start must be in the years"),
        (ECSV.replace("site_lon", "site"), "it has no site_lon"),
        (ECSV.replace("*id001", "*id002"), "not valid ECSV"),
        (ECSV.replace("azmax", "az_max"), "it has no azmax"),
        (ECSV.replace(" 3000", ""), "not valid ECSV"),
        (ECSV.replace(" 3000", ' ""'), "line 19: the elevation: 'nan' is not a number"),
        (ECSV.replace("arcmin", "m"), "el must be an angle"),
        (SITE + SCAN + SCAN, "line 4: this scan starts before that of line 3 stops"),
        (SITE + SCAN.replace("23:50:00", "23:59:00") + SCAN, "line 3: .* that of line 4 stops"),
    ],
)
def test_a_faulty_schedule_is_refused_by_line(tmp_path, text, message):
    with pytest.raises(StripelessError, match=f"plan.txt.*{message}"):
        read_schedule(saved(tmp_path, text))


def test_too_many_scans_are_refused(tmp_path):
    with pytest.raises(StripelessError, match="100,001 scans, and the limit is 100,000"):
        read_schedule(saved(tmp_path, SITE + "x\n" * (schedule.MOST_SCANS + 1)))


def test_a_scan_may_start_as_another_stops(tmp_path):
    second = SCAN.replace("00:20:30", "00:40:00").replace("01 23:50:00", "02 00:20:30")
    assert len(read_schedule(saved(tmp_path, SITE + second + SCAN))) == 2


def toast_plane(folder, label="focalplane", **changes):
    """A detector pair 2 degrees above the boresight, and a lone detector 3 degrees to its right.

    The lone detector is listed between the two of the pair.
    """
    turns = [(180, 2, 10 - 180), (-90, 3, 45 + 90), (180, 2, 100 - 180)]
    columns = {
        "name": np.array([b"upA", b"right", b"upB"]),
        "quat": Rotation.from_euler("ZYZ", turns, degrees=True).as_quat(),
        "pol_leakage": np.array([0, 0.25, 0.6]),
    }
    columns = {key: value for key, value in (columns | changes).items() if value is not None}
    table = np.zeros(3, [(key, value.dtype, value.shape[1:]) for key, value in columns.items()])
    for key, value in columns.items():
        table[key] = value
    with h5py.File(folder / "plane", "w") as file:
        file[label] = table
    return Experiment(ScanStrategy(), Instrument(focal_plane_file=folder / "plane"), 16, warns=True)


@pytest.mark.parametrize("label", ["focalplane", "instrument/focalplane"])
def test_detectors_at_one_place_share_a_horn(tmp_path, label, caplog):
    caplog.set_level("INFO", "stripeless")
    experiment = toast_plane(tmp_path, label)
    plane, detectors = experiment.plane, experiment.plane.detectors
    np.testing.assert_allclose(np.degrees([plane.x, plane.y]), [[0, 3], [2, 0]], atol=1e-12)
    assert (detectors.name, list(detectors.horn)) == (("upA", "upB", "right"), [0, 0, 1])
    assert np.degrees(detectors.angle) == pytest.approx([10, 100, 45])
    assert detectors.efficiency == pytest.approx([1, 0.25, 0.6])
    assert experiment.stokes == "IQU"
    assert plane.select([1]).detectors.name == ("right",)
    assert "3 bolometers in 2 horns. Its noise, beam and sample rate are not" in caplog.text
    assert set(experiment.instrument.effective()) == {"focal_plane_file", "hwp_hz"}


def test_an_efficiency_may_stand_for_the_leakage(tmp_path):
    experiment = toast_plane(tmp_path, pol_leakage=None, pol_efficiency=np.array([0.9, 0.8, 0.7]))
    assert experiment.plane.detectors.efficiency == pytest.approx([0.9, 0.7, 0.8])


@pytest.mark.parametrize(
    "bands",
    [{"bandcenter": np.array([90.0, 150, 151])}, {"band": np.array([b"f090", b"f150", b"f150"])}],
)
def test_of_several_bands_one_must_be_chosen(tmp_path, bands):
    assert len(toast_plane(tmp_path, bandcenter=np.array([148.0, 150, 153])).plane) == 2
    with pytest.raises(StripelessError, match=r"several bands .*90.*150.*instrument\.band"):
        _ = toast_plane(tmp_path, **bands).plane
    chosen = read_toast_focal_plane(tmp_path / "plane", ["150"])
    assert chosen["detectors"].name == ("right", "upB")
    assert len(read_toast_focal_plane(tmp_path / "plane", ["f090", "f150"])["detectors"]) == 3
    with pytest.raises(StripelessError, match=r"instrument\.band is 220"):
        read_toast_focal_plane(tmp_path / "plane", ["220"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"label": "other"}, "it is not a TOAST focal plane"),
        ({"quat": None}, "has no column quat"),
        ({"quat": np.ones((3, 3))}, "must hold four numbers"),
        ({"quat": np.full((3, 4), np.nan)}, "the length of the quaternion"),
        ({"quat": np.eye(4)[[3, 0, 3]]}, "detector right is not within 45 degrees"),
        ({"name": np.array([b"a", b"b", b"a"])}, "'a'"),
        ({"pol_leakage": np.array([0, 5.0, 0])}, "pol_leakage"),
    ],
)
def test_a_faulty_focal_plane_is_refused(tmp_path, changes, message):
    with pytest.raises(StripelessError, match=message):
        _ = toast_plane(tmp_path, **changes).plane
