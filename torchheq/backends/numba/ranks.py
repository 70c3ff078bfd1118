"""Weighted and soft ranks on the CPU, and their gradients. ``functional.laplace`` derives the formulas.

Planes are in sorted order unless they are called ``frames``. The recurrences run in float64.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import MIN_MASS, MIN_VARIANCE
from torchheq.backends.numba.simd import blocks, scans
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import inline, kernel, step
from torchheq.backends.numba.simd.lanes import (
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
from torchheq.backends.numba.simd.maths import clamp, is_finite
from torchheq.backends.numba.simd.sorting import sort


@inline
def _sharpness(temperature: Lanes, variance: Lanes) -> Lanes:
    """Return 1 / h, or 0 where the ranks are exact."""
    return where((temperature > 0) & (variance > MIN_VARIANCE), 1 / (temperature * sqrt(variance)), 0)


@kernel
def _levels(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    output: ndarray,
    order: ndarray,
    temperature: ndarray,
) -> None:
    length, start, stop = span
    values, places, masses, decays, sums = work[0][0], work[1][1], work[0][2], work[0][3], work[2]
    frames = masses
    for first in range(start, stop, LANES):
        sort(utterance, length, first, work)
        sharpness = _sharpness(load(temperature, 0, first), blocks.moments(values, length)[2])
        total = scans.prepare(values, places, length, weights, sharpness, masses, decays)
        scans.smoothed_sums(masses, decays, length, sums)
        level, previous = like(0, values), like(np.nan, values)
        whole, empty = like(total, values), total <= MIN_MASS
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
        sharpness = _sharpness(load(temperature, 0, first), variance)
        total = scans.prepare(values, places, length, weights, sharpness, masses, decays)
        heavy, inverse = total > MIN_MASS, 1 / total

        if len(to_weights):
            scans.smoothed_sums(masses, decays, length, sums)
            offset = like(0, np.float64)
            for r in range(length):
                offset += get(grads, r) * (1 - get(sums, r) * inverse)
            scans.smoothed_sums(grads, decays, length, sums)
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


def forward(
    features: Tensor, lengths: Tensor, weights: Tensor | None, temperature: Tensor, exact: bool, keep: bool
) -> tuple[Tensor, ...]:
    x = array(features)
    batch, time, width = x.shape
    softness = np.zeros(width, x.dtype) if exact else array(temperature)
    output, order = blocks.empty(x.shape, x.dtype), blocks.empty((batch, time * keep, width), np.int32)
    batched = x, blocks.frame_weights(weights, x), output, order
    blocks.run(_levels, lengths, batched, softness[None], planes=4)
    return tuple(map(torch.from_numpy, (output, order)[: 1 + keep]))


def kept(features: Tensor, *_: Any) -> list[Tensor]:
    """The order of the frames."""
    return [features.new_empty(features.shape, dtype=torch.int32)]


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    features, lengths, weights, temperature, exact = inputs
    x, softness = array(features), array(temperature)
    batch, time, width = x.shape

    def gradients(softness: ndarray, with_weights: bool) -> tuple[ndarray, ndarray, ndarray]:
        to_features = blocks.empty(x.shape, x.dtype)
        to_weights = blocks.empty((batch, time * with_weights, width), x.dtype)
        to_logs = np.empty((batch, 1, width), x.dtype)
        batched = x, blocks.frame_weights(weights, x), array(kept[0]), array(grads[0])
        blocks.run(
            _gradients, lengths, (*batched, to_features, to_weights, to_logs), softness[None], planes=6
        )
        return to_features, to_weights.sum(2), to_logs.sum((0, 1))

    to_features, to_weights, to_logs = gradients(softness, "weights" in needs and not exact)
    if "weights" in needs and exact:
        to_weights = gradients(np.zeros_like(softness), True)[1]
    to_temperature = np.divide(
        to_logs, softness, out=np.zeros_like(to_logs), where=(softness > 0) & (not exact)
    )
    results = map(torch.from_numpy, (to_features, to_weights, to_temperature))
    return dict(zip(("features", "weights", "temperature"), results, strict=True))
