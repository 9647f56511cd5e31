"""The rotations between the equatorial (C), Galactic (G) and ecliptic (E) frames."""

import functools

import numpy as np

FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}
FRAMES = tuple(FRAME_NAMES)
_ASTROPY = {"C": "icrs", "G": "galactic", "E": "barycentricmeanecliptic"}


@functools.cache
def rotation(old: str, new: str) -> np.ndarray:
    """The matrix that takes a unit vector's components in frame `old` to those in `new`."""
    from astropy.coordinates import SkyCoord  # slow to import, and most maps need no rotation

    axes = SkyCoord(*np.eye(3), frame=_ASTROPY[old], representation_type="cartesian")
    return np.array(axes.transform_to(_ASTROPY[new]).cartesian.xyz.value)
