"""Exact ranks within each class on the CPU, from one sort."""

import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import blocks, scans
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import LANES
from torchheq.backends.numba.simd.sorting import sort


@kernel
def _levels(span: Span, work: Work, utterance: ndarray, weights: ndarray, output: ndarray) -> None:
    length, start, stop = span
    values, places, frames, sums = work[0][0], work[1][1], work[0][2], work[2]
    for first in range(start, stop, LANES):
        sort(utterance, length, first, work)
        for index in range(len(weights)):
            scans.exact_levels(values, places, length, weights[index], sums, frames)
            blocks.write(frames, length, first, output[index])


def forward(features: Tensor, lengths: Tensor, weights: Tensor, _: float) -> Tensor:
    x, count = array(features), weights.shape[2]
    output = blocks.empty((len(x), count, *x.shape[1:]), x.dtype)
    blocks.run(_levels, lengths, (x, array(weights.mT), output), planes=3, effort=1 + count / 2)
    return torch.from_numpy(output)
