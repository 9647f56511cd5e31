"""The telescope's motion under a schedule, and pairs of bolometers."""

import re
import subprocess
import sys
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.baselines import baseline_lengths
from stripeless.analysis.experiment import Experiment
from stripeless.config import load_config
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.config.load import project_root
from stripeless.config.systematics import BaselineStudy
from stripeless.io.horizon import Site, to_equatorial
from stripeless.simulate.pointing import footprint, horn_angles
from stripeless.spectra.window import Window

SITE = "plateau scope -23 -68 5100\n"
# At an elevation of 60 degrees the mount moves twice as fast as the beam.
SCANS = """\
2031-03-01 01:00:00 2031-03-01 01:10:00 0 a 100 120 60 0 0
2031-03-02 01:00:00 2031-03-02 01:07:00 45 a 102 119 58 0 1
"""
ELSEWHERE = """\
2050-09-01 12:00:00 2050-09-01 15:00:00 0 b 340 30 35 0 0
2050-09-02 12:00:00 2050-09-02 12:01:00 0 c 180 180 23.5 0 0
"""


def planned(folder, scans=SCANS, instrument=None, nside=32, **keys):
    (folder / "plan.txt").write_text(SITE + scans)
    scan = ScanStrategy(**{"schedule_file": folder / "plan.txt", "sample_rate_hz": 2} | keys)
    return Experiment(scan, Instrument(**instrument or {"horns": 1}), nside, warns=True)


def test_a_sweep_equals_a_worked_example(tmp_path):
    """20 deg at 2 deg/s take 10 s. Turning at 0.5 deg/s² takes 8 s, and overshoots by 4 deg."""
    experiment = planned(tmp_path, acceleration_deg_s2=0.5)
    scan, layout = experiment.scans[0], experiment.layouts()[0]
    expected = {0: 100, 5: 110, 10: 120, 12: 123, 14: 124, 18: 120, 23: 110, 32: 96, 36: 100}
    azimuth = np.degrees(layout.azimuth[[2 * second for second in expected]])
    assert azimuth == pytest.approx(list(expected.values()))
    assert scan.frequency_hz == pytest.approx(1 / 36)
    seconds = np.arange(1200) / 2 % 18
    assert layout.flags[:, seconds > 10].all()
    assert not layout.flags[:, (seconds > 0) & (seconds < 10)].any()
    assert [scan.samples for scan in experiment.scans] == [1200, 840]
    assert experiment.samples == 2 * 2040
    assert planned(tmp_path, flag_turnarounds=False).layouts()[0].flags is None


def test_the_pointing_is_that_of_erfa(tmp_path):
    experiment = planned(tmp_path, SCANS + ELSEWHERE, sample_rate_hz=0.5)
    for scan in experiment.scans:
        times = scan.entry.start_s + np.arange(scan.samples) / scan.sample_rate_hz
        place = times, scan.azimuth(), np.full(scan.samples, scan.elevation)
        theta, phi, down = to_equatorial(Site(-68, -23, 5100, pressure=0), *place)
        ours = np.array(horn_angles(scan, experiment.plane))[:, 0]
        miss = np.linalg.norm(hp.ang2vec(*ours[:2]) - hp.ang2vec(theta, phi), axis=1)
        # We leave out the site's own speed, worth 0.3 arcsec, and the Sun's bending of light.
        assert miss.max() < np.radians(0.5 / 3600)
        turn = np.sin(ours[2] - down - scan.boresight_angle) * np.sin(theta)
        assert np.abs(turn).max() < np.radians(1 / 3600)


@pytest.mark.parametrize("nside", [8, 128])
def test_the_footprint_holds_every_sample_and_follows_the_scans(tmp_path, nside):
    wide = {"horns": 19, "spacing_deg": 2}
    experiment = planned(tmp_path, SCANS + ELSEWHERE, wide, nside, acceleration_deg_s2=0.2)
    hit = np.unique(np.concatenate([s.pointing.pixel.ravel() for s in experiment.layouts()]))
    pixels = footprint(experiment.scans, experiment.plane, nside)
    assert np.isin(hit, pixels).all()
    assert (np.diff(pixels) > 0).all()
    if nside == 128:
        assert len(pixels) < 2 * len(hit)
        assert experiment.sky_fraction == pytest.approx(len(hit) / (12 * nside**2), rel=0.3)


def test_the_keys_that_a_schedule_replaces_neither_block_it_nor_count(tmp_path):
    usual = planned(tmp_path).scan
    unobservable = {"dec_deg": 80, "frequency_hz": 50, "duration_s": 0.1, "amplitude_deg": 1}
    assert planned(tmp_path, **unobservable, speed_deg_s=1).scan.effective() == usual.effective()
    assert ScanStrategy(**usual.effective()).effective() == usual.effective()
    assert planned(tmp_path, speed_deg_s=2).scan.effective() != usual.effective()
    turning = ScanStrategy(acceleration_deg_s2=3, flag_turnarounds=False)
    assert turning.effective() == ScanStrategy().effective()


def test_scans_that_cannot_be_sampled(tmp_path, caplog):
    with pytest.raises(StripelessError, match=r"line 2: the sweep makes 0\.0357 cycles a second"):
        _ = planned(tmp_path, sample_rate_hz=0.1).scans
    with pytest.raises(StripelessError, match="line 4: the scan has 108,000,000 samples"):
        _ = planned(tmp_path, SCANS + ELSEWHERE, sample_rate_hz=10_000).scans
    assert [s.name for s in planned(tmp_path, SCANS.replace("01:10", "01:00")).scans] == ["scan001"]
    assert "line 2: a scan of under 2 samples is left out" in caplog.text
    assert len(planned(tmp_path, acceleration_deg_s2=0.1).scans) == 2
    assert "turnarounds take 80% of the schedule" in caplog.text


def test_the_sizes_need_no_compiler(tmp_path):
    script = (
        "import sys; from stripeless.analysis.experiment import *;"
        "e = Experiment(ScanStrategy(schedule_file=sys.argv[1]), Instrument(), 8);"
        "assert e.samples and e.sky_fraction and not {'numba', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, planned(tmp_path).scan.schedule_file], check=True)


def test_pairs_of_bolometers_measure_i_q_and_u_between_them():
    experiment = Experiment(ScanStrategy(), Instrument(horns=7, bolometers=True, diodes=4), 8)
    plane, detectors = experiment.plane, experiment.plane.detectors
    assert (experiment.stokes, detectors.name[:3]) == ("IQU", ("h00_A", "h00_B", "h01_A"))
    response = replace(detectors, angle=detectors.angle + plane.angle[detectors.horn]).response()
    np.testing.assert_allclose(response.T @ response, np.diag([14, 6, 8]), atol=1e-12)
    for row in np.unique(plane.y.round(9)):
        assert set(np.degrees(plane.angle[plane.y.round(9) == row])) == {0, 45}
    assert "diodes" not in experiment.instrument.effective()


@pytest.mark.parametrize("receivers", [{}, {"bolometers": True}])
def test_the_study_of_baselines_takes_a_schedule(tmp_path, receivers):
    experiment = planned(tmp_path, instrument={"horns": 7} | receivers)
    hits = np.bincount(experiment.layouts()[0].pointing.pixel.ravel())
    pixels = np.flatnonzero(hits > 400)
    noise = NoiseCase(neq_uK_sqrt_s=1, f_knee_hz=0.1, alpha=1.5)
    study = BaselineStudy(case="any", baselines_s=[1, 60], shapes=[], realisations=3)
    window = Window(32, pixels, np.ones(len(pixels)))
    best, short, long = baseline_lengths(experiment, noise, {}, window, study, 1)["excess_percent"]
    assert best == 0 < short < long


def test_the_example_of_the_forecast_page_crosses_one_patch(tmp_path):
    page = (project_root() / "docs" / "forecast.md").read_text(encoding="utf-8")
    for language, name in ("text", "schedule.txt"), ("yaml", "plan.yaml"):
        (tmp_path / name).write_text(re.search(f"(?s)```{language}\n(.*?)```", page)[1])
    experiment = Experiment.of(load_config([tmp_path / "plan.yaml"]))
    assert (experiment.stokes, experiment.samples) == ("IQU", 38 * 4 * 5400 * 20)
    rising, setting = (footprint([scan], experiment.plane, 64) for scan in experiment.scans[:2])
    assert np.isin(rising, setting).mean() > 0.6
