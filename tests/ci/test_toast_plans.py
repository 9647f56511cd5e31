"""Our simulation of a schedule and a focal plane against TOAST's SimGround, on the same files.

With `-s` it prints the figures of docs/forecast.md.
"""

import healpy
import numpy as np
import pytest
from peer_files import write_with

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.experiment import Experiment
from stripeless.config import load_config
from stripeless.config.load import project_root
from stripeless.io.schedule import read_schedule
from stripeless.simulate.pointing import horn_angles

NSIDE, RATE_HZ, HWP_HZ = 256, 20.0, 1.9
NOT_SCIENCE = 15  # the bits of the flags that TOAST does not map
# Aberration moves a direction by up to 20.5 arcsec. TOAST makes one rotation of three directions
# that it has moved, so its sky may be off by that much twice over.
ARCSEC, ALLOWED_ARCSEC = np.radians(1 / 3600), 45


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_with("TOAST_PYTHON", "write_toast_plan.py", tmp_path_factory.mktemp("plan"))


def planned(folder, plane="focalplane.h5", hwp_hz=0, band=None):
    scan = {"sample_rate_hz": RATE_HZ, "speed_deg_s": 1.3, "acceleration_deg_s2": 1.7}
    keys = {
        "scan": scan | {"schedule_file": folder / "schedule.txt"},
        "instrument": {
            "focal_plane_file": folder / plane,
            "hwp_hz": hwp_hz,
            "band": band,
            "beam_fwhm_arcmin": 30,
        },
        "noise_cases": {"mine": {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.1, "alpha": 1}},
        "maps": {"nside": NSIDE},
    }
    return Experiment.of(load_config([project_root() / "config" / "own-data.yaml"], keys))


def beside_theirs(folder, experiment):
    """Each scan, its layout, TOAST's observation, and our rows in the order of TOAST's."""
    assert len(experiment.scans) == len(list(folder.glob("scan*.npz"))) > 4
    for scan, layout in zip(experiment.scans, experiment.layouts(), strict=True):
        theirs = np.load(folder / f"{scan.name}.npz")
        assert sorted(layout.detectors.name) == list(theirs["names"])
        yield scan, layout, theirs, np.argsort(layout.detectors.name)


@pytest.mark.parametrize(("version", "fields"), [(1, 24), (2, 22), (3, 11), (4, 9), (5, 9)])
def test_every_version_that_toast_writes_is_read(folder, version, fields):
    (path,) = folder.glob(f"version{version}.*")
    assert len(path.read_text().splitlines()[-1].split(None if version % 2 else "|")) == fields
    entries, stated = read_schedule(path), np.load(folder / "stated.npy")
    times = [(e.start_s, e.start_s + e.duration_s) for e in entries]
    angles = [(e.boresight_angle, e.azimuth, e.azimuth + e.throw, e.elevation) for e in entries]
    np.testing.assert_allclose(np.hstack([times, angles]), stated, rtol=0, atol=1e-12)
    assert len(set(stated[:, 2])) > 1 and stated[:, 2].all()
    site = np.degrees([entries[0].latitude, entries[0].longitude])
    assert site == pytest.approx([-22.958, -67.786])


@pytest.mark.parametrize("version", ["version4.txt", "version5.ecsv"])
def test_a_repeated_line_is_refused(folder, tmp_path, version):
    text = (folder / version).read_text()
    (tmp_path / version).write_text(text + text.splitlines()[-1])
    with pytest.raises(StripelessError, match=f"line {len(text.splitlines()) + 1}: .*count twice"):
        read_schedule(tmp_path / version)


def test_one_of_two_bands_is_chosen(folder):
    with pytest.raises(StripelessError, match=r"90 GHz, 150 GHz.*instrument\.band"):
        _ = planned(folder, "bands.h5").plane
    sizes = [len(planned(folder, "bands.h5", band=band).plane.detectors) for band in (90, "f150")]
    assert sizes == [4, 10]


def test_the_samples_the_motion_and_the_turnarounds(folder):
    worst = flagged = samples = differing = 0
    for _, layout, theirs, _ in beside_theirs(folder, planned(folder)):
        assert layout.samples == len(theirs["azimuth"])
        miss = np.angle(np.exp(1j * (layout.azimuth - theirs["azimuth"])))
        worst, turning = max(worst, np.abs(miss).max()), theirs["flags"] & NOT_SCIENCE > 0
        assert (layout.all_flags() == layout.bad(0)).all()
        differing += np.count_nonzero(layout.bad(0) != turning)
        flagged, samples = flagged + turning.sum(), samples + layout.samples
    print(
        f"\n{samples} samples, {flagged} flagged, {differing} differ; {worst / ARCSEC:.3f} arcsec"
    )
    assert worst < 0.1 * ARCSEC  # TOAST's clock, in Unix seconds, has steps of 0.2 us
    assert differing == 0 < flagged


@pytest.mark.parametrize("plane", ["focalplane.h5", "telescope.h5"])
def test_each_detector_looks_the_same_way(folder, plane):
    experiment, misses = planned(folder, plane), []
    assert sorted(np.bincount(experiment.plane.detectors.horn)) == [1, 2, 2, 2, 2]
    for scan, layout, theirs, rows in beside_theirs(folder, experiment):
        theta, phi, _ = np.array(horn_angles(scan, experiment.plane))[
            :, layout.detectors.horn[rows]
        ]
        sight = healpy.ang2vec(theta.ravel(), phi.ravel())
        misses += [np.linalg.norm(sight - theirs["sight"].reshape(-1, 3), axis=1) / ARCSEC]
    miss = np.concatenate(misses)
    print(f"\ndirections: rms {np.sqrt(np.mean(miss**2)):.1f}, at most {miss.max():.1f} arcsec")
    assert miss.max() < ALLOWED_ARCSEC


@pytest.mark.parametrize("hwp_hz", [0, HWP_HZ])
def test_each_detector_has_the_same_weights(folder, hwp_hz):
    experiment, worst = planned(folder, hwp_hz=hwp_hz), 0
    for _, layout, theirs, rows in beside_theirs(folder, experiment):
        response, pointing = layout.detectors.response()[rows], layout.pointing
        horns = (pointing.cos2psi + 1j * pointing.sin2psi)[layout.detectors.horn[rows]]
        ours = horns * (response[:, 1] + 1j * response[:, 2])[:, None]
        if hwp_hz:
            # Our HWP starts each scan at 0. TOAST's has turned since 1970.
            ours = ours * np.exp(4j * theirs["hwp_angle"][0])
        i, q, u = np.moveaxis(theirs["plate" if hwp_hz else "bare"], -1, 0)
        assert (i == response[:, :1]).all()
        np.testing.assert_allclose(np.abs(ours), np.hypot(q, u), rtol=1e-5)
        worst = max(worst, np.abs(np.angle(ours / (q + 1j * u))).max() / 2)
    print(f"\npolarisation angles, HWP at {hwp_hz} Hz: at most {worst / ARCSEC:.1f} arcsec")
    assert worst < 2 * ALLOWED_ARCSEC  # the meridians converge


def test_the_hit_map(folder):
    theirs = np.load(folder / "hits.npy")
    ours = np.zeros_like(theirs)
    for layout in planned(folder).layouts():
        pixel = layout.pointing.pixel[layout.detectors.horn]
        ours += np.bincount(pixel[~layout.all_flags()], minlength=len(ours))
    moved, seen = np.abs(ours - theirs).sum() / 2 / ours.sum(), (ours + theirs) > 0
    correlation = np.corrcoef(ours[seen], theirs[seen])[0, 1]
    print(f"\n{ours.sum()} hits in {seen.sum()} pixels, {moved:.2%} moved, r = {correlation:.5f}")
    assert ours.sum() == theirs.sum()
    # A sample changes pixel only if it is within the pointing's difference of an edge.
    assert moved < ALLOWED_ARCSEC * ARCSEC / healpy.nside2resol(NSIDE)
