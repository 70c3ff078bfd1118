"""Sliding-window ranks on the CPU. See ``functional.windows`` for the maths.

Each frame is compared with its whole window. At a few hundred frames that beats keeping the window sorted.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import blocks, curves
from torchheq.kernels.blocks import Span, Work, array
from torchheq.kernels.compiler import inline, kernel, step
from torchheq.kernels.lanes import LANES, absolute, get, like, load, put, sqrt, store, where
from torchheq.kernels.maths import FAR, exp, is_finite


@step
def _weigh(values: ndarray, weights: ndarray, length: int, masses: ndarray) -> None:
    for t in range(length):
        value = get(values, t)
        put(masses, t, where(value == value, like(weights[t] if len(weights) else 1, values), 0))


@inline
def _bounds(frame: int, length: int, window: int, center: bool) -> tuple[int, int]:
    if center:
        start = max(0, min(frame - window // 2, length - window))
        return start, min(start + window, length)
    return max(0, frame - window + 1), frame + 1


@step
def _compare(values: ndarray, masses: ndarray, length: int, settings: tuple, levels: ndarray) -> None:
    window, center, skip, min_mass = settings
    for t in range(skip, length):
        own, (low, high) = get(values, t), _bounds(t, length, window, center)
        below = reached = total = like(0, values)
        for s in range(low, high):
            value, mass = get(values, s), get(masses, s)
            below = where(value < own, below + mass, below)
            reached, total = where(value <= own, reached + mass, reached), total + mass
        level = where(total > min_mass, (below + reached) / (total + total), 0.5)
        put(levels, t - skip, where(own == own, where(level > 1, 1, level), np.nan))


@kernel
def _levels(
    span: Span, work: Work, utterance: ndarray, weights: ndarray, output: ndarray, settings: tuple
) -> None:
    length, start, stop = span
    values, masses, levels = work[0][0], work[0][1], work[0][2]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, values)
        _weigh(values, weights, length, masses)
        _compare(values, masses, length, settings, levels)
        blocks.write(levels, max(length - settings[2], 0), first, output)


@kernel
def _stream(
    span: Span,
    work: Work,
    chunk: ndarray,
    past: ndarray,
    output: ndarray,
    following: ndarray,
    min_mass: float,
    shape: int,
    table: ndarray,
    slope: float,
) -> None:
    (length, start, stop), kept = span, len(past)
    values, masses, levels = work[0][0], work[0][1], work[0][2]
    for first in range(start, stop, LANES):
        for t in range(kept + length):
            value = load(past, t, first) if t < kept else load(chunk, t - kept, first)
            put(values, t, value)
            put(masses, t, where(value == value, like(1, values), 0))
        for t in range(kept):
            store(following, t, first, get(values, length + t))
        _compare(values, masses, kept + length, (kept + 1, False, kept, min_mass), levels)
        curves.evaluate(levels, length, like(1, values), first, shape, table, slope, masses)
        blocks.write_present(levels, chunk, length, first, output)


@kernel
def _slopes(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    grad: ndarray,
    output: ndarray,
    settings: tuple,
) -> None:
    (length, start, stop), (window, center, skip, min_mass, temperature, min_variance) = span, settings
    values, masses, sums, zero = work[0][0], work[0][1], work[2], like(0, np.float64)
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, values)
        _weigh(values, weights, length, masses)
        for t in range(length):
            put(sums, t, 0)
        for t in range(skip, length):
            own, (low, high) = get(values, t), _bounds(t, length, window, center)
            count = total = like(0, values)
            mean = squares = pulled = moment = zero  # The mean and the squares are of the gaps.
            for s in range(low, high):
                finite = is_finite(get(values, s))
                gap = like(where(finite, own - get(values, s), 0), np.float64)
                count, total = where(finite, count + 1, count), total + get(masses, s)
                mean, squares = mean + gap, squares + gap * gap
            mean = mean / count
            variance = squares / count - mean * mean
            live = is_finite(own) & (total > min_mass) & (variance > min_variance)
            sharpness = like(1 / (temperature * sqrt(variance)), values)
            scale = 0.5 * like(sharpness, np.float64) * load(grad, t - skip, first) / total
            for s in range(low, high):
                difference = own - get(values, s)
                distance = absolute(difference) * sharpness
                near = live & (distance < FAR)
                pull = where(near, scale * (get(masses, s) * exp(0 - where(near, distance, 0))), 0)
                put(sums, s, get(sums, s) - pull)
                pulled, moment = pulled + pull, moment + pull * where(near, difference, 0)
            put(sums, t, get(sums, t) + pulled)
            stretch = moment / (count * variance)
            for s in range(low, high):
                change = stretch * (own - get(values, s) - mean)
                put(sums, s, get(sums, s) + where(live & is_finite(get(values, s)), change, 0))
        blocks.write(sums, length, first, output)


def window_cdf(features: Tensor, lengths: Tensor, weights: Tensor | None, *settings: Any) -> Tensor:
    """Return the levels of all frames but the first ``skip``. See ``_compare`` for the settings."""
    x, (window, _, skip, _) = array(features), settings
    batch, time, width = x.shape
    output = blocks.empty((batch, time - skip, width), x.dtype)
    batched, effort = (x, blocks.frame_weights(weights, x), output), window / 32 * (1 - skip / time)
    blocks.run(_levels, lengths, batched, settings, planes=3, effort=effort)
    return torch.from_numpy(output)


def window_stream(
    features: Tensor,
    lengths: Tensor,
    past: Tensor,
    min_mass: float,
    shape: int,
    table: Tensor | None,
    slope: float,
) -> tuple[Tensor, Tensor]:
    """Return a curve at the levels of a chunk that follows ``past``, and the next chunk's past."""
    x, before = array(features), array(past)
    entries, rows = curves.prepare(shape, table, features)
    output, following = np.empty_like(x), np.empty_like(before)
    batched, settings = (x, before, output, following), (min_mass, shape, entries, slope)
    window = before.shape[1] + 1
    blocks.run(
        _stream,
        lengths,
        batched,
        *settings,
        planes=3,
        rows=max(rows, window + x.shape[1]),
        effort=window / 32,
    )
    return torch.from_numpy(output), torch.from_numpy(following)


def window_cdf_backward(
    grad: Tensor, features: Tensor, lengths: Tensor, weights: Tensor | None, *settings: Any
) -> Tensor:
    """Return the gradient of the features. See ``_slopes`` for the settings."""
    x = array(features)
    output = blocks.empty(x.shape, x.dtype)
    batched = x, blocks.frame_weights(weights, x), array(grad), output
    blocks.run(_slopes, lengths, batched, settings, planes=2, effort=settings[0] / 4)
    return torch.from_numpy(output)
