"""Exact ranks on the CPU, and reference curves at them or at given levels."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import blocks, curves
from torchheq.kernels.blocks import Span, Work, array
from torchheq.kernels.compiler import kernel, step
from torchheq.kernels.lanes import LANES, Lanes, assign, get, like, prefetch, put, where
from torchheq.kernels.sorting import sort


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
    span: Span,
    work: Work,
    utterance: ndarray,
    output: ndarray,
    rank: bool,
    shape: int,
    table: ndarray,
    slope: float,
) -> None:
    length, start, stop = span
    values, places, results = work[0][0], work[1][1], work[0][2]
    for first in range(start, stop, LANES):
        if rank:
            sort(utterance, length, first, work)
            total = _count_below(values, length, results)
        else:
            blocks.read(utterance, length, first, results)
            total = like(1, values)
        curves.evaluate(results, length, total, first, shape, table, slope, values)
        if rank:
            for r in range(length):
                prefetch(utterance, r, first + LANES)
                prefetch(output, r, first)
                blocks.look_ahead(values, places, r, length)
                assign(values, get(places, r), get(results, r))
        blocks.write_present(values if rank else results, utterance, length, first, output)


def equalize(
    features: Tensor, lengths: Tensor, rank: bool, shape: int, table: Tensor | None, slope: float
) -> Tensor:
    """Return a curve at the exact levels of ``features``, or without ``rank`` at ``features`` themselves."""
    x = array(features)
    (entries, rows), output = curves.prepare(shape, table, features), blocks.empty(x.shape, x.dtype)
    settings = rank, shape, entries, slope
    blocks.run(_equalize, lengths, (x, output), *settings, planes=3, rows=rows, effort=1 if rank else 0.3)
    return torch.from_numpy(output)
