"""`Scan`: a scan held in a user's arrays, or in the matching datasets of a scan file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stripeless.data.noise import Correlation
from stripeless.data.scan import Detectors
from stripeless.io import limits
from stripeless.io.checks import TO_MICROKELVIN, Array, Checker, label_of
from stripeless.io.frames import FRAMES
from stripeless.io.hdf5 import Stored, Streams
from stripeless.io.quaternions import Angles
from stripeless.io.reader import FlagSet, ScanReader

_TURN = 2 * np.pi + 1e-5


class Scan(ScanReader):
    """One scan's time-ordered data (TOD), pointing and detectors, from your own arrays.

    A scan is a stretch of evenly spaced samples with stationary noise, usually one
    constant-elevation scan (CES). A horn is a set of detectors that share one pointing. The model
    of a sample is::

        intensity * I + efficiency * (Q cos 2a + U sin 2a) + noise

    where ``a = psi + angle``, or ``a = psi + 2 hwp - angle`` behind a half-wave plate (HWP). The
    noise PSD is ``sigma**2 * (1 + (f_knee_hz / f)**alpha)``, and ``make_map`` fits whichever of its
    parameters you leave out. All angles are in radians. Your arrays are neither copied nor changed.

    Parameters
    ----------
    signal : array of shape (detector, sample)
        The TOD, in ``units``. For one detector the shape may be (sample,).
    theta, phi : array of shape (horn, sample)
        Each horn's HEALPix colatitude and longitude. For one horn the shape may be (sample,).
    psi : array of shape (horn, sample)
        Each horn's polarisation angle on the sky, without the HWP. In the COSMO convention it runs
        from south towards east, and in the IAU convention from north towards east.
    sample_rate_hz : float
        Samples per second.
    units : {"uK_CMB", "mK_CMB", "K_CMB"}, default "uK_CMB"
        The unit of ``signal`` and ``sigma``.
    coord : {"C", "G", "E"}, default "C"
        The frame of the pointing: equatorial, Galactic or ecliptic.
    pol_convention : {"COSMO", "IAU"}, default "COSMO"
        The convention of ``psi``, ``angle`` and ``hwp``. The two differ in sign.
    flags : array of shape (detector, sample) or (sample,), optional
        Non-zero where a sample must not be used.
    hwp : array of shape (sample,), optional
        The angle of the HWP.
    azimuth : array of shape (sample,), optional
        The azimuth of the boresight. The ground templates and the azimuth filters need it.
    names : sequence of str, optional
        The detectors' names. By default their row numbers.
    horn : array of int, shape (detector,), optional
        Each detector's row of ``theta``, ``phi`` and ``psi``. You may leave it out if those have a
        single row, or a row for each detector. Detectors that point alike then share a horn.
    angle : float or array of shape (detector,), default 0.0
        Each detector's polarisation angle within its horn: 0 and pi/2 for a bolometer pair, or 0
        and pi/4 for the Q and U outputs of a correlation receiver.
    intensity : float or array of shape (detector,), default 1.0
        The response to I: 1 for a bolometer, 0 for a correlation receiver.
    efficiency : float or array of shape (detector,), default 1.0
        The polarisation efficiency. With 0, a detector sees only I.
    sigma : float or array of shape (detector,), optional
        The white-noise level of one sample, in ``units``: the NET times ``sqrt(sample_rate_hz)``.
    f_knee_hz : float or array of shape (detector,), optional
        The knee frequency of the 1/f noise. 0 means white noise.
    alpha : float or array of shape (detector,), optional
        The slope of the 1/f noise, as a positive number.
    correlation : float or array of shape (detector, detector), optional
        The correlation coefficients of the 1/f noise. One number applies to any two detectors.
    white_correlation : float or array of shape (detector, detector), optional
        The correlation coefficients of the white noise, which must be 0 between horns. One number
        applies to any two detectors of a horn. By default the white noise is uncorrelated.
    name : str, default "scan"
        The scan's name in messages and in a map's ``info``.
    times : array of shape (sample,), optional
        Timestamps in seconds, as Unix time if the dates are known. ``make_map`` splits the scan
        wherever they have a gap.
    bands : str or sequence of str, optional
        Each detector's frequency band, such as ``"150 GHz"`` or ``"f090"``, or one for all.
    low_passed : bool, default False
        Whether the TOD were low-pass filtered well below the Nyquist frequency, as demodulated data
        are. The noise is then fitted only below the cut-off.

    Attributes
    ----------
    name : str
        The scan's name.
    sample_rate_hz : float
        Samples per second.
    coord : str
        The frame of the pointing: ``"C"``, ``"G"`` or ``"E"``.
    bands : tuple of str, or None
        Each detector's frequency band, if known.

    Raises
    ------
    StripelessError
        If an array has the wrong shape, or a value is out of range.

    See Also
    --------
    open_scan : Open a scan in a file.

    Notes
    -----
    The properties ``signal``, ``flags``, ``theta``, ``phi``, ``psi``, ``hwp``, ``azimuth``,
    ``times``, ``names``, ``horn``, ``angle``, ``intensity`` and ``efficiency`` give the data back,
    read-only, in uK and the COSMO convention. The method ``replace`` makes a changed copy. Any
    other member is internal.

    Examples
    --------
    A bolometer pair in one horn looks at one point, at two angles. The TOD are in mK:

    >>> import numpy as np
    >>> import stripeless
    >>> scan = stripeless.Scan(
    ...     signal=[[0.012, 0.013], [0.008, 0.007]],
    ...     theta=[1.0, 1.0],
    ...     phi=[2.0, 2.0],
    ...     psi=[0, np.pi / 4],
    ...     sample_rate_hz=1,
    ...     units="mK_CMB",
    ...     names=["A", "B"],
    ...     angle=[0, np.pi / 2],
    ...     sigma=0.001,
    ... )
    >>> scan.signal.round(3)  # uK
    array([[12., 13.],
           [ 8.,  7.]])
    >>> stripeless.make_map(scan, nside=2, method="bin").values.round(3)  # I, Q, U
    array([[10.,  2.,  3.]])
    """

    def __init__(
        self,
        signal: ArrayLike,
        theta: ArrayLike,
        phi: ArrayLike,
        psi: ArrayLike,
        sample_rate_hz: float,
        *,
        units: str = "uK_CMB",
        coord: str = "C",
        pol_convention: str = "COSMO",
        flags: ArrayLike | None = None,
        hwp: ArrayLike | None = None,
        azimuth: ArrayLike | None = None,
        names: ArrayLike | None = None,
        horn: ArrayLike | None = None,
        angle: ArrayLike = 0.0,
        intensity: ArrayLike = 1.0,
        efficiency: ArrayLike = 1.0,
        sigma: ArrayLike | None = None,
        f_knee_hz: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        correlation: ArrayLike | Correlation | None = None,
        white_correlation: ArrayLike | None = None,
        name: str = "scan",
        times: ArrayLike | None = None,
        bands: ArrayLike | None = None,
        low_passed: bool = False,
    ) -> None:
        super().__init__(str(name), "arrays")
        check = Checker(self.name)
        rate_hz = check.positive(sample_rate_hz, "sample_rate_hz")
        self.coord = check.choice(coord, "coord", FRAMES)
        units = check.choice(units, "units", TO_MICROKELVIN)
        convention = check.choice(pol_convention, "pol_convention", ("COSMO", "IAU"))
        self._iau, self.low_passed = convention == "IAU", bool(low_passed)
        self.record |= {"units": {"signal": units}, "coord": self.coord}
        self.record["pol_convention"] = convention

        count = self._take_signal(check, signal, flags, TO_MICROKELVIN[units])
        self._take_angles(check, theta, phi, psi, hwp=hwp, azimuth=azimuth, times=times)
        self._take_detectors(check, check.names(names, count), horn, angle, intensity, efficiency)
        self._take_clock(rate_hz)
        if bands is not None:
            each = [bands] * count if np.isscalar(bands) else bands
            self.bands = check.texts(each, "bands", count)

        named = self.detectors.name
        self.stated_noise = check.noise(named, TO_MICROKELVIN[units], sigma, f_knee_hz, alpha)
        if correlation is not None:
            self.stated_noise["correlation"] = check.correlation(correlation, "correlation", count)
        if white_correlation is not None:
            horns = self.detectors.horn
            self.white_correlation = check.white_correlation(white_correlation, named, horns)

    def _take_signal(self, check: Checker, signal: Any, flags: Any, to_uK: float) -> int:
        self._signal = check.array(signal, "signal")
        shape, self._components = self._signal.shape, [(_streams(self._signal), to_uK)]
        if len(shape) not in (1, 2):
            check.fail(f"signal has shape {shape}, but should be (detector, sample)")
        count, samples = (1, *shape)[-2:]
        limits.check_shape(f"{self.name}: signal", count, samples)
        self.span = slice(0, samples)
        if flags is not None:
            stated = check.array(flags, "flags", (count, samples), (samples,))
            self.flag_sets["detector"] = FlagSet(_streams(stated).rows)
        if np.ma.is_masked(self._signal):
            hidden = np.ma.getmaskarray(np.asanyarray(self._signal))
            self.flag_sets["masked"] = FlagSet(_InMemory(hidden).rows)
        return count

    def _take_angles(self, check: Checker, theta: Any, phi: Any, psi: Any, **shared: Any) -> None:
        theta = check.array(theta, "theta")
        if len(theta.shape) not in (1, 2) or theta.shape[-1] != self.samples or 0 in theta.shape:
            check.fail(
                f"{label_of(theta, 'theta')} has shape {theta.shape} and signal has "
                f"{self._signal.shape}, but they should be (horn, sample) and (detector, sample)"
            )
        self._given = {"theta": theta}
        for key, value in ("phi", phi), ("psi", psi):
            self._given[key] = check.array(value, key, theta.shape)
        for key, value in shared.items():
            if value is not None:
                self._given[key] = check.array(value, key, (self.samples,))

    def _take_detectors(
        self,
        check: Checker,
        names: tuple[str, ...],
        horn: Any,
        angle: Any,
        intensity: Any,
        efficiency: Any,
    ) -> None:
        rows = self._pointing_row_of_each(check, names, horn)
        angle = check.each(angle, "angle", names, -_TURN, _TURN, "in radians, not degrees")
        if horn is None and rows.any():
            rows, turn = _shared_rows(*(self._given[key] for key in ("theta", "phi", "psi")))
            angle = (angle + (-turn if "hwp" in self._given else turn)) % np.pi
        self._pointing_rows, horn = np.unique(rows, return_inverse=True)
        detectors = Detectors(
            names,
            horn,
            -angle if self._iau else angle,
            check.each(intensity, "intensity", names, -10, 10, "a fraction, such as 0 or 1"),
            check.each(efficiency, "efficiency", names, 0, 2, "a fraction, such as 0.95"),
        )
        self._describe(detectors, self.samples)

    def _pointing_row_of_each(
        self, check: Checker, names: tuple[str, ...], horn: Any
    ) -> np.ndarray:
        horns = (1, *self._given["theta"].shape)[-2]
        if horn is None and horns not in (1, len(names)):
            check.fail(
                f"there are {len(names)} detectors and {horns} rows of pointing: "
                "give horn, the row of each detector"
            )
        horn = np.arange(len(names)) % horns if horn is None else horn
        rule = f"a row of the pointing, from 0 to {horns - 1}"
        rows = check.each(horn, "horn", names, 0, horns - 1, rule)
        if (rows % 1).any():
            check.fail(f"{label_of(horn, 'horn')} must hold whole numbers")
        return rows.astype(int)

    def label(self, key: str) -> str:
        """The name of an angle or of the times in messages. This is internal.

        :meta private:
        """
        return label_of(self._given.get(key), key)

    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        rows = self._pointing_rows[horns]
        streams = (_streams(self._given[key]).rows(rows, span) for key in ("theta", "phi", "psi"))
        for theta, phi, psi in zip(*streams, strict=True):
            yield theta, phi, self._cosmo(psi)

    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        if key not in self._given:
            return None
        values = _whole(self._given[key][span])
        return self._cosmo(values) if key == "hwp" else values

    def _cosmo(self, angle: np.ndarray) -> np.ndarray:
        return -1.0 * angle if self._iau else angle


def _shared_rows(theta: Any, phi: Any, psi: Any) -> tuple[np.ndarray, np.ndarray]:
    """Find rows of pointing that can share a horn: those that differ only by a constant in psi.

    For each row, it returns the earlier row that it matches (or itself), and that constant.
    """
    rows, turns = np.arange(len(theta)), np.zeros(len(theta))
    seen: dict[bytes, int] = {}
    for row in range(len(theta)):
        glimpse = np.s_[row, :: max(1, theta.shape[1] // 16)]
        first = seen.setdefault(theta[glimpse].tobytes() + phi[glimpse].tobytes(), row)
        if first == row or not all(
            np.array_equal(_whole(angle[row]), _whole(angle[first])) for angle in (theta, phi)
        ):
            continue
        with np.errstate(all="ignore"):
            turn = np.subtract(_whole(psi[row]), _whole(psi[first]), dtype=float)
            change = (turn - turn[0]) / np.pi
            # A difference over 4 pi may be in degrees: keep that row, so that it is checked.
            if abs(turn[0]) < 2 * _TURN and np.abs(change - np.round(change)).max() < 1e-6:
                rows[row], turns[row] = first, turn[0]
    return rows, turns


def _whole(array: Array) -> np.ndarray:
    """A plain array, with NaN in place of any masked values."""
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float), np.nan)
    return np.asarray(array)


class _InMemory:
    """An array with the interface of `Streams`. A one-dimensional array serves as every row."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.dtype = array, array.dtype

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        array = self._array
        return (_whole(array[span] if array.ndim == 1 else array[row, span]) for row in indices)


def _streams(array: Array) -> Streams:
    return array if isinstance(array, Stored) else _InMemory(array)
