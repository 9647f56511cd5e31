"""Pointing that is stored as quaternions (x, y, z, w): a boresight's, times each detector's.

A quaternion rotates the z axis onto the line of sight, and the x axis onto the direction of
polarisation.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.pixelisation import arctan2, sincos
from stripeless.io.checks import Checker

Angles = tuple[np.ndarray, np.ndarray, np.ndarray]  # theta, phi and psi

NO_TURN = np.array([0.0, 0.0, 0.0, 1.0])
_SAME_DIRECTION = 1e-8  # radians
_BLOCK = 1 << 14


def group_horns(
    quaternions: np.ndarray, names: tuple[str, ...], check: Checker
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the detectors that share a line of sight into horns.

    Returns each detector's horn, each detector's rotation about the line of sight relative to the
    first detector of its horn, and the row of each horn's first detector.
    """
    x, y, z, w = check.quaternions(quaternions, names)
    sight = np.stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)], axis=1)
    numbers: dict[tuple[float, ...], int] = {}
    cells = np.round(sight / _SAME_DIRECTION)
    horn = np.array([numbers.setdefault(tuple(cell), len(numbers)) for cell in cells])
    first = np.unique(horn, return_index=True)[1]
    x0, y0, z0, w0 = np.stack([x, y, z, w])[:, first[horn]]
    turn = 2 * np.arctan2(w0 * z - z0 * w + y0 * x - x0 * y, w0 * w + x0 * x + y0 * y + z0 * z)
    return horn, turn, first


def right_product(quaternion: np.ndarray) -> np.ndarray:
    """The matrix that multiplies a quaternion by `quaternion` on the right, as (4, 4, ...)."""
    x, y, z, w = quaternion
    return np.array([[w, z, -y, x], [-z, w, x, y], [y, -x, w, z], [-x, -y, -z, w]], dtype=float)


def horn_angles(boresight: np.ndarray, horns: Iterable[np.ndarray]) -> Iterator[Angles]:
    """Yield each horn's theta, phi and psi, from its quaternion and the (sample, 4) boresight.

    Each horn's angles overwrite those of the one before.
    """
    theta, phi, psi = np.empty((3, len(boresight)))
    for horn in horns:
        product = right_product(horn)
        for start in range(0, len(boresight), _BLOCK):
            part = slice(start, start + _BLOCK)
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                x, y, z, w = product @ boresight[part].T
            _euler_angles(x, y, z, w, theta[part], phi[part], psi[part])
        yield theta, phi, psi


def from_angles(theta: np.ndarray, phi: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """The quaternions of the rotations Rz(phi) Ry(theta) Rz(psi), as (sample, 4)."""
    quaternions = np.empty((len(theta), 4))
    _from_angles(*(np.array(angle, dtype=float) for angle in (theta, phi, psi)), quaternions)
    return quaternions


def rotated(angles: Angles, matrix: np.ndarray) -> Angles:
    """Theta, phi and psi in another frame. `matrix` takes vectors from the old frame to the new."""
    from scipy.spatial.transform import Rotation

    x, y, z, w = Rotation.from_matrix(matrix).as_quat()
    left_product = np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        return next(horn_angles(from_angles(*angles) @ left_product.T, [NO_TURN]))


@kernel
def _from_angles(theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(theta)):
        across, along = sincos(theta[i] / 2)
        sin_sum, cos_sum = sincos((phi[i] + psi[i]) / 2)
        sin_difference, cos_difference = sincos((phi[i] - psi[i]) / 2)
        out[i, 0], out[i, 1] = -across * sin_difference, across * cos_difference
        out[i, 2], out[i, 3] = along * sin_sum, along * cos_sum


@kernel
def _euler_angles(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    w: np.ndarray,
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
) -> None:
    """Decompose quaternions as Rz(phi) Ry(theta) Rz(psi). Theta is NaN far from unit length."""
    for i in range(len(theta)):
        across, along = x[i] ** 2 + y[i] ** 2, z[i] ** 2 + w[i] ** 2
        tilt = 2 * arctan2(np.sqrt(across), np.sqrt(along))
        theta[i] = tilt if abs(across + along - 1) < 0.5 else np.nan
    for i in range(len(theta)):
        half_sum, half_difference = arctan2(z[i], w[i]), arctan2(-x[i], y[i])
        phi[i], psi[i] = half_sum + half_difference, half_sum - half_difference
