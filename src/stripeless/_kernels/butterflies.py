"""Short complex FFTs of eight sequences side by side, by Cooley and Tukey's decimation in time.

A row is one point of all eight sequences, as 16 float32: the real parts, then the imaginary. Every
operation acts on whole rows, so none has to move numbers between lanes. An index gives every axis
of a C-contiguous array but the last, which is such a row. Nothing here checks bounds.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from stripeless._kernels.jit import inline, kernel
from stripeless._kernels.lanes import Lanes, intrinsic, join, negative, shuffle, split

LANES = 8
WIDTH = 2 * LANES
_ROW = Lanes(types.float32, WIDTH)
_CACHED_ROWS = 320
_SIN_60 = np.float32(np.sin(np.pi / 3))
_COS_72, _COS_144 = np.cos(np.array([2, 4]) * np.pi / 5).astype(np.float32)
_SIN_72, _SIN_144 = np.sin(np.array([2, 4]) * np.pi / 5).astype(np.float32)


def as_rows(numbers: np.ndarray) -> np.ndarray:
    """From complex (..., 8)."""
    return np.concatenate([numbers.real, numbers.imag], axis=-1, dtype=np.float32)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The row's width is a constant here, which spares a multiplication in every access."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
    row = context.get_constant(types.intp, 0)
    for (value, kind), size in zip(index, cgutils.unpack_tuple(builder, array.shape), strict=False):
        row = builder.add(builder.mul(row, size), context.cast(builder, value, kind, types.intp))
    return builder.gep(
        builder.bitcast(array.data, context.get_value_type(_ROW).as_pointer()), [row]
    )


def _holds_rows(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.dtype == types.float32 and array.ndim == len(index) + 1


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_ROW(array, index), build) if _holds_rows(array, index) else None


@intrinsic
def put(_: Any, array: Any, index: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, index, _ROW), build) if _holds_rows(array, index) else None


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """Transpose in place the complex 8 by 8 matrix that starts at `array[index]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _address(context, builder, signature, args)
        places = [builder.gep(first, [ir.IntType(32)(row)]) for row in range(LANES)]
        rows = [builder.load(place, align=4) for place in places]
        for step in (1, 2, 4):  # swap the off-diagonal blocks of this size
            upper = [WIDTH + k - step if k & step else k for k in range(WIDTH)]
            for row in (row for row in range(LANES) if not row & step):
                pair = rows[row], rows[row + step]
                rows[row] = shuffle(builder, *pair, upper)
                rows[row + step] = shuffle(builder, *pair, [k + step for k in upper])
        for place, values in zip(places, rows, strict=True):
            builder.store(values, place, align=4)

    return (types.void(array, index), build) if _holds_rows(array, index) else None


@inline
def times_i(z: Any) -> Any:
    real, imaginary = split(z)
    return join(negative(imaginary), real)


@inline
def conjugate(z: Any) -> Any:
    real, imaginary = split(z)
    return join(real, negative(imaginary))


@inline
def scaled(real: Any, imaginary: Any, z: Any) -> Any:
    """`z` times one complex number."""
    x, y = split(z)
    return join(real * x - imaginary * y, real * y + imaginary * x)


@inline
def product(w: Any, z: Any) -> Any:
    """Of two rows, lane by lane."""
    real, imaginary = split(w)
    return scaled(real, imaginary, z)


class Plan(NamedTuple):
    passes: np.ndarray  # (pass, 4): radix, span, and the rows at which it starts and stops
    roots: np.ndarray  # (point, 2): the cosine and sine of -2 pi point / length
    place: np.ndarray  # the row in which `transform` expects each point


def plan(length: int) -> Plan:
    """For a length with no prime factor above 5."""
    radices, place = [], np.zeros(1, np.uint32)
    for radix in (4, 2, 3, 5):
        while length % (radix * len(place)) == 0:
            radices.append(radix)
            place = (place[:, None] + len(place) * np.arange(radix, dtype=np.uint32)).ravel()
    passes = np.array(list(_passes(radices, 0)), np.int64).reshape(-1, 4)
    return Plan(passes, unit_roots(np.arange(length) / length), place)


def _passes(radices: list[int], start: int) -> Iterator[tuple[int, int, int, int]]:
    """Each part that fits in the fastest cache is finished before the next is begun."""
    size = math.prod(radices)
    if size <= _CACHED_ROWS:
        for done, radix in enumerate(radices):
            yield radix, math.prod(radices[:done]), start, start + size
        return
    span = size // radices[-1]
    for part in range(start, start + size, span):
        yield from _passes(radices[:-1], part)
    yield radices[-1], span, start, start + size


def unit_roots(turns: np.ndarray) -> np.ndarray:
    """`exp(-2 pi i turns)`, with a last axis for the real and imaginary parts."""
    return np.exp(-2j * np.pi * turns).astype(np.complex64)[..., None].view(np.float32)


@kernel
def transform(data: np.ndarray, passes: np.ndarray, roots: np.ndarray) -> None:
    """The forward FFT in place. Point `n` comes in row `place[n]`, and frequency `k` leaves in `k`.

    Each pass joins `radix` neighbouring transforms of `span` points into one.
    """
    for p in range(len(passes)):
        radix, span, start, stop = passes[p, 0], passes[p, 1], passes[p, 2], passes[p, 3]
        step = len(roots) // (radix * span)
        for group in range(start, stop, radix * span):
            if radix == 4:
                for k in range(span):
                    _butterfly_4(data, group + k, span, roots, k * step)
            elif radix == 5:
                for k in range(span):
                    _butterfly_5(data, group + k, span, roots, k * step)
            elif radix == 3:
                for k in range(span):
                    _butterfly_3(data, group + k, span, roots, k * step)
            else:
                for k in range(span):
                    _butterfly_2(data, group + k, span, roots, k * step)


@inline
def _turned(data: np.ndarray, row: int, roots: np.ndarray, turn: int) -> Any:
    z, at = get(data, (row,)), np.uint64(turn)
    return scaled(roots[at, 0], roots[at, 1], z) if turn else z


@inline
def _butterfly_2(data: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int) -> None:
    a, b = get(data, (at,)), _turned(data, at + span, roots, turn)
    put(data, (at,), a + b)
    put(data, (at + span,), a - b)


@inline
def _butterfly_3(data: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int) -> None:
    a, b = get(data, (at,)), _turned(data, at + span, roots, turn)
    c = _turned(data, at + 2 * span, roots, 2 * turn)
    even, odd = a - 0.5 * (b + c), times_i(_SIN_60 * (b - c))
    put(data, (at,), a + (b + c))
    put(data, (at + span,), even - odd)
    put(data, (at + 2 * span,), even + odd)


@inline
def _butterfly_4(data: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int) -> None:
    a, b = get(data, (at,)), _turned(data, at + span, roots, turn)
    c = _turned(data, at + 2 * span, roots, 2 * turn)
    d = _turned(data, at + 3 * span, roots, 3 * turn)
    put(data, (at,), (a + c) + (b + d))
    put(data, (at + span,), (a - c) - times_i(b - d))
    put(data, (at + 2 * span,), (a + c) - (b + d))
    put(data, (at + 3 * span,), (a - c) + times_i(b - d))


@inline
def _butterfly_5(data: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int) -> None:
    a, b = get(data, (at,)), _turned(data, at + span, roots, turn)
    c = _turned(data, at + 2 * span, roots, 2 * turn)
    d = _turned(data, at + 3 * span, roots, 3 * turn)
    e = _turned(data, at + 4 * span, roots, 4 * turn)
    put(data, (at,), a + (b + e) + (c + d))
    even = a + _COS_72 * (b + e) + _COS_144 * (c + d)
    odd = times_i(_SIN_72 * (b - e) + _SIN_144 * (c - d))
    put(data, (at + span,), even - odd)
    put(data, (at + 4 * span,), even + odd)
    even = a + _COS_144 * (b + e) + _COS_72 * (c + d)
    odd = times_i(_SIN_144 * (b - e) - _SIN_72 * (c - d))
    put(data, (at + 2 * span,), even - odd)
    put(data, (at + 3 * span,), even + odd)
