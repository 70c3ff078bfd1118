"""Weighted and soft ranks on the CPU, and their gradients. ``functional.laplace`` derives the formulas.

Planes are in sorted order unless they are called ``frames``. Distances are counted in halvings of the kernel.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import MIN_MASS, MIN_VARIANCE
from torchheq.backends.numba.simd import blocks
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import inline, kernel, step
from torchheq.backends.numba.simd.lanes import (
    LANES,
    Lanes,
    any_lane,
    assign,
    get,
    like,
    load,
    prefetch,
    put,
    sqrt,
    store,
    take,
    where,
)
from torchheq.backends.numba.simd.maths import FAR, LOG2_E, clamp, exp2, is_finite
from torchheq.backends.numba.simd.scans import exact_levels, mass_of
from torchheq.backends.numba.simd.sorting import sort


@step
def _summarize(values: ndarray, places: ndarray, length: int, weights: ndarray, summary: ndarray) -> None:
    """Write the count, mean and variance of the finite values, and the total mass, into four rows."""
    # Measured from the lowest finite value, a constant has no variance at all.
    low, r = like(-np.inf, values), 0
    while r < length and any_lane(low == -np.inf):
        low, r = where(low == -np.inf, get(values, r), low), r + 1
    low, found, present = where(is_finite(low), low, 0), like(0, np.int32), like(0, np.int32)
    origin = like(low, np.float64)
    total = squares = mass = like(0, np.float64)
    for r in range(length):
        value = get(values, r)
        gap = where(is_finite(value), value, low) - origin
        found, present = (
            where(is_finite(value), found + 1, found),
            where(value == value, present + 1, present),
        )
        total, squares = total + gap, squares + gap * gap
    for r in range(length if len(weights) else 0):
        mass += mass_of(get(values, r), get(places, r), weights)
    count = like(where(found > 0, found, 1), np.float64)
    put(summary, 0, count)
    put(summary, 1, origin + total / count)
    put(summary, 2, (squares - total * total / count) / count)
    put(summary, 3, mass if len(weights) else like(present, np.float64))


@inline
def _sharpness(temperature: Lanes, variance: Lanes) -> Lanes:
    """Return 1 / h, which is infinite where the ranks are exact."""
    return where((temperature > 0) & (variance > MIN_VARIANCE), 1 / (temperature * sqrt(variance)), np.inf)


@inline
def _decay(value: Lanes, previous: Lanes, rate: Lanes) -> tuple[Lanes, Lanes]:
    """Return the kernel between two neighbours, and its logarithm, which is finite."""
    exponent = (previous - value) * rate
    exponent = where(value == previous, 0, where(exponent > -FAR, exponent, -FAR))
    return where(exponent > -FAR, exp2(exponent), 0), exponent


@kernel
def _levels(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    output: ndarray,
    orders: ndarray,
    summaries: ndarray,
    temperature: ndarray,
) -> None:
    """``orders`` and ``summaries`` have a plane for each block. ``temperature`` is empty for exact ranks."""
    length, start, stop = span
    values, places, frames, decays, sums = work[0][0], work[1][1], work[0][2], work[0][3], work[0][4]
    for first in range(start, stop, LANES):
        order, summary = orders[first // LANES], summaries[first // LANES]
        sort(utterance, length, first, work)
        if len(temperature) or len(order):
            _summarize(values, places, length, weights, summary)
        for r in range(min(length, len(order))):
            put(order, r, get(places, r))
        if not len(temperature):
            exact_levels(values, places, length, weights, work[2], frames)
            blocks.write(frames, length, first, output)
            continue
        rate = like(LOG2_E * _sharpness(load(temperature, 0, first), get(summary, 2)), values)
        after = before = below = lost = level = like(0, values)
        for r in range(length - 1, -1, -1):
            prefetch(output, r, first)
            value = get(values, r)
            decay, after = (
                _decay(value, get(values, max(r - 1, 0)), rate)[0],
                after + mass_of(value, get(places, r), weights),
            )
            put(sums, r, after)
            put(decays, r, decay)
            after *= decay
        previous, whole = like(np.nan, values), like(get(summary, 3), values)
        for r in range(length):
            prefetch(utterance, r, first + LANES)
            blocks.look_ahead(frames, places, r, length)
            value, before = get(values, r), before * get(decays, r)
            # Whatever the rounding, ties agree to the last bit and levels never fall.
            level = where(
                value == previous, level, clamp((below + 0.5 * (get(sums, r) - before)) / whole, level, 1)
            )
            assign(
                frames, get(places, r), where(value == value, where(whole <= MIN_MASS, 0.5, level), np.nan)
            )
            if len(weights):
                mass = mass_of(value, get(places, r), weights)
                before, (below, lost) = before + mass, _add(below, lost, mass)
            else:
                before, below = before + 1, like(r + 1, values)
            previous = value
        blocks.write(frames, length, first, output)


@inline
def _add(total: Lanes, lost: Lanes, value: Lanes) -> tuple[Lanes, Lanes]:
    """Kahan's sum, which carries what each addition has lost to rounding into the next."""
    following = total + (value + lost)
    return following, (value + lost) - (following - total)


@kernel
def _to_features(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    orders: ndarray,
    summaries: ndarray,
    incoming: ndarray,
    output: ndarray,
    to_log_temperature: ndarray,
    temperature: ndarray,
) -> None:
    length, start, stop = span
    values, grads, decays, slopes = work[0][0], work[0][1], work[0][2], work[0][3]
    frames, frame_grads = work[0][4], work[0][5]
    for first in range(start, stop, LANES):
        places, summary = orders[first // LANES], summaries[first // LANES]
        blocks.read(utterance, length, first, frames)
        blocks.read(incoming, length, first, frame_grads)
        count, mean, variance, total = get(summary, 0), get(summary, 1), get(summary, 2), get(summary, 3)
        sharpness = _sharpness(load(temperature, 0, first), variance)
        rate, previous = like(LOG2_E * sharpness, values), like(np.nan, values)
        for r in range(length):
            prefetch(utterance, r, first + LANES)
            blocks.look_ahead(frames, places, r, length)
            blocks.look_ahead(frame_grads, places, r, length)
            value, grad = take(frames, get(places, r)), take(frame_grads, get(places, r))
            put(values, r, value)
            put(grads, r, where(value == value, grad, 0))

        # These are the decayed sums of the mass and the gradient, and the same with each term times its distance.
        # Taken gap by gap, the temperature's gradient has no terms that cancel.
        near = near_grad = far = far_grad = stretch = zero = like(0, values)
        for r in range(length):
            prefetch(incoming, r, first + LANES)
            value, grad = get(values, r), get(grads, r)
            mass, (decay, exponent) = mass_of(value, get(places, r), weights), _decay(value, previous, rate)
            near, near_grad = near * decay, near_grad * decay
            far, far_grad = far * decay - exponent * near, far_grad * decay - exponent * near_grad
            stretch += grad * far - mass * far_grad
            put(slopes, r, grad * near - mass * near_grad)
            put(decays, r, decay)
            near, near_grad, previous = near + mass, near_grad + grad, value
        soft = (total > MIN_MASS) & (sharpness < np.inf)
        to_log = where(soft, (-0.5 / LOG2_E) * like(stretch, np.float64) / total, 0)
        store(to_log_temperature, 0, first, to_log)

        scale, spread = (
            like(where(soft, 0.5 * sharpness / total, 0), values),
            like(where(soft, to_log / (count * variance), 0), values),
        )
        centre = like(mean, values)
        offset, near, near_grad = like(spread * (centre - mean), values), zero, zero
        for r in range(length - 1, -1, -1):
            prefetch(output, r, first)
            blocks.look_ahead(frames, places, max(r - 8, 0), length)
            value, grad, decay = get(values, r), get(grads, r), get(decays, r)
            mass = mass_of(value, get(places, r), weights)
            slope = scale * (get(slopes, r) + (grad * near - mass * near_grad)) + (
                spread * (value - centre) + offset
            )
            assign(frames, get(places, r), where(is_finite(value), slope, 0))
            near, near_grad = (near + mass) * decay, (near_grad + grad) * decay
        blocks.write(frames, length, first, output)


@step
def _gather(
    utterance: ndarray, length: int, first: int, places: ndarray, frames: ndarray, plane: ndarray
) -> None:
    blocks.read(utterance, length, first, frames)
    for r in range(length):
        blocks.look_ahead(frames, places, r, length)
        put(plane, r, take(frames, get(places, r)))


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
def _to_weights(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    orders: ndarray,
    summaries: ndarray,
    incoming: ndarray,
    output: ndarray,
    temperature: ndarray,
) -> None:
    """``output`` gets each feature's part."""
    length, start, stop = span
    values, grads, decays, masses, frames, sums = (
        work[0][0],
        work[0][1],
        work[0][2],
        work[0][3],
        work[0][4],
        work[2],
    )
    for first in range(start, stop, LANES):
        places, summary = orders[first // LANES], summaries[first // LANES]
        _gather(utterance, length, first, places, frames, values)
        _gather(incoming, length, first, places, frames, grads)
        rate = like(LOG2_E * _sharpness(load(temperature, 0, first), get(summary, 2)), values)
        for r in range(length):
            value = get(values, r)
            put(decays, r, _decay(value, get(values, max(r - 1, 0)), rate)[0])
            put(masses, r, mass_of(value, get(places, r), weights))
            put(grads, r, where(value == value, get(grads, r), 0))
        heavy, inverse, offset = get(summary, 3) > MIN_MASS, 1 / get(summary, 3), like(0, np.float64)
        _smoothed_sums(masses, decays, length, sums)
        for r in range(length):
            offset += get(grads, r) * (1 - get(sums, r) * inverse)
        _smoothed_sums(grads, decays, length, sums)
        for r in range(length):
            present = heavy & (get(values, r) == get(values, r))
            assign(frames, get(places, r), where(present, (offset - get(sums, r)) * inverse, 0))
        blocks.write(frames, length, first, output)


def forward(
    features: Tensor, lengths: Tensor, weights: Tensor | None, temperature: Tensor, exact: bool, keep: bool
) -> tuple[Tensor, ...]:
    x = array(features)
    batch, time, width = x.shape
    output, count = blocks.empty(x.shape, x.dtype), -(-width // LANES)
    orders, summaries = (
        blocks.empty((batch, count, time * keep, LANES), np.int32),
        np.empty((batch, count, 4, LANES)),
    )
    batched = x, blocks.frame_weights(weights, x), output, orders, summaries
    blocks.run(_levels, lengths, batched, array(temperature)[None][: not exact], planes=5)
    return tuple(map(torch.from_numpy, (output, orders, summaries)[: 1 + 2 * keep]))


def kept(features: Tensor, *_: Any) -> list[Tensor]:
    """Each block's order, which is not set in the padding, and its summary."""
    batch, time, width = features.shape
    count = (width + LANES - 1) // LANES
    orders = features.new_empty((batch, count, time, LANES), dtype=torch.int32)
    return [orders, features.new_empty((batch, count, 4, LANES), dtype=torch.float64)]


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    features, lengths, weights, temperature, exact = inputs
    x, softness, gradients = array(features), array(temperature)[None], {}
    batched = x, blocks.frame_weights(weights, x), *map(array, kept), array(grads[0])
    if "weights" in needs:
        parts = blocks.empty(x.shape, x.dtype)
        blocks.run(_to_weights, lengths, (*batched, parts), softness * (not exact), planes=6)
        gradients["weights"] = torch.from_numpy(parts).sum(2)
    if needs != ("weights",):
        output, to_logs = blocks.empty(x.shape, x.dtype), np.empty((len(x), 1, x.shape[2]))
        blocks.run(_to_features, lengths, (*batched, output, to_logs), softness, planes=6)
        to_temperature = to_logs.sum((0, 1)) / np.where((softness[0] > 0) & (not exact), softness[0], np.inf)
        gradients["features"] = torch.from_numpy(output)
        gradients["temperature"] = torch.from_numpy(to_temperature.astype(x.dtype))
    return gradients
