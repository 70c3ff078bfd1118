"""Sorting every lane of a block at once, with Batcher's bitonic network.

A network compares the same rows whatever they hold, so it has no branches and each comparison serves all lanes.
That outweighs its T log^2 T comparisons, even on an hour of frames.

Two sorted runs are merged by comparing each row with its mirror image, then rows a quarter of the span apart,
then an eighth, and so on. Every comparison puts the smaller key first, so the rows that would fill the length to a
power of two can all be one row that holds the largest key.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy import ndarray

from torchheq.kernels.compiler import inline, intrinsic, step
from torchheq.kernels.lanes import LANES, Lanes, get, lane_numbers, load, put, reinterpret, where

Pairs = list[tuple[int, int]]

_TILE = 256  # Rows that fit in the first level of the cache.


@inline
def _flip(bits: Lanes, largest: int) -> Lanes:
    """Turn the bits of floats into integers in the same order, or back."""
    return where(bits < 0, bits ^ largest, bits)


def _on_eight_rows(pairs: Pairs) -> Any:
    """Make a function that orders ``pairs`` of eight rows, which stay in registers meanwhile.

    The rows are four from ``lower`` and four from ``upper``, ``stride`` apart, and at most ``last``. It is
    written as LLVM code because Numba takes seconds to compile the same in Python.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind, (lower, upper, stride, last) = signature.args[0], values[2:]
        vector = ir.VectorType(context.get_value_type(kind.dtype), LANES)
        planes = [context.make_array(kind)(context, builder, plane).data for plane in values[:2]]
        pointers = []
        for index in range(8):
            row = builder.add(lower if index < 4 else upper, builder.mul(stride, stride.type(index % 4)))
            start = builder.mul(
                builder.select(builder.icmp_signed("<", row, last), row, last), row.type(LANES)
            )
            pointers.append([builder.bitcast(builder.gep(x, [start]), vector.as_pointer()) for x in planes])
        rows = [[builder.load(pointer, align=4, typ=vector) for pointer in both] for both in pointers]
        for i, j in pairs:
            swap, both = (
                builder.icmp_signed("<", rows[j][0], rows[i][0]),
                list(zip(rows[i], rows[j], strict=True)),
            )
            rows[i] = [builder.select(swap, b, a) for a, b in both]
            rows[j] = [builder.select(swap, a, b) for a, b in both]
        for row, targets in zip(rows, pointers, strict=True):
            builder.store(row[0], targets[0], align=4)
            builder.store(row[1], targets[1], align=4)

    def typer(_: Any, keys: Any, places: Any, lower: Any, upper: Any, stride: Any, last: Any) -> Any:
        return types.void(keys, places, *[types.int64] * 4), generate

    return intrinsic(typer)


def _stages(*masks: int) -> Pairs:
    """In each stage, a row meets the one whose number differs in the bits of the mask."""
    return [(row, row ^ mask) for mask in masks for row in range(8) if row < row ^ mask]


_sort_eight = _on_eight_rows(
    [*_stages(1, 2), (1, 2), (5, 6), *_stages(4), (2, 4), (3, 5), (1, 2), (3, 4), (5, 6)]
)
_mirror_stages, _three_stages = _on_eight_rows(_stages(7, 2, 1)), _on_eight_rows(_stages(4, 2, 1))
_two_stages, _one_stage = _on_eight_rows(_stages(2, 1)), _on_eight_rows(_stages(1))


@step
def _sweep(keys: ndarray, places: ndarray, start: int, stop: int, length: int, span: int, size: int) -> None:
    """Within each ``span`` rows, take the next three stages of the merge into runs of ``size``, or the last."""
    if span <= 8:
        while start < stop:
            if size == 8:
                _sort_eight(keys, places, start, start + 4, 1, length)
            elif span == 8:
                _three_stages(keys, places, start, start + 4, 1, length)
            elif span == 4:
                _two_stages(keys, places, start, start + 4, 1, length)
            else:
                _one_stage(keys, places, start, start + 4, 1, length)
            start += 8
        return
    stride = span // 8
    while start < stop:
        for row in range(start, min(start + stride, length)):
            if span == size:
                _mirror_stages(keys, places, row, 2 * start + 5 * stride - 1 - row, stride, length)
            else:
                _three_stages(keys, places, row, row + 4 * stride, stride, length)
        start += span


@step
def _network(keys: ndarray, places: ndarray, length: int) -> None:
    """Run the merges depth first, a tile at a time, so that most sweeps find their rows in the cache."""
    for done in range(_TILE, length + _TILE, _TILE):
        size = 8
        # Complete every run that ends with this tile.
        while size == 8 or (size < 2 * length and (done % size == 0 or done >= length)):
            run = max(size, _TILE)
            for start in range((done - 1) // run * run, min(done, length), _TILE):
                span = size
                while span > 1:
                    reach = max(span, _TILE)
                    if start % reach == 0:
                        _sweep(keys, places, start, min(start + reach, length), length, span, size)
                    span //= 8
            size *= 2


@step
def sort(utterance: ndarray, length: int, first: int, keys: ndarray, places: ndarray) -> None:
    """Fill ``keys`` with the bits of a block's values in ascending order, NaN last.

    ``places`` gets each value's flat index in a plane of the frames. Both are integer planes with a spare row.
    """
    largest = np.iinfo(keys.dtype).max
    for t in range(length):
        value = load(utterance, t, first)
        put(keys, t, where(value == value, _flip(reinterpret(value), largest), largest))
        put(places, t, lane_numbers() + t * LANES)
    put(keys, length, largest)
    _network(keys, places, length)
    for r in range(length):
        put(keys, r, _flip(get(keys, r), largest))
