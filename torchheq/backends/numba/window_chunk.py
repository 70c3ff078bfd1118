"""A short chunk of a stream on the CPU: its windows' moments and ranks, and the next state, in one loop."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import MIN_VARIANCE
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel

_LONGEST = 64  # Each window is summed afresh, so beyond so many frames the running sums of torch are faster.


@kernel
def _fill_chunk(
    frames: ndarray,
    lengths: ndarray,
    norm_vars: bool,
    following: ndarray,
    normalized: ndarray,
    levels: ndarray,
) -> None:
    kept, (_, time, width) = following.shape[1], normalized.shape
    column = np.empty(frames.shape[1], frames.dtype)
    for index in range(len(frames)):
        length = min(max(lengths[index], 0), time)
        for f in range(width):
            for t in range(kept + length):
                column[t] = frames[index, t, f]
            for t in range(kept):
                following[index, t, f] = column[np.uint64(t + length)]
            for t in range(length):
                window, own = column[t : t + kept + 1], column[t + kept]
                origin = own  # One of the finite values, so that a constant has no rounding error.
                for s in range(kept):
                    if abs(origin) < np.inf:
                        break
                    origin = window[s]
                count = present = signs = np.int32(0)
                total = squares = 0.0
                for s in range(len(window)):
                    value = window[s]
                    finite = abs(value) < np.inf
                    gap = np.float64(value - origin) if finite else 0.0
                    total += gap
                    squares += gap * gap
                    count = np.int32(count + finite)
                    present = np.int32(present + (value == value))
                    signs = np.int32(signs + np.int32(value < own) - np.int32(value > own))
                mean = total / max(count, np.int32(1))
                variance = max(squares / max(count, np.int32(1)) - mean * mean, 0.0)
                result = -mean if abs(own) < np.inf else np.sign(own) * 3 * np.sqrt(variance)
                if norm_vars:
                    result = result / np.sqrt(variance) if variance > MIN_VARIANCE else 0.0
                normalized[index, t, f] = result if own == own else np.nan
                levels[index, t, f] = (present + signs) / (2 * present) if own == own else np.nan


def forward(features: Tensor, lengths: Tensor, past: Tensor, norm_vars: bool, ranks: bool, _: float) -> Any:
    if features.shape[1] > _LONGEST:
        return NotImplemented
    x, before = array(features), array(past)
    outputs = np.empty_like(before), np.zeros(x.shape, x.dtype), np.zeros(x.shape, x.dtype)
    _fill_chunk(np.concatenate([before, x], 1), array(lengths), norm_vars, *outputs)
    return [torch.from_numpy(output) for output in outputs[: 2 + ranks]]
