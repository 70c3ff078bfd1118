"""The ARMA smoother on the CPU, as the recursion that it is."""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel


@kernel
def _fill_smooth(values: ndarray, lengths: ndarray, order: int, output: ndarray) -> None:
    _, time, width = values.shape
    share = values.dtype.type(1 / (2 * order + 1))
    total = np.empty(width, values.dtype)
    for index in range(len(values)):
        length, x, y = min(max(lengths[index], 0), time), values[index], output[index]
        y[length:] = 0
        for t in range(length):
            inside = order <= t < length - order
            for f in range(width):
                total[f] = x[t, f]
            for n in range(1, order + 1 if inside else 0):
                before, after = np.uint64(t - n), np.uint64(t + n)
                for f in range(width):
                    total[f] += y[before, f] + x[after, f]
            for f in range(width):
                y[t, f] = share * total[f] if inside else total[f]


def forward(features: Tensor, lengths: Tensor, order: int) -> Any:
    if not features.sum().isfinite():
        return NotImplemented
    output = features.new_empty(features.shape)
    _fill_smooth(array(features), array(lengths), order, output.numpy())
    return output
