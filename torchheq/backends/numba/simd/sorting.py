"""Sorting every lane of a block at once, with Batcher's bitonic network.

A network compares the same rows whatever they hold, so it has no branches and each comparison serves all lanes.
That outweighs its T log^2 T comparisons, even on an hour of frames.

Two sorted runs are merged by comparing each row with its mirror image, then rows a quarter of the span apart,
then an eighth, and so on. Every comparison puts the smaller key first, so the rows that would fill the length to a
power of two can all be one row that holds the largest key.

Carrying each value's frame number beside it makes the network twice as slow. So one key holds both, with the
value rounded to leave room, and insertion then orders the few values that rounded alike. If they prove to be
many, the network runs again on whole values.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy import ndarray

from torchheq.backends.numba.simd import blocks
from torchheq.backends.numba.simd.compiler import inline, intrinsic, step
from torchheq.backends.numba.simd.lanes import (
    LANE_BITS,
    LANES,
    Lanes,
    any_lane,
    get,
    lane_numbers,
    like,
    put,
    reinterpret,
    take,
    where,
)
from torchheq.backends.numba.simd.maths import clamp
from torchheq.compat.numba_names import array_field, cgutils

Pairs = list[tuple[int, int]]
Planes = tuple[ndarray, ...]  # The keys, then whatever moves with them. Each has a spare row.

_TILE = 256  # Rows that fit in the first level of the cache.
_MAX_ROUNDED = 1 << 16  # More frames leave too few bits of a key for the value.
_MAX_MOVES = 16  # Of insertion, for each frame. This bounds the time that it can waste.


@inline
def _flip(bits: Lanes, largest: int) -> Lanes:
    """Turn the bits of floats into integers in the same order, or back."""
    return where(bits < 0, bits ^ largest, bits)


def _compare(builder: Any, planes: list[Any], vector: Any, numbers: list[Any], pairs: Pairs) -> None:
    """Write the code that loads the rows ``numbers`` of each plane, orders ``pairs`` of them and stores them."""
    pointers = [
        [builder.gep(builder.bitcast(x, vector.as_pointer()), [row]) for x in planes] for row in numbers
    ]
    rows = [[builder.load(pointer, align=4, typ=vector) for pointer in row] for row in pointers]
    for i, j in pairs:
        swap, both = (
            builder.icmp_signed("<", rows[j][0], rows[i][0]),
            list(zip(rows[i], rows[j], strict=True)),
        )
        rows[i] = [builder.select(swap, b, a) for a, b in both]
        rows[j] = [builder.select(swap, a, b) for a, b in both]
    for row, targets in zip(rows, pointers, strict=True):
        for value, target in zip(row, targets, strict=True):
            builder.store(value, target, align=4)


def _in_registers(pairs: Pairs) -> Any:
    """Make a function that orders ``pairs`` of 8 or 16 rows, which stay in registers meanwhile.

    Half of the rows are from ``lower`` and half from ``upper``, ``stride`` apart, and at most ``last``. It is
    written as LLVM code because Numba takes seconds to compile the same in Python.
    """
    half = (max(map(max, pairs)) + 1) // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind, (lower, upper, stride, last) = signature.args[0].dtype, values[1:]
        vector = ir.VectorType(context.get_value_type(kind.dtype), LANES)
        arrays = cgutils.unpack_tuple(builder, values[0])
        planes = [array_field(context, builder, kind, plane, "data") for plane in arrays]
        numbers = [
            builder.add(start, builder.mul(stride, stride.type(k)))
            for start in (lower, upper)
            for k in range(half)
        ]
        held = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in numbers]
        if len(planes) > 1:  # Beside its many moves, a second copy that spares the checks would gain nothing.
            _compare(builder, planes, vector, held, pairs)
            return
        with builder.if_else(builder.icmp_signed("<=", numbers[-1], last), likely=True) as (inside, outside):
            with inside:
                _compare(builder, planes, vector, numbers, pairs)
            with outside:
                _compare(builder, planes, vector, held, pairs)

    def typer(_: Any, planes: Any, lower: Any, upper: Any, stride: Any, last: Any) -> Any:
        return types.void(planes, *[types.int64] * 4), generate

    return intrinsic(typer)


def _stages(*masks: int, rows: int = 8) -> Pairs:
    """In each stage, a row meets the one whose number differs in the bits of the mask."""
    return [(row, row ^ mask) for mask in masks for row in range(rows) if row < row ^ mask]


_EIGHT = [*_stages(1, 2), (1, 2), (5, 6), *_stages(4), (2, 4), (3, 5), (1, 2), (3, 4), (5, 6)]


def _halves(pairs: Pairs) -> Pairs:
    """The same on each half of 16 rows, one after the other, since not all of them fit the registers."""
    return [(i + start, j + start) for start in (0, 8) for i, j in pairs]


_sort_sixteen = _in_registers([*_halves(_EIGHT), *_stages(15, rows=16), *_halves(_stages(4, 2, 1))])
_mirror_stages, _three_stages = _in_registers(_stages(7, 2, 1)), _in_registers(_stages(4, 2, 1))
_four_stages = _in_registers([*_stages(8, rows=16), *_halves(_stages(4, 2, 1))])
_two_stages = _in_registers(_stages(2, 1))


@step
def _sweep(planes: Planes, start: int, stop: int, length: int, span: int, size: int) -> None:
    """Within each ``span`` rows, take the next three stages of the merge into runs of ``size``, or the last."""
    if span <= 16:
        while start < stop:
            if size == 16:
                _sort_sixteen(planes, start, start + 8, 1, length)
            elif span == 16:
                _four_stages(planes, start, start + 8, 1, length)
            elif span == 8:
                _three_stages(planes, start, start + 4, 1, length)
            else:
                _two_stages(planes, start, start + 4, 1, length)
            start += max(span, 8)
        return
    stride = span // 8
    while start < stop:
        for row in range(start, min(start + stride, length)):
            if span == size:
                _mirror_stages(planes, row, 2 * start + 5 * stride - 1 - row, stride, length)
            else:
                _three_stages(planes, row, row + 4 * stride, stride, length)
        start += span


@step
def _network(planes: Planes, length: int) -> None:
    """Run the merges depth first, a tile at a time, so that most sweeps find their rows in the cache."""
    for done in range(_TILE, length + _TILE, _TILE):
        size = 16
        # Complete every run that ends with this tile.
        while size == 16 or (size < 2 * length and (done % size == 0 or done >= length)):
            run = max(size, _TILE)
            for start in range((done - 1) // run * run, min(done, length), _TILE):
                span = size
                while span > 2:  # A span of 16 takes its last stage with it.
                    reach = max(span, _TILE)
                    if start % reach == 0:
                        _sweep(planes, start, min(start + reach, length), length, span, size)
                    span //= 8
            size *= 2


@step
def _order_roughly(frames: ndarray, length: int, places: ndarray) -> None:
    """Fill ``places`` in the order of the values rounded to equal steps. NaN and infinities have steps of their own."""
    low, high = like(np.inf, frames), like(-np.inf, frames)
    for t in range(length):
        low, high = blocks.widen(low, high, get(frames, t))
    shift = 8  # At least, so that float32 can count the steps.
    while length > 1 << shift:
        shift += 1
    last = (1 << (31 - shift)) - 1
    low, scale = where(low <= high, low, 0), where(low < high, (last - 8) / (high - low), 1)
    for t in range(length):
        value = get(frames, t)
        steps = where(value == value, clamp((value - low) * scale + 1, 0, last - 1), last)
        put(places, t, (like(steps, np.int32) << shift) + t)
    put(places, length, (1 << 31) - 1)
    _network((places,), length)
    for r in range(length):
        put(places, r, ((get(places, r) & ((1 << shift) - 1)) << LANE_BITS) + lane_numbers())


@step
def _insert(frames: ndarray, length: int, values: ndarray, places: ndarray) -> bool:
    """Finish the sort from ``places`` that are nearly right, or give up and return False."""
    moves = 0
    for r in range(length):
        row, place = r, get(places, r)
        value = take(frames, place)
        while row and any_lane(value < get(values, row - 1)):
            other, other_place = get(values, row - 1), get(places, row - 1)
            swap = value < other
            put(values, row, where(swap, other, value))
            put(places, row, where(swap, other_place, place))
            value, place = where(swap, value, other), where(swap, place, other_place)
            row, moves = row - 1, moves + 1
        put(values, row, value)
        put(places, row, place)
        if moves > _MAX_MOVES * length:
            return False
    return True


@step
def sort(utterance: ndarray, length: int, first: int, work: blocks.Work) -> None:
    """Fill the first plane with a block's values in ascending order, NaN last.

    The second gets each value's flat index in a plane of the frames, as an integer. The third is overwritten.
    """
    values, keys, places, frames = work[0][0], work[1][0], work[1][1], work[0][2]
    blocks.read(utterance, length, first, frames)
    if length <= _MAX_ROUNDED:
        _order_roughly(frames, length, places)
        if _insert(frames, length, values, places):
            return
    largest = (1 << 31) - 1 if keys.itemsize == 4 else (1 << 63) - 1
    for t in range(length):
        value = get(frames, t)
        put(keys, t, where(value == value, _flip(reinterpret(value), largest), largest))
        put(places, t, lane_numbers() + t * LANES)
    put(keys, length, largest)
    _network((keys, places), length)
    for r in range(length):
        put(keys, r, _flip(get(keys, r), largest))
