"""The moments of each feature's finite values in an utterance. See ``functional.moments``."""

import triton
import triton.language as tl

from torchheq.backends import constants
from torchheq.backends.triton.parts.maths import INF, clamp
from torchheq.backends.triton.parts.tiles import FEATURES, FRAMES, span

MIN_VARIANCE = tl.constexpr(constants.MIN_VARIANCE)
MIN_MASS = tl.constexpr(constants.MIN_MASS)


@triton.jit
def measure(columns, length, width, live):
    """Read the features that start at ``columns`` twice.

    Returns:
        Their count (at least 1), their lowest and highest, the mean as an origin plus a small offset, and
        1 / the standard deviation, or 0 for a constant.
    """
    zeros = tl.full((FEATURES, FRAMES), 0, columns.dtype.element_ty)
    counts, sums, lows, highs = zeros, zeros, zeros + INF, zeros - INF
    for first in range(0, length, FRAMES):
        frame = span(first)
        value = tl.load(columns + frame.to(tl.int64) * width, live & (frame < length), INF)
        finite = tl.abs(value) < INF
        counts, sums = counts + finite.to(zeros.dtype), sums + tl.where(finite, value, 0)
        lows, highs = (
            tl.where(finite & (value < lows), value, lows),
            tl.where(finite & (value > highs), value, highs),
        )
    count = tl.sum(counts, 1)[:, None]
    low, high = (
        tl.where(count > 0, tl.min(lows, 1)[:, None], 0),
        tl.where(count > 0, tl.max(highs, 1)[:, None], 0),
    )
    count = tl.where(count > 0, count, 1)
    # Between the extremes, the origin of a constant is that constant, whatever the rounding.
    origin = tl.sum(sums, 1)[:, None] / count
    origin = tl.where(origin == origin, clamp(origin, low, high), 0)

    sums, squares = zeros, zeros
    for first in range(0, length, FRAMES):
        frame = span(first)
        value = tl.load(columns + frame.to(tl.int64) * width, live & (frame < length), INF)
        gap = tl.where(tl.abs(value) < INF, value - origin, 0)
        sums, squares = sums + gap, squares + gap * (gap / count)
    offset = tl.sum(sums, 1)[:, None] / count
    variance = tl.sum(squares, 1)[:, None] - offset * offset
    return count, low, high, origin, offset, tl.where(variance > MIN_VARIANCE, 1 / tl.sqrt(variance), 0)


@triton.jit
def deviation(value, low, high, origin, offset):
    """How far a value is above the mean. An infinity counts as the extreme finite value, and NaN stays."""
    return (clamp(value, low, high) - origin) - offset


@triton.jit
def pull_back(columns, grad, output, length, time, width, live, origin, offset, shift, tilt, gain):
    """Write the gradient of normalization: ``gain * (grad - shift - tilt * deviation)`` for finite values."""
    for first in range(0, time, FRAMES):
        frame = span(first)
        offsets, valid = frame.to(tl.int64) * width, live & (frame < length)
        value = tl.load(columns + offsets, valid, INF)
        change = tl.load(grad + offsets, valid, 0) - shift - tilt * ((value - origin) - offset)
        tl.store(output + offsets, tl.where(tl.abs(value) < INF, gain * change, 0), live & (frame < time))
