"""Short filters over time. In torch each tap is a pass over the batch; here the whole filter is one."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.kernels.compiler import kernel


def _array(tensor: Tensor) -> ndarray:
    return tensor.detach().contiguous().numpy()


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


def append_deltas(features: Tensor, lengths: Tensor, order: int, window: int) -> Tensor:
    """See :func:`torchheq.functional.deltas.append_deltas`."""
    output = features.new_empty(*features.shape[:2], (order + 1) * features.shape[2])
    _fill_deltas(_array(features), _array(lengths.expand(len(features))), window, output.numpy())
    return output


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


def smooth(values: Tensor, lengths: Tensor, order: int) -> Tensor:
    """See :func:`torchheq.functional.arma.smooth`."""
    output = values.new_empty(values.shape)
    _fill_smooth(_array(values), _array(lengths.expand(len(values))), order, output.numpy())
    return output


@kernel
def _fill_notch(samples: ndarray, pole: float, output: ndarray) -> None:
    for index in range(len(samples)):
        state, previous = 0.0, 0.0
        for start in range(0, samples.shape[1], 1024):
            if abs(state) < 1e-36:  # In digital silence it would decay into the slow subnormal numbers.
                state = 0.0
            x, y = samples[index, start : start + 1024], output[index, start : start + 1024]
            for n in range(len(x)):
                y[n] = (
                    x[n] - previous
                )  # Stored first, so that a large offset cancels before the state is added.
                previous = x[n]
            for n in range(len(y)):
                state = pole * state + y[n]
                y[n] = state


def notch(samples: Tensor, pole: float) -> Tensor:
    """Apply ``s[n] = x[n] - x[n-1] + pole * s[n-1]`` to ``(batch, sample)``, from rest."""
    output = samples.new_empty(samples.shape)
    _fill_notch(_array(samples), pole, output.numpy())
    return output
