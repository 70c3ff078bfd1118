"""Sliding-window ranks on the CPU, and their gradients. ``functional.window_ranks`` has the maths."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import (
    MIN_MASS,
    MIN_VARIANCE,
)
from torchheq.backends.numba.simd import blocks, windows
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import inline, kernel, step
from torchheq.backends.numba.simd.lanes import (
    LANES,
    Lanes,
    absolute,
    any_lane,
    get,
    like,
    load,
    put,
    sqrt,
    where,
)
from torchheq.backends.numba.simd.maths import FAR, LOG2_E, clamp, exp2, is_finite


@kernel
def _levels(
    span: Span, work: Work, utterance: ndarray, weights: ndarray, output: ndarray, settings: tuple
) -> None:
    length, start, stop = span
    values, masses, levels = work[0][0], work[0][1], work[0][2]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, values)
        windows.weigh(values, weights, length, masses)
        windows.compare(values, masses, length, settings, levels)
        blocks.write(levels, max(length - settings[2], 0), first, output)


@inline
def _include(sums: tuple, work: Work, frame: int, origin: Lanes, sign: int) -> tuple:
    """Add a frame to a window's mass, count, sum and sum of squares about ``origin``, or take it away."""
    mass, count, total, squares = sums
    finite = sign * like(get(work[0][3], frame), np.float64)
    gap = get(work[0][2], frame) - origin
    return (
        mass + sign * get(work[0][1], frame),
        count + finite,
        total + finite * gap,
        squares + finite * gap * gap,
    )


@step
def _pull(work: Work, own: Lanes, low: int, high: int, sharpness: Lanes, scale: Lanes) -> tuple[Lanes, Lanes]:
    """Give a window its frame's pull. Return the sum of the pulls, and of the pulls times the gaps."""
    values, masses, sums = work[0][2], work[0][4], work[0][5]
    pulled = moment = like(0, values)
    rate, far = -LOG2_E * sharpness, like(-FAR / 2 if values.itemsize == 4 else -FAR, values)
    for s in range(low, high):
        gap = own - get(values, s)
        exponent = absolute(gap) * rate
        odds = get(masses, s) * exp2(where(exponent > far, exponent, far))
        put(sums, s, get(sums, s) - scale * odds)
        pulled, moment = pulled + odds, moment + odds * gap
    return scale * pulled, scale * moment


@inline
def _mark(lines: ndarray, frame: int, side: int, height: Lanes, slope: Lanes) -> None:
    row = 4 * frame + 2 * side
    put(lines, row, get(lines, row) + height)
    put(lines, row + 1, get(lines, row + 1) + slope)


@step
def _spread(lines: ndarray, values: ndarray, length: int, window: int, sums: ndarray) -> None:
    """Add to each frame the straight lines, as functions of its value, of all the windows that hold it.

    With the frames cut into runs of a window's size, a window is the end of one run and the start of the next.
    It has marked its line at its first and its last frame. So running totals need never subtract, and lose no digits.
    """
    for start in range(0, length, window):
        stop = min(start + window, length)
        for side in range(2):
            height = slope = like(0, lines)
            for index in range(start, stop):
                s = start + stop - 1 - index if side else index
                height, slope = (
                    height + get(lines, 4 * s + 2 * side),
                    slope + get(lines, 4 * s + 2 * side + 1),
                )
                put(sums, s, get(sums, s) + (height - slope * get(values, s)))


@partial(kernel, allocates=True)
def _to_features(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    grad: ndarray,
    output: ndarray,
    settings: tuple,
    temperature: float,
) -> None:
    (length, start, stop), (window, center, skip) = span, settings
    values, masses, clean, finite, pulling = work[0][0], work[0][1], work[0][2], work[0][3], work[0][4]
    sums, zero, lines = work[0][5], like(0, np.float64), np.empty((4 * length, LANES))
    for first in range(start, stop, LANES):
        lines[:] = 0
        blocks.read(utterance, length, first, values)
        windows.weigh(values, weights, length, masses)
        for t in range(length):
            usable = is_finite(get(values, t))
            put(clean, t, where(usable, get(values, t), 0))
            put(finite, t, where(usable, like(1, values), 0))
            put(pulling, t, where(usable, get(masses, t), 0))
            put(sums, t, 0)
        running, origin, peak, heaviest, begun, ended = (zero, zero, zero, zero), zero, zero, zero, 0, 0
        for t in range(skip, length):
            own, (low, high) = get(clean, t), windows.bounds(t, length, window, center)
            for s in range(ended, high):
                running = _include(running, work, s, origin, 1)
            heaviest, peak = clamp(running[0], heaviest, np.inf), clamp(running[3], peak, np.inf)
            for s in range(begun, low):
                running = _include(running, work, s, origin, -1)
            begun, ended, (mass, count, total, squares) = low, high, running
            # What has left the window leaves its rounding error behind. Start afresh once that could show.
            if any_lane(squares * count - total * total < 1e-5 * peak * count) or any_lane(
                mass < 1e-5 * heaviest
            ):
                running, origin = (zero, zero, zero, zero), like(own, np.float64)
                for s in range(low, high):
                    running = _include(running, work, s, origin, 1)
                mass, count, total, squares = running
                heaviest, peak = mass, squares
            offset = total / count
            variance = squares / count - offset * offset
            live = (get(finite, t) > 0) & (mass > MIN_MASS) & (variance > MIN_VARIANCE)
            sharpness = where(live, 1 / (temperature * sqrt(variance)), 0)
            scale = where(live, 0.5 * sharpness * load(grad, t - skip, first) / mass, 0)
            # A frame's pull on itself cancels. Leaving it out keeps its rounding error out too.
            itself = get(pulling, t)
            put(pulling, t, 0)
            pulled, moment = _pull(work, own, low, high, like(sharpness, values), like(scale, values))
            put(pulling, t, itself)
            put(sums, t, get(sums, t) + pulled)
            stretch = where(live, moment / (count * variance), 0)
            height = where(live, stretch * (origin + offset), 0)
            _mark(lines, high - 1, 1, height, stretch)
            if low % window:
                _mark(lines, low, 0, height, stretch)
        _spread(lines, clean, length, window, sums)
        for t in range(length):
            put(sums, t, where(get(finite, t) > 0, get(sums, t), 0))
        blocks.write(sums, length, first, output)


@kernel
def _to_weights(
    span: Span,
    work: Work,
    utterance: ndarray,
    weights: ndarray,
    grad: ndarray,
    output: ndarray,
    settings: tuple,
) -> None:
    """``output`` gets each feature's part."""
    (length, start, stop), (window, center, skip) = span, settings
    values, masses, levels, sums = work[0][0], work[0][1], work[0][2], work[0][3]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, values)
        windows.weigh(values, weights, length, masses)
        windows.compare(values, masses, length, settings, levels)
        for t in range(length):
            put(sums, t, 0)
        for t in range(skip, length):
            own, (low, high), mass = (
                get(values, t),
                windows.bounds(t, length, window, center),
                like(0, values),
            )
            for s in range(low, high):
                mass += get(masses, s)
            scale = where((own == own) & (mass > MIN_MASS), load(grad, t - skip, first) / mass, 0)
            base = where(own == own, scale * get(levels, t - skip), 0)
            for s in range(low, high):
                rise = where(get(values, s) < own, scale, where(get(values, s) == own, 0.5 * scale, 0))
                put(sums, s, get(sums, s) + (rise - base))
        for t in range(length):
            put(sums, t, where(get(values, t) == get(values, t), get(sums, t), 0))
        blocks.write(sums, length, first, output)


def forward(features: Tensor, lengths: Tensor, weights: Tensor | None, *settings: Any) -> Tensor:
    x, (window, _, skip, _) = array(features), settings
    batch, time, width = x.shape
    output = blocks.empty((batch, time - skip, width), x.dtype)
    batched, effort = (x, blocks.frame_weights(weights, x), output), window / 32 * (1 - skip / time)
    blocks.run(_levels, lengths, batched, settings[:3], planes=3, effort=effort)
    return torch.from_numpy(output)


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    features, lengths, weights, *settings, temperature = inputs
    x, gradients = array(features), {}

    def run(loop: Any, *more: float) -> Tensor:
        output = blocks.empty(x.shape, x.dtype)
        batched = x, blocks.frame_weights(weights, x), array(grads[0]), output
        blocks.run(loop, lengths, batched, tuple(settings), *more, planes=6, effort=settings[0] / 8)
        return torch.from_numpy(output)

    if "features" in needs:
        gradients["features"] = run(_to_features, temperature) if temperature else torch.zeros_like(features)
    if "weights" in needs:
        gradients["weights"] = run(_to_weights).sum(2)
    return gradients
