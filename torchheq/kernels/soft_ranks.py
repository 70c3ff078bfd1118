"""Weighted and soft ranks on the CPU, and their gradients. ``functional/portable.py`` derives the formulas.

Planes are in sorted order unless they are called ``frames``. The recurrences run in float64.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import blocks
from torchheq.kernels.blocks import Span, Work, array
from torchheq.kernels.compiler import inline, kernel, step
from torchheq.kernels.lanes import (
    LANE_BITS,
    LANES,
    Lanes,
    assign,
    get,
    lane_numbers,
    like,
    load,
    prefetch,
    put,
    sqrt,
    store,
    take,
    where,
)
from torchheq.kernels.maths import FAR, clamp, exp, is_finite
from torchheq.kernels.sorting import sort


@step
def _prepare(
    values: ndarray,
    places: ndarray,
    length: int,
    weights: ndarray,
    sharpness: Lanes,
    masses: ndarray,
    decays: ndarray,
) -> Lanes:
    """Write each value's mass, and exp(-(gap to the value before) / h). Return the total mass."""
    previous, total = like(np.nan, values), like(0, np.float64)
    factor = like(where(sharpness > 0, sharpness, np.inf), values)
    for r in range(length):
        value = get(values, r)
        mass = take(weights, get(places, r) >> LANE_BITS) if len(weights) else like(1, values)
        mass, gap = where(value == value, mass, 0), (value - previous) * factor
        decay = where(gap < FAR, exp(0 - where(gap < FAR, gap, FAR)), 0)
        put(masses, r, mass)
        put(decays, r, where(value == previous, 1, decay))
        previous, total = value, total + mass
    return total


@inline
def _sharpness(temperature: Lanes, variance: Lanes, min_variance: float) -> Lanes:
    """Return 1 / h, or 0 where the ranks are exact."""
    return where((temperature > 0) & (variance > min_variance), 1 / (temperature * sqrt(variance)), 0)


@step
def _smoothed_sums(masses: ndarray, decays: ndarray, length: int, sums: ndarray) -> None:
    """Write C[masses], from the decayed sums of the mass from each place on and of that strictly before it."""
    below = before = after = like(0, np.float64)
    for r in range(length - 1, -1, -1):
        put(sums, r, after + get(masses, r))
        after = get(sums, r) * get(decays, r)
    for r in range(length):
        before *= get(decays, r)
        put(sums, r, below + 0.5 * (get(sums, r) - before))
        below, before = below + get(masses, r), before + get(masses, r)


@kernel
def _levels(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    output: ndarray,
    order: ndarray,
    temperature: ndarray,
    min_variance: float,
    min_mass: float,
) -> None:
    length, start, stop = span
    values, places, masses, decays, sums = work[0][0], work[1][1], work[0][2], work[0][3], work[2]
    frames = masses
    for first in range(start, stop, LANES):
        sort(utterance, length, first, work)
        sharpness = _sharpness(load(temperature, 0, first), blocks.moments(values, length)[2], min_variance)
        total = _prepare(values, places, length, weights, sharpness, masses, decays)
        _smoothed_sums(masses, decays, length, sums)
        level, previous = like(0, values), like(np.nan, values)
        whole, empty = like(total, values), total <= min_mass
        for r in range(length):
            prefetch(utterance, r, first + LANES)
            prefetch(output, r, first)
            if len(order):
                prefetch(order, r, first)
            blocks.look_ahead(frames, places, r, length)
            # Whatever the rounding, ties agree to the last bit and levels never fall.
            value = get(values, r)
            level = where(value == previous, level, clamp(like(get(sums, r), values) / whole, level, 1))
            assign(frames, get(places, r), where(value == value, where(empty, 0.5, level), np.nan))
            previous = value
        blocks.write(frames, length, first, output)
        if len(order):
            for r in range(length):
                store(order, r, first, get(places, r) >> LANE_BITS)
            blocks.clear_padding(order, length, first)


@step
def _slopes(masses: ndarray, grads: ndarray, decays: ndarray, length: int, slopes: ndarray) -> None:
    """Write 2 (grads D[masses] - masses D[grads]), in which each place's own term cancels."""
    near = near_grad = zero = like(0, np.float64)
    for r in range(length):
        mass, grad, decay = get(masses, r), get(grads, r), get(decays, r)
        near, near_grad = near * decay, near_grad * decay
        put(slopes, r, grad * near - mass * near_grad)
        near, near_grad = near + mass, near_grad + grad
    near = near_grad = zero
    for r in range(length - 1, -1, -1):
        mass, grad, decay = get(masses, r), get(grads, r), get(decays, r)
        put(slopes, r, get(slopes, r) + (grad * near - mass * near_grad))
        near, near_grad = (near + mass) * decay, (near_grad + grad) * decay


@kernel
def _gradients(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    order: ndarray,
    incoming: ndarray,
    to_features: ndarray,
    to_weights: ndarray,
    to_log_temperature: ndarray,
    temperature: ndarray,
    min_variance: float,
    min_mass: float,
) -> None:
    """``to_weights`` gets each feature's share, and is empty if it is not needed."""
    length, start, stop = span
    values, places, masses, decays, sums = work[0][0], work[1][1], work[0][2], work[0][3], work[2]
    grads, frames = work[0][4], work[0][5]
    for first in range(start, stop, LANES):
        for r in range(length):
            put(places, r, (load(order, r, first) << LANE_BITS) + lane_numbers())
        blocks.read(utterance, length, first, masses)
        blocks.read(incoming, length, first, frames)
        for r in range(length):
            prefetch(utterance, r, first + LANES)
            prefetch(order, r, first + LANES)
            blocks.look_ahead(masses, places, r, length)
            blocks.look_ahead(frames, places, r, length)
            value = take(masses, get(places, r))
            put(values, r, value)
            put(grads, r, where(value == value, take(frames, get(places, r)), 0))
        count, mean, variance, _, _ = blocks.moments(values, length)
        sharpness = _sharpness(load(temperature, 0, first), variance, min_variance)
        total = _prepare(values, places, length, weights, sharpness, masses, decays)
        heavy, inverse = total > min_mass, 1 / total

        if len(to_weights):
            _smoothed_sums(masses, decays, length, sums)
            offset = like(0, np.float64)
            for r in range(length):
                offset += get(grads, r) * (1 - get(sums, r) * inverse)
            _smoothed_sums(grads, decays, length, sums)
            for r in range(length):
                present = heavy & (get(values, r) == get(values, r))
                assign(frames, get(places, r), where(present, (offset - get(sums, r)) * inverse, 0))
            blocks.write(frames, length, first, to_weights)

        _slopes(masses, grads, decays, length, sums)
        soft, scale, stretch = heavy & (sharpness > 0), 0.5 * sharpness * inverse, like(0, np.float64)
        for r in range(length):
            value = get(values, r)
            stretch = where(is_finite(value), stretch + get(sums, r) * (value - mean), stretch)
        store(to_log_temperature, 0, first, where(soft, 0 - scale * stretch, 0))
        stretch = stretch / (count * variance)
        for r in range(length):
            prefetch(incoming, r, first + LANES)
            prefetch(to_features, r, first)
            blocks.look_ahead(frames, places, r, length)
            value = get(values, r)
            slope = like(scale * (get(sums, r) - stretch * (value - mean)), values)
            assign(frames, get(places, r), where(soft & is_finite(value), slope, 0))
        blocks.write(frames, length, first, to_features)


def rank_cdf(
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    temperature: Tensor | None,
    keep_order: bool,
    min_variance: float,
    min_mass: float,
) -> tuple[Tensor, Tensor]:
    """Return the CDF values and, if kept, the order of the frames for the backward pass."""
    x = array(features)
    batch, time, width = x.shape
    softness = np.zeros(width, x.dtype) if temperature is None else array(temperature)
    output, order = blocks.empty(x.shape, x.dtype), blocks.empty((batch, time * keep_order, width), np.int32)
    batched = x, blocks.frame_weights(weights, x), output, order
    blocks.run(_levels, lengths, batched, softness[None], min_variance, min_mass, planes=4)
    return torch.from_numpy(output), torch.from_numpy(order)


def rank_cdf_backward(
    grad: Tensor,
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    temperature: Tensor,
    order: Tensor,
    weights_need_grad: bool,
    min_variance: float,
    min_mass: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients of the features, the weights (if needed) and the logarithm of the temperature."""
    x = array(features)
    batch, time, width = x.shape
    to_features = blocks.empty(x.shape, x.dtype)
    to_weights = blocks.empty((batch, time * weights_need_grad, width), x.dtype)
    to_log_temperature = np.empty((batch, 1, width), x.dtype)
    inputs = x, blocks.frame_weights(weights, x), array(order), array(grad)
    batched = *inputs, to_features, to_weights, to_log_temperature
    blocks.run(_gradients, lengths, batched, array(temperature)[None], min_variance, min_mass, planes=6)
    return (
        torch.from_numpy(to_features),
        torch.from_numpy(to_weights.sum(2)),
        torch.from_numpy(to_log_temperature.sum((0, 1))),
    )
