"""The size of a HEALPix pixel, and how the pixels of two resolutions nest."""

import math

import numpy as np


def pixel_side(nside: int) -> float:
    """The square root of a pixel's area, in radians."""
    return math.sqrt(math.pi / 3) / nside


def parent_pixels(pixels: np.ndarray, nside: int, coarser: int) -> np.ndarray:
    """The pixel at nside `coarser` that holds each NESTED pixel. Negative pixels stay negative."""
    # Each halving of nside drops the last two bits of a pixel's number.
    return pixels >> 2 * (nside.bit_length() - coarser.bit_length())
