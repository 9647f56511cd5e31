"""What a sotodlib file shows of the processing that it has had, or still needs."""

from __future__ import annotations

import numpy as np

from stripeless._runtime.notes import listed
from stripeless.io.axis_manager import AxisManager
from stripeless.io.checks import Checker
from stripeless.io.deconvolution import Readout, inverse_taps
from stripeless.io.horizon import Site, parse_site, to_equatorial

_OF_A_PLATE = (
    "hwp_solution",
    "hwp_angle_model",
    "preprocess/hwp_angle",
    "wobble_params",
    "hwpss_stats",
    "demodQ",
)
# The pipeline's filters leave no trace of their own, so any output of it is a sign of them.
_OF_FILTERS = "preprocess", "azss_stats", "azss_model", "qu_common_mode_coeffs"
_TIME_CONSTANTS = "det_cal/tau_eff", "timeconst"
_LONGEST_TAU_S = 0.2  # a longer one is a failed fit, or is not in seconds
_SAME_RAD = 1e-6  # the rounding of an angle in single precision
_SAME_SIGHT_RAD = 1e-4  # 20 arcsec: more than sotodlib's sites and its UT1 differ by
_COMPARED = 200  # samples of the pointing


def signs_of_filters(manager: AxisManager) -> list[str]:
    """The fields which show that the TOD may have been filtered before they were saved."""
    return [path for path in _OF_FILTERS if manager.under(path)]


def require_hwp_angle(manager: AxisManager, check: Checker) -> None:
    """Refuse modulated TOD whose HWP angle is missing, or is still that of the encoder."""
    step = "run sotodlib's hwp_angle_model.apply_hwp_angle_model, and save the observation again"
    if "hwp_angle" not in manager.fields:
        signs = [path for path in _OF_A_PLATE if manager.under(path)]
        if abs(manager.value("obs_info/hwp_freq_mean", 0)) > 0:
            signs.append("obs_info/hwp_freq_mean")
        if signs:
            check.fail(f"{signs[0]} shows a half-wave plate, but hwp_angle is missing: {step}")
    elif manager.under("hwp_angle_model") and np.array_equal(
        manager.value("hwp_angle"), manager.value("hwp_solution/hwp_angle", np.nan), equal_nan=True
    ):
        check.fail(f"hwp_angle is still the uncorrected angle in hwp_solution: {step}")


def require_pointing_model(manager: AxisManager, site: Site | None, check: Checker) -> None:
    """Refuse pointing that is still the encoders', if the file has a model to correct it."""
    paths = (path for path in manager.under("pointing_model") if "pivot" not in path)
    terms = [term for path in paths if (term := np.asarray(manager.value(path))).dtype.kind in "fi"]
    if "naive" in str(manager.value("pointing_model/version")) or not any(map(np.any, terms)):
        return
    if "ancil/az_enc" in manager.fields and _follows_encoders(manager, site):
        check.fail(
            "its pointing is still that of the encoders in ancil, without its pointing_model: run "
            "sotodlib's coords.pointing_model.apply_pointing_model, and save the observation again"
        )


def _follows_encoders(manager: AxisManager, site: Site | None) -> bool:
    def some(path: str) -> np.ndarray:
        values = manager.value(path, np.full(manager.axes["samps"], np.nan))
        return values[:: 1 + len(values) // _COMPARED].astype(float)

    def same(first: np.ndarray, second: np.ndarray, limit: float) -> bool:
        return not np.any(np.abs(np.angle(np.exp(1j * (first - second)))) > limit)

    keys = "az", "el", "boresight", "roll", "corotator"
    az, el, boresight, roll, corotator = (np.radians(some(f"ancil/{key}_enc")) for key in keys)
    if "boresight_equ/ra" in manager.fields:
        el = el if "ancil/el_enc" in manager.fields else some("boresight/el")
        theta, phi, _ = to_equatorial(site or parse_site("so"), some("timestamps"), az, el)
        pairs = [(some("boresight_equ/ra"), phi), (some("boresight_equ/dec"), np.pi / 2 - theta)]
        return all(same(*pair, _SAME_SIGHT_RAD) for pair in pairs)
    # A model may change only the elevation, or only the roll. An absent encoder is NaN throughout.
    rolls = (x for x in (-boresight, roll, el - np.pi / 3 - corotator) if np.isfinite(x).any())
    encoders = {"az": az, "el": el, "roll": next(rolls, roll)}
    return all(same(some(f"boresight/{key}"), x, _SAME_RAD) for key, x in encoders.items())


def require_one_gamma(manager: AxisManager, check: Checker) -> None:
    """Refuse detector angles that differ from those of the file's wire-grid calibration."""
    measured = manager.value("det_info/wiregrid_cal/gamma", np.nan)
    gamma = manager.value("focal_plane/gamma", 0)
    # Angles of 0 have gone into the demodulated Q and U, and can no longer be compared.
    if np.any(gamma) and np.any(np.abs(np.sin(measured - gamma)) > 100 * _SAME_RAD):
        check.fail(
            "focal_plane/gamma differs from the measured det_info/wiregrid_cal/gamma: move the "
            "measured angles to focal_plane.gamma, or remove them, and save the observation again"
        )


class Response:
    """The part of a file's readout filters and time constants that is to be deconvolved.

    sotodlib keeps both after it has deconvolved them, so only the user can say which is left.
    """

    def __init__(self, manager: AxisManager, chosen: str | None, check: Checker) -> None:
        self._manager, self._check = manager, check
        detectors = len(manager.axes["dets"])
        tau_path = next((path for path in _TIME_CONSTANTS if path in manager.fields), "")
        tau_s = np.broadcast_to(manager.value(tau_path, 0.0), detectors).astype(float)
        filters = {path.rpartition("/")[0] for path in manager.under("iir_params")}
        filters = {path for path in filters if manager.value(f"{path}/enabled", True)}
        stated = {}
        if any(f"{path}/{key}" in manager.fields for path in filters for key in Readout._fields):
            stated["iir"] = "iir_params"
        if np.any(tau_s != 0):
            stated["tau"] = tau_path
        self.stated, self.parts = bool(stated), self._chosen(stated, chosen)
        if tau_path and (unit := manager.fields[tau_path].unit):
            tau_s *= check.unit(unit, tau_path, "s")
        known = (tau_s >= 0) & (tau_s <= _LONGEST_TAU_S)
        self.typical_tau_s = float(np.median(tau_s[known])) if known.any() else 0.0
        self._tau_s = tau_s if "tau" in self.parts else np.zeros(detectors)
        self.usable = known | ("tau" not in self.parts)
        self.unusable = f"no {tau_path} from 0 to {_LONGEST_TAU_S} s"

    def _chosen(self, stated: dict[str, str], chosen: str | None) -> dict[str, str]:
        if chosen is None and stated:
            one = ", or iir or tau for only one of them" * (len(stated) > 1)
            self._check.fail(
                f"it has {' and '.join(stated.values())}, but does not show whether the TOD have "
                "been deconvolved: give --deconvolve all if they have not, or --deconvolve none if "
                f"they have{one}"
            )
        if chosen in ("iir", "tau") and chosen not in stated:
            wanted = "iir_params" if chosen == "iir" else _TIME_CONSTANTS[0]
            self._check.fail(f"--deconvolve {chosen} needs {wanted}, which it does not state")
        if chosen == "all" and not stated:
            self._check.fail(
                f"--deconvolve all needs iir_params or {_TIME_CONSTANTS[0]}, and it states neither"
            )
        return {part: path for part, path in stated.items() if chosen in (part, "all")}

    def taps(self, rows: np.ndarray, rate_hz: float) -> dict[int, np.ndarray]:
        """The inverse filter of each of these detectors, by its row."""
        groups = self._filter_paths()[rows]
        taps: dict[int, np.ndarray] = {}
        for path in np.unique(groups):
            own = rows[groups == path]
            found = inverse_taps(self._readout(path), self._tau_s[own], rate_hz)
            if found is None:
                self._check.fail(
                    f"the response in {listed([*self.parts.values()])} is too steep to deconvolve "
                    f"at {rate_hz:.4g} Hz: deconvolve it with sotodlib, and give --deconvolve none"
                )
            taps |= dict(zip(own.tolist(), found, strict=True))
        return taps

    def _filter_paths(self) -> np.ndarray:
        """Where each detector's filter is stated: for the whole file, or for its stream."""
        manager, detectors = self._manager, len(self._tau_s)
        streams = sorted({path.rpartition("/")[0] for path in manager.under("iir_params")})
        streams = [path for path in streams if path != "iir_params"]
        if "iir" not in self.parts or not streams:
            return np.full(detectors, "iir_params")
        names = manager.value("det_info/stream_id", [""] * detectors)
        own = [f"iir_params/{name}" for name in self._check.texts(names, "stream_id", detectors)]
        if set(own) & set(streams):
            return np.array(own)
        if len(set(map(self._readout, streams))) > 1:
            self._check.fail(
                "its iir_params differ by stream, but no det_info/stream_id names them"
            )
        return np.full(detectors, streams[0])

    def _readout(self, path: str) -> Readout:
        if "iir" not in self.parts or not self._manager.value(f"{path}/enabled", True):
            return Readout()
        b, a, fscale = (self._manager.value(f"{path}/{key}") for key in Readout._fields)
        if b is None or a is None or fscale is None:
            self._check.fail(
                f"{path} lacks a, b or fscale: run sotodlib's obs_ops.correct_iir_params, and "
                "save the observation again"
            )
        fscale = self._check.positive(fscale, f"{path}/fscale")
        return Readout(tuple(np.ravel(b)), tuple(np.ravel(a)), fscale)
