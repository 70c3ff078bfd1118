"""Sliding-window ranks on the CPU. See ``functional.windows`` for the maths.

Each frame is compared with its whole window, which is contiguous and so takes vector instructions. At a
few hundred frames that beats keeping the window sorted.
"""

from typing import Any

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import threads
from torchheq.kernels.compiler import kernel

_FEATURES = 16  # In one task, so that no two threads write to one cache line.
_PAIRS_PER_THREAD = 1 << 21

# Sums may be reordered, which lets them be vectorized. NaN and infinities keep their meaning.
_reordered = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")


@_reordered
def _masses(values: ndarray, mass: ndarray, own: float) -> tuple[float, float]:
    """Return twice the mass below ``own`` plus the mass tied with it, and the whole mass."""
    zero = below = total = mass.dtype.type(0)
    for s in range(len(values)):
        weight = mass[s]
        below += (weight if values[s] < own else zero) + (weight if values[s] <= own else zero)
        total += weight
    return below, total


@_reordered
def _spread(values: ndarray, finite: ndarray, own: float) -> tuple[float, float, float]:
    """Return the count, mean and variance of the finite values."""
    count = total = squares = 0.0
    for s in range(len(values)):
        gap = (values[s] - own) * finite[s]
        count, total, squares = count + finite[s], total + gap, squares + gap * gap
    return count, own + total / count, squares / count - (total / count) ** 2


@_reordered
def _pull(
    values: ndarray, mass: ndarray, own: float, sharpness: float, scale: float, out: ndarray
) -> tuple[float, float]:
    """Subtract each neighbour's pull from ``out``. Return the pulls' sum, and their sum weighted by gap."""
    total = moment = 0.0
    for s in range(len(values)):
        gap = own - values[s]
        z = abs(gap) * sharpness
        # exp(-z) as a short series raised to the power 1024: unlike the library's, this is vectorized.
        y = (z if z < 60.0 else 60.0) * (1 / 1024)
        decay = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24))))
        for _ in range(10):
            decay *= decay
        pull = scale * mass[s] * decay
        out[s] -= pull
        total, moment = total + pull, moment + pull * gap
    return total, moment


@kernel
def _column(x: ndarray, weights: ndarray, feature: int) -> tuple[ndarray, ndarray]:
    values, mass = np.empty(len(x), x.dtype), np.empty(len(x), x.dtype)
    for s in range(len(x)):
        values[s] = x[s, feature]
        mass[s] = 0 if np.isnan(values[s]) else weights[s]
    return values, mass


@kernel
def _bounds(frame: int, length: int, window: int, center: bool) -> tuple[int, int]:
    if center:
        start = max(0, min(frame - window // 2, length - window))
        return start, min(start + window, length)
    return max(0, frame - window + 1), frame + 1


@kernel
def _levels(x: ndarray, weights: ndarray, first: int, settings: tuple, out: ndarray) -> None:
    window, center, skip, min_mass = settings
    for feature in range(first, min(first + _FEATURES, x.shape[1])):
        values, mass = _column(x, weights, feature)
        for t in range(skip, len(x)):
            start, stop = _bounds(t, len(x), window, center)
            below, total = _masses(values[start:stop], mass[start:stop], values[t])
            level = min(below / (total + total), 1) if total > min_mass else 0.5
            out[t - skip, feature] = np.nan if np.isnan(values[t]) else level


@kernel
def _slopes(x: ndarray, weights: ndarray, first: int, settings: tuple, grad: ndarray, out: ndarray) -> None:
    window, center, skip, min_mass, temperature, min_variance = settings
    for feature in range(first, min(first + _FEATURES, x.shape[1])):
        raw, mass = _column(x, weights, feature)
        finite = np.isfinite(raw).astype(np.float64)
        values, pulling, sums = np.where(finite > 0, raw, 0.0), mass * finite, np.zeros(len(x))
        for t in range(skip, len(x)):
            if not finite[t]:
                continue
            start, stop = _bounds(t, len(x), window, center)
            near, counted, into = values[start:stop], finite[start:stop], sums[start:stop]
            total = _masses(raw[start:stop], mass[start:stop], raw[t])[1]
            count, mean, variance = _spread(near, counted, values[t])
            if total > min_mass and variance > min_variance:
                sharpness = 1 / (temperature * np.sqrt(variance))
                scale = 0.5 * sharpness * grad[t - skip, feature] / total
                pull, moment = _pull(near, pulling[start:stop], values[t], sharpness, scale, into)
                sums[t] += pull
                stretch = moment / (count * variance)
                for s in range(len(near)):
                    into[s] -= stretch * (near[s] - mean) * counted[s]
        for s in range(len(x)):
            out[s, feature] = sums[s]


def _run(
    loop: numba.core.dispatcher.Dispatcher,
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    settings: tuple,
    arrays: list[ndarray],
) -> None:
    """Call ``loop`` on each utterance's blocks of features, with its own row of each of ``arrays``."""
    x, sizes = features.detach().contiguous().numpy(), lengths.tolist()
    mass = np.ones(x.shape[:2], x.dtype) if weights is None else weights.detach().contiguous().numpy()

    def work(task: tuple[int, int]) -> None:
        index, first = task
        loop(x[index, : sizes[index]], mass[index], first, settings, *(array[index] for array in arrays))

    tasks = [(index, first) for index in range(len(x)) for first in range(0, x.shape[2], _FEATURES)]
    threads.run(work, tasks, arrays[0].size * settings[0] // _PAIRS_PER_THREAD)


def window_cdf(features: Tensor, lengths: Tensor, weights: Tensor | None, *settings: Any) -> Tensor:
    """Return the levels of all frames but the first ``skip``. See ``_levels`` for the settings."""
    (batch, time, width), skip = features.shape, settings[2]
    output = features.new_zeros(batch, time - skip, width)
    _run(_levels, features, lengths, weights, settings, [output.numpy()])
    return output


def window_cdf_backward(
    grad: Tensor, features: Tensor, lengths: Tensor, weights: Tensor | None, *settings: Any
) -> Tensor:
    """Return the gradient of the features. See ``_slopes`` for the settings."""
    output = torch.zeros_like(features, memory_format=torch.contiguous_format)
    _run(_slopes, features, lengths, weights, settings, [grad.detach().contiguous().numpy(), output.numpy()])
    return output
