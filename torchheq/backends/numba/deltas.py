"""Deltas on the CPU. In torch each tap is a pass over the batch; here the whole filter is one."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel


@kernel
def _slopes(extended: ndarray, width: int, window: int, slopes: ndarray) -> None:
    """Regress over flattened frames, of which ``extended`` has ``window`` more at each end."""
    slopes[:] = 0
    for n in range(1, window + 1):
        gain = slopes.dtype.type(3 * n / (window * (window + 1) * (2 * window + 1)))
        later, earlier = extended[(window + n) * width :], extended[(window - n) * width :]
        for i in range(len(slopes)):
            slopes[i] += (later[i] - earlier[i]) * gain


@kernel
def _fill_deltas(features: ndarray, lengths: ndarray, window: int, output: ndarray) -> None:
    _, time, width = features.shape
    margin = window * width
    source = np.empty(time * width + 2 * margin, features.dtype)
    target = np.empty_like(source)
    for index in range(len(features)):
        length = min(max(lengths[index], 0), time)
        size, frames, result = length * width, features[index].ravel(), output[index]
        result[length:] = 0
        if length == 0:
            continue
        inner = source[margin : margin + size]
        for i in range(size):
            inner[i] = frames[i]
        for first in range(0, result.shape[1], width):
            if first:
                for i in range(margin):
                    source[i] = inner[i % width]
                    source[margin + size + i] = inner[size - width + i % width]
                inner = target[margin : margin + size]
                _slopes(source, width, window, inner)
                source, target = target, source
            for t in range(length):
                for f in range(width):
                    result[t, np.uint64(first + f)] = inner[np.uint64(t * width + f)]


def forward(features: Tensor, lengths: Tensor, order: int, window: int) -> Tensor:
    output = features.new_empty(*features.shape[:2], (order + 1) * features.shape[2])
    _fill_deltas(array(features), array(lengths.expand(len(features))), window, output.numpy())
    return output
