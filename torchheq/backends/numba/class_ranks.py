"""Exact ranks within each class on the CPU, from one sort."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import MIN_MASS
from torchheq.backends.numba.simd import blocks
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import LANE_BITS, LANES, assign, get, like, put, take, where
from torchheq.backends.numba.simd.sorting import sort


@kernel
def _levels(span: Span, work: Work, utterance: ndarray, weights: ndarray, output: ndarray) -> None:
    length, start, stop = span
    values, places, frames, sums = work[0][0], work[1][1], work[0][2], work[2]
    for first in range(start, stop, LANES):
        sort(utterance, length, first, work)
        for index in range(len(weights)):
            # Each tie gets the mass before its first frame, and then that up to its last.
            column, previous = weights[index], like(np.nan, values)
            total = edge = like(0, np.float64)
            for r in range(length):
                value = get(values, r)
                edge, previous = where(value == previous, edge, total), value
                put(sums, r, edge)
                total += where(value == value, take(column, get(places, r) >> LANE_BITS), 0)
            previous, following, scale = like(np.nan, values), total, 0.5 / total
            for r in range(length - 1, -1, -1):
                value = get(values, r)
                edge, previous, following = where(value == previous, edge, following), value, get(sums, r)
                level = where(total <= MIN_MASS, 0.5, like((following + edge) * scale, values))
                assign(frames, get(places, r), where(value == value, level, np.nan))
            blocks.write(frames, length, first, output[index])


def forward(features: Tensor, lengths: Tensor, weights: Tensor, _: float) -> Tensor:
    x, count = array(features), weights.shape[2]
    output = blocks.empty((len(x), count, *x.shape[1:]), x.dtype)
    blocks.run(_levels, lengths, (x, array(weights.mT), output), planes=3, effort=1 + count / 2)
    return torch.from_numpy(output)
