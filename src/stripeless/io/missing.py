"""The numbers that other programs store in place of a missing sample."""

import numpy as np

_NINES = -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999
_FILLS = {float(kind(value)) for value in _NINES for kind in (np.float32, np.float64)}


def as_nan(values: np.ndarray, largest: float = 1e12) -> np.ndarray:
    """One time stream with NaN for its fill values. It is copied only if it has any.

    They are any magnitude from `largest` up, such as healpy's UNSEEN in whatever unit, the ends of
    a signed integer type, and the likes of -9999 if no true sample is lower.
    """
    if values.dtype.kind not in "fi" or not values.size:
        return values
    if values.dtype.kind == "i":
        largest = min(largest, np.iinfo(values.dtype).max)
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if max(-low, high) >= largest:
        missing = np.abs(values, dtype=float) >= largest
    elif low in _FILLS:
        missing = values == low
    else:
        return values
    return as_nan(np.where(missing, np.nan, values), largest)
