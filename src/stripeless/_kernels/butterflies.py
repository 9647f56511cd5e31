"""Short complex FFTs of eight sequences side by side, by Cooley and Tukey's decimation in time.

A row is one point of all eight sequences, as 16 numbers: the real parts, then the imaginary parts.
Every butterfly acts on whole rows, so it never moves numbers between lanes. The last axis of each
C-contiguous array is such a row, and an index gives all the other axes. Nothing here checks bounds.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import ducc0
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from stripeless._kernels.jit import inline, kernel
from stripeless._kernels.lanes import Lanes, intrinsic, join, negative, shuffle, split

LANES = 8
WIDTH = 2 * LANES
_CACHED_ROWS = 320
_SIN_60 = np.sin(np.pi / 3)
_COS_72, _COS_144 = np.cos(np.array([2, 4]) * np.pi / 5)
_SIN_72, _SIN_144 = np.sin(np.array([2, 4]) * np.pi / 5)


def as_rows(numbers: np.ndarray) -> np.ndarray:
    """Convert complex (..., 8) to float32 rows, (..., 16)."""
    return np.concatenate([numbers.real, numbers.imag], axis=-1, dtype=np.float32)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A pointer to the row `array[index]`. Its constant width saves a multiplication."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
    row = context.get_constant(types.intp, 0)
    for (value, kind), size in zip(index, cgutils.unpack_tuple(builder, array.shape), strict=False):
        row = builder.add(builder.mul(row, size), context.cast(builder, value, kind, types.intp))
    vector = context.get_value_type(Lanes(signature.args[0].dtype, WIDTH))
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])


def _holds_rows(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.ndim == len(index) + 1


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (Lanes(array.dtype, WIDTH)(array, index), build) if _holds_rows(array, index) else None


@intrinsic
def put(_: Any, array: Any, index: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    fits = _holds_rows(array, index) and row == Lanes(array.dtype, WIDTH)
    return (types.void(array, index, row), build) if fits else None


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
    """The complex product of two rows, lane by lane."""
    real, imaginary = split(w)
    return scaled(real, imaginary, z)


class Passes(NamedTuple):
    """The passes of radix 2 to 5 in one FFT."""

    table: np.ndarray  # (pass, 4): radix, span, and the rows at which it starts and stops
    roots: np.ndarray  # (point, 2): the cosine and sine of -2 pi point / length
    place: np.ndarray  # (point,): the row in which each input point must be placed


class Plan(NamedTuple):
    """The tables for an FFT of one length.

    The length's prime factors above 5 are handled together in a first pass, by Bluestein's
    convolution. The passes of radix 2 to 5 follow.
    """

    outer: Passes  # of the FFT itself
    inner: Passes  # of the FFTs within Bluestein's convolution
    chirp: np.ndarray  # (point, 2), for as many points as the product of those factors
    response: np.ndarray  # (frequency, 2): the transform of the conjugate chirp

    @property
    def spare_shape(self) -> tuple[int, int, int]:
        return 2, len(self.response), WIDTH


def plan(length: int, dtype: type[np.floating] = np.float32) -> Plan:
    outer, rough = _passes_of(length, dtype)
    padded = ducc0.fft.good_size(2 * rough - 1, True)
    turns = np.arange(rough) ** 2 % (2 * rough) / (2 * rough)
    wrapped = np.zeros(padded, complex)
    wrapped[np.arange(rough)] = wrapped[-np.arange(rough)] = np.exp(2j * np.pi * turns)
    response = as_pairs(ducc0.fft.c2c(wrapped, inorm=2), dtype)
    return Plan(outer, _passes_of(padded, dtype)[0], unit_roots(turns, dtype), response)


def _passes_of(length: int, dtype: type[np.floating]) -> tuple[Passes, int]:
    """The passes for `length`, and the product of its prime factors above 5, which they leave."""
    radices: list[int] = []
    rough = length
    for radix in (4, 2, 3, 5):
        while rough % radix == 0:
            radices, rough = [*radices, radix], rough // radix
    place = np.arange(rough, dtype=np.uint32)
    for radix in radices:
        place = (place[:, None] + len(place) * np.arange(radix, dtype=np.uint32)).ravel()
    table = np.array(list(_in_order(radices, rough, 0)), np.int64).reshape(-1, 4)
    return Passes(table, unit_roots(np.arange(length) / length, dtype), place), rough


def _in_order(radices: list[int], rough: int, start: int) -> Iterator[tuple[int, int, int, int]]:
    """The rows of `Passes.table`, ordered so that each part that fits in L1 is finished first."""
    size = rough * math.prod(radices)
    if size <= _CACHED_ROWS or not radices:
        for done, radix in enumerate(radices):
            yield radix, rough * math.prod(radices[:done]), start, start + size
        return
    span = size // radices[-1]
    for part in range(start, start + size, span):
        yield from _in_order(radices[:-1], rough, part)
    yield radices[-1], span, start, start + size


def as_pairs(numbers: np.ndarray, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """Complex numbers, with a last axis for the real and imaginary parts."""
    return np.stack([numbers.real, numbers.imag], axis=-1).astype(dtype)


def unit_roots(turns: np.ndarray, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """`exp(-2 pi i turns)`, as pairs."""
    return as_pairs(np.exp(-2j * np.pi * turns), dtype)


@inline
def times(pairs: np.ndarray, k: int, z: Any) -> Any:
    """`z` times the complex number `pairs[k]`."""
    return scaled(pairs[np.uint64(k), 0], pairs[np.uint64(k), 1], z)


@kernel
def transform(data: np.ndarray, plan: Plan, spare: np.ndarray) -> None:
    """The forward FFT of the rows of `data`, in place.

    On entry, point `n` is in row `plan.outer.place[n]`. On return, frequency `k` is in row `k`.
    `spare` is a work array of the plan's `spare_shape`.
    """
    chirp, inner, one, other = plan.chirp, plan.inner, spare[0], spare[1]
    for start in range(0, len(plan.outer.place) if len(chirp) > 1 else 0, len(chirp)):
        one[:] = 0
        for k in range(len(chirp)):
            put(one, (inner.place[k],), times(chirp, k, get(data, (start + k,))))
        _run_passes(one, inner.table, inner.roots)
        for k in range(len(inner.place)):
            put(other, (inner.place[k],), times(plan.response, k, get(one, (k,))))
        _run_passes(other, inner.table, inner.roots)
        for k in range(len(chirp)):  # a second forward FFT gives the points in reverse
            convolved = get(other, (len(inner.place) - k if k else 0,))
            put(data, (start + k,), times(chirp, k, convolved))
    _run_passes(data, plan.outer.table, plan.outer.roots)


@kernel
def _run_passes(data: np.ndarray, passes: np.ndarray, roots: np.ndarray) -> None:
    """Each pass joins `radix` neighbouring transforms of `span` points into one."""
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
    """A row times its twiddle factor, `roots[turn]`."""
    return times(roots, turn, get(data, (row,))) if turn else get(data, (row,))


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
