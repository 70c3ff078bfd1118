"""A short chunk through the live network on the CPU, in one loop. ``functional.causal_network`` has the maths."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import LIVE_DECAY, LIVE_DILATIONS, SILENT, SILENT_WEIGHT
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel, step

_MOST_FRAMES = 32  # In all the streams. Beyond that, torch's matrix products make up for its calls.
_NORM_EPSILON = 1e-5  # As in torch's `layer_norm`.


@kernel
def _linear(inputs: ndarray, matrix: ndarray, bias: ndarray, output: ndarray) -> None:
    """Each row of the matrix serves all the frames, since fetching it is most of the cost."""
    for row in range(len(matrix)):
        for t in range(len(inputs)):
            total = bias[row]
            for column in range(matrix.shape[1]):
                total += matrix[row, column] * inputs[t, column]
            output[t, row] = total


@step
def _describe(log_mels: ndarray, totals: ndarray, frame: ndarray) -> None:
    """Add one frame to the running ``totals``, and describe it beside them."""
    mels = len(log_mels)
    weight = 1.0 if log_mels.max() > SILENT else SILENT_WEIGHT
    count = totals[-1] = LIVE_DECAY * totals[-1] + weight
    level = 0.0
    for m in range(mels):
        totals[m] = LIVE_DECAY * totals[m] + weight * log_mels[m]
        totals[mels + m] = LIVE_DECAY * totals[mels + m] + weight * np.exp(0.5 * log_mels[m])
        loud = 2 * np.log(totals[mels + m] / count)
        frame[m] = max(log_mels[m] - loud, -12.0) * weight + 12 * (weight - 1)
        frame[mels + m], frame[2 * mels + m] = 2 * (loud - totals[m] / count - 1), loud
        level += loud / mels
    for m in range(mels):
        frame[2 * mels + m] -= level
    frame[-1] = 2 * (np.log(count + 1) - 4)
    for index in range(len(frame)):
        frame[index] = min(max(frame[index], -12.0), 12.0) / 3


@step
def _normalize(values: ndarray, output: ndarray) -> None:
    mean, squares = values.sum() / len(values), 0.0
    for value in values:
        squares += (value - mean) ** 2
    scale = 1 / np.sqrt(squares / len(values) + _NORM_EPSILON)
    for index in range(len(values)):
        output[index] = (values[index] - mean) * scale


@step
def _copy(source: ndarray, target: ndarray) -> None:
    """Numba's own assignment of a slice is slow, to compile and to run."""
    for index in range(len(source)):
        target[index] = source[index]


@kernel
def _advance(
    log_mels: ndarray, lengths: ndarray, sums: ndarray, past: ndarray, hidden: ndarray, weights: tuple
) -> None:
    """Fill ``hidden``, and move ``sums`` and ``past`` on."""
    frame, bias, blocks, block_biases = weights
    (time, width), dtype = hidden.shape[1:], hidden.dtype
    frames, taps = np.empty((time, frame.shape[1]), dtype), np.empty((time, 3 * width), dtype)
    inputs, change = np.empty((past.shape[1] + time, width), dtype), np.empty((time, width), dtype)
    for index in range(len(hidden)):
        length, totals, start = min(max(lengths[index], 0), time), sums[index, 0].copy(), 0
        for t in range(time):
            _describe(log_mels[index, t], totals, frames[t])
            if t == length - 1:
                _copy(totals, sums[index, 0])
        _linear(frames, frame, bias, hidden[index])
        for block, reach in enumerate(LIVE_DILATIONS):
            for t in range(2 * reach):
                _copy(past[index, start + t], inputs[t])
            for t in range(time):
                _normalize(hidden[index, t], inputs[2 * reach + t])
                for tap in range(3):
                    _copy(inputs[t + tap * reach], taps[t, tap * width :])
            for t in range(2 * reach):
                _copy(inputs[length + t], past[index, start + t])
            start += 2 * reach
            _linear(taps, blocks[block], block_biases[block], change)
            for t in range(time):
                for w in range(width):
                    hidden[index, t, w] += 0.5 * max(change[t, w], 0.0)


def forward(log_mels: Tensor, lengths: Tensor, sums: Tensor, past: Tensor, *others: Any) -> Any:
    (batch, time, _), (*weights, is_chunk) = log_mels.shape, others
    if not is_chunk or batch * time > _MOST_FRAMES:
        return NotImplemented
    x, state = array(log_mels), (array(sums).copy(), array(past).copy())
    hidden = np.empty((batch, time, past.shape[2]), x.dtype)
    _advance(x, array(lengths), *state, hidden, tuple(map(array, weights)))
    return [torch.from_numpy(output) for output in (hidden, *state)]
