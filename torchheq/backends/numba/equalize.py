"""Exact ranks on the CPU, with a reference curve evaluated while they are still sorted."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import Shape
from torchheq.backends.numba.simd import blocks, curves
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import inline, kernel, step
from torchheq.backends.numba.simd.lanes import (
    LANES,
    Lanes,
    absolute,
    any_lane,
    assign,
    get,
    lane_numbers,
    like,
    prefetch,
    put,
    where,
)
from torchheq.backends.numba.simd.sorting import sort

_NORMAL = int(Shape.NORMAL)


@step
def _count_below(values: ndarray, length: int, counts: ndarray) -> Lanes:
    """Write twice the number of sorted ``values`` below each, plus the number tied with it.

    Return twice the number that are not NaN.
    """
    previous = like(np.nan, values)
    edge = present = like(0, values)
    for r in range(length):
        value = get(values, r)
        edge, present = where(value == previous, edge, r), where(value == value, r + 1, present)
        put(counts, r, edge)
        previous = value
    previous = like(np.nan, values)
    for r in range(length - 1, -1, -1):
        value = get(values, r)
        edge = where(value == previous, edge, r + 1)
        put(counts, r, get(counts, r) + edge)
        previous = value
    return 2 * present


@inline
def _is_tied(counts: ndarray, row: int) -> bool:
    """Whether some lane has a tie in this row."""
    return any_lane(absolute(get(counts, row) - (2 * row + 1)) > 0)


@step
def _share_normal(
    counts: ndarray, length: int, total: Lanes, table: ndarray, untied: ndarray, spare: ndarray
) -> None:
    """``curves.evaluate`` for the normal, which is worked out only in the rows with a tie.

    In any other row all features have the same rank, and so get the value that ``untied`` holds for that rank.
    """
    found = 0
    for r in range(length):
        put(spare, found, get(counts, r))
        found += _is_tied(counts, r)
    curves.evaluate(spare, found, total, 0, _NORMAL, table, 0.0, spare)
    found = 0
    for r in range(length):
        if _is_tied(counts, r):
            put(counts, r, get(spare, found))
            found += 1
        else:
            put(counts, r, untied.flat[r])


@kernel
def _equalize(
    span: Span, work: Work, utterance: ndarray, table: ndarray, output: ndarray, shape: int, slope: float
) -> None:
    length, start, stop = span
    values, places, results, untied = work[0][0], work[1][1], work[0][2], work[0][3]
    if shape == _NORMAL:  # Here the lanes hold successive ranks.
        rows = -(-length // LANES)
        for r in range(rows):
            put(untied, r, 2 * (lane_numbers() + r * LANES) + 1)
        curves.evaluate(untied, rows, like(2 * length, values), 0, shape, table, slope, values)
    for first in range(start, stop, LANES):
        sort(utterance, length, first, work)
        total = _count_below(values, length, results)
        if shape == _NORMAL and not any_lane(total < 2 * length):
            _share_normal(results, length, total, table, untied, values)
        else:
            curves.evaluate(results, length, total, first, shape, table, slope, values)
        for r in range(length):
            prefetch(utterance, r, first + LANES)
            prefetch(output, r, first)
            blocks.look_ahead(values, places, r, length)
            assign(values, get(places, r), get(results, r))
        blocks.write_present(values, utterance, length, first, output)


def forward(
    features: Tensor, lengths: Tensor, shape: int, table: Tensor | None, slope: float, _: float
) -> Tensor:
    x = array(features)
    (tables, rows), output = curves.prepare(shape, table, features), blocks.empty(x.shape, x.dtype)
    blocks.run(_equalize, lengths, (x, tables, output), shape, slope, planes=4, rows=rows)
    return torch.from_numpy(output)
