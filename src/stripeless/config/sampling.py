"""Frequencies that a simulation's sample rate cannot hold. Most are mistakes of unit."""

from collections.abc import Mapping

from stripeless.config.experiment import NoiseCase, highest

_FASTEST_HWP_HZ = 20  # real plates make a few turns a second, so more is a speed in rpm
_HIGHEST_AIR_KNEE_HZ = 10  # the atmosphere can outweigh the white noise up to here


def check_sampling(rate_hz: float, hwp_hz: float, cases: Mapping[str, NoiseCase]) -> None:
    """Raise if the plate's modulation, a knee or a simulated tone is not below Nyquist."""
    if hwp_hz > _FASTEST_HWP_HZ:
        raise ValueError(
            f"instrument.hwp_hz is in turns per second, and no plate makes {hwp_hz:g}: for "
            f"{hwp_hz:g} rpm, give {hwp_hz / 60:.4g}"
        )
    slower = f"lower instrument.hwp_hz below {rate_hz / 8:g}"
    _below_nyquist(
        "the plate's modulation (4 times instrument.hwp_hz)", 4 * hwp_hz, rate_hz, slower
    )
    for name, case in cases.items():
        key = f"noise_cases.{name}"
        if not case.spectrum_file:
            check_knee(f"{key}.f_knee_hz", highest(case.f_knee_hz), rate_hz)
        if case.atmosphere and case.atmosphere.f_knee_hz > _HIGHEST_AIR_KNEE_HZ:
            check_knee(f"{key}.atmosphere.f_knee_hz", case.atmosphere.f_knee_hz, rate_hz)
        if case.lines:
            f_hz, fix = case.lines.frequency_hz * (1 + case.lines.drift), "lower its frequency_hz"
            _harmonics(f"{key}.lines", case.lines.amplitudes_uK, f_hz, rate_hz, fix)
        if case.hwpss:
            _harmonics(f"{key}.hwpss", case.hwpss.amplitudes_uK, hwp_hz, rate_hz, "slow the plate")


def check_knee(key: str, knee_hz: float, rate_hz: float, section: str = "scan") -> None:
    fix = f"if it is {knee_hz:g} mHz, give {knee_hz / 1000:g}"
    _below_nyquist(key, knee_hz, rate_hz, fix, section)


def _harmonics(key: str, amplitudes: list[float], f_hz: float, rate_hz: float, fix: str) -> None:
    last = max((k for k, size in enumerate(amplitudes, start=1) if size), default=0)
    fix = "shorten its amplitudes_uK" if 2 * f_hz < rate_hz else fix
    _below_nyquist(f"harmonic {last} of {key}", last * f_hz, rate_hz, fix)


def _below_nyquist(what: str, f_hz: float, rate_hz: float, fix: str, section: str = "scan") -> None:
    if 2 * f_hz >= rate_hz:
        raise ValueError(
            f"{what} is at {f_hz:g} Hz, not below the Nyquist frequency of {rate_hz / 2:g} Hz: "
            f"raise {section}.sample_rate_hz to {2.5 * f_hz:g}, or {fix}"
        )
