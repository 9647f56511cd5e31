"""SIMD vectors for the kernels. Their lanes hold a batch's realisations, or an FFT's columns.

Numba does not vectorise a loop of 8 numbers well, so these few operations map straight onto LLVM's
vector type. A kernel learns the width and precision from the type of a tuple, `like`, and so is
written once for a single map and for a batch. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

BATCH = 8  # realisations: they fill an AVX2 register, and their Q and U fill a cache line
_FLAGS = ("contract",)


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`. `typer` takes Numba's typing context, and then the arguments' types."""
    return extending.intrinsic(typer)


def like(array: np.ndarray) -> tuple[np.floating, ...]:
    """The tuple whose type tells a kernel the length and dtype of the array's last axis."""
    return (array.dtype.type(0),) * array.shape[-1]


class Lanes(types.Type):
    """The Numba type of a vector of `width` floats."""

    def __init__(self, dtype: types.Float, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype} x {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """A vector pointer to `array[index]`, where `index` may leave out the last axis."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    given = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    shape, strides = (cgutils.unpack_tuple(builder, part) for part in (array.shape, array.strides))
    pointer = cgutils.get_item_pointer2(context, builder, array.data, shape, strides, "C", index)
    return builder.bitcast(pointer, vector.as_pointer())


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    lanes = Lanes(like.dtype, like.count)
    return lanes(like), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """The vector at `array[index]`, in a C-contiguous array.

    It is as long as `like`, so a `like` of twice the last axis takes the next row too.
    """
    lanes = Lanes(like.dtype, like.count)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(lanes)
        return builder.load(_address(context, builder, signature, args, vector), align=4)

    fits = array.layout == "C" and array.dtype == like.dtype
    return (lanes(array, index, like), build) if fits else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value` for a C-contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=4)

    fits = array.layout == "C" and array.dtype == value.dtype
    return (types.void(array, index, value), build) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the L2 cache. An index past the end does no harm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, number = _address(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, number(0), number(2), number(1)])

    return types.void(array, index), build


def shuffle(builder: Any, left: Any, right: Any, picked: Sequence[int]) -> Any:
    """Emit a vector of the `picked` lanes, counted through `left` and then `right`."""
    mask = ir.VectorType(ir.IntType(32), len(picked))(list(picked))
    return builder.shuffle_vector(left, right, mask)


@intrinsic
def join(_: Any, left: Any, right: Any) -> Any:
    """Concatenate two vectors of the same width."""
    both = Lanes(left.dtype, 2 * left.width)
    return both(left, right), lambda _, b, __, args: shuffle(b, args[0], args[1], range(both.width))


@intrinsic
def split(_: Any, both: Any) -> Any:
    """The inverse of `join`."""
    width = both.width // 2

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [shuffle(builder, args[0], args[0], range(k, k + width)) for k in (0, width)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(Lanes(both.dtype, width), 2)(both), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, whose number is a power of two."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, width = args[0], value.width
        while (width := width // 2) > 0:
            halves = (shuffle(builder, left, left, range(k, k + width)) for k in (0, width))
            left = builder.fadd(*halves)
        return builder.extract_element(left, ir.IntType(32)(0))

    return value.dtype(value), build


@intrinsic
def _scale(_: Any, factor: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(factor, Lanes):
            return builder.fmul(*args, flags=_FLAGS)
        number, spread = context.cast(builder, args[0], factor, value.dtype), args[1].type(None)
        for lane in range(value.width):
            spread = builder.insert_element(spread, number, ir.IntType(32)(lane))
        return builder.fmul(spread, args[1], flags=_FLAGS)

    return value(factor, value), build


@intrinsic
def _add(_: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _, builder, __, args: builder.fadd(*args, flags=_FLAGS)


@intrinsic
def _subtract(_: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _, builder, __, args: builder.fsub(*args, flags=_FLAGS)


@intrinsic
def negative(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, args: builder.fneg(args[0], flags=_FLAGS)


def _define(symbol: Any, operation: Any) -> None:
    """Overload an arithmetic operator for a right operand that is a vector."""

    @overload(symbol)
    def _for_lanes(left, right):  # type: ignore[no-untyped-def]
        if isinstance(right, Lanes):
            return lambda left, right: operation(left, right)
        return None


_define(operator.mul, _scale)
_define(operator.add, _add)
_define(operator.iadd, _add)
_define(operator.sub, _subtract)
