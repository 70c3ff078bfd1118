"""Exact ranks on the CPU, with a reference curve evaluated while they are still sorted."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import blocks, curves
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import kernel, step
from torchheq.backends.numba.simd.lanes import LANES, Lanes, assign, get, like, prefetch, put, where
from torchheq.backends.numba.simd.sorting import sort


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


@kernel
def _equalize(
    span: Span, work: Work, utterance: ndarray, table: ndarray, output: ndarray, shape: int, slope: float
) -> None:
    length, start, stop = span
    values, places, results = work[0][0], work[1][1], work[0][2]
    for first in range(start, stop, LANES):
        sort(utterance, length, first, work)
        total = _count_below(values, length, results)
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
    blocks.run(_equalize, lengths, (x, tables, output), shape, slope, planes=3, rows=rows)
    return torch.from_numpy(output)
