"""The filter against a waveform's offset on the CPU, as the recursion that it is.

It runs in float64 and hands nearly all of that to the next chunk, so a stream rounds as the whole recording does.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import NOTCH_POLE
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel


@kernel
def _fill_notch(samples: ndarray, lengths: ndarray, states: ndarray, output: ndarray) -> None:
    for index in range(len(samples)):
        x, y, state = samples[index], output[index], states[index]
        previous, value, last = state[0], np.float64(state[1]) + state[2], lengths[index] - 1
        for start in range(0, len(x), 1024):
            if abs(value) < 1e-30:  # In digital silence it would decay into the slow subnormal numbers.
                value = 0.0
            for n in range(start, min(start + 1024, len(x))):
                # Stored first, so that a large offset cancels before the state is added.
                y[n] = x[n] - previous
                previous = x[n]
            for n in range(start, min(start + 1024, len(x))):
                value = NOTCH_POLE * value + y[n]
                y[n] = value
                if n == last:
                    state[0], state[1], state[2] = x[n], y[n], value - y[n]


def forward(samples: Tensor, lengths: Tensor | None, state: Tensor | None) -> Any:
    x = array(samples)
    output = np.empty_like(x)
    if state is None or lengths is None:
        _fill_notch(x, np.zeros(len(x), np.int64), np.zeros((len(x), 3), x.dtype), output)
        return torch.from_numpy(output)
    following = array(state).copy()
    _fill_notch(x, array(lengths), following, output)
    return torch.from_numpy(output), torch.from_numpy(following)
