"""The reference curves of ``functional.curves``, on a tile of finite levels.

``rows`` points to each feature's ``size`` entries of the table, and ``live`` says which features exist. The shape
is an ordinary argument: all threads take the same branch.
"""

import triton
import triton.language as tl

from torchheq.backends.constants import Shape
from torchheq.backends.triton.parts.maths import clamp, normal_quantile
from torchheq.backends.triton.parts.tiles import count_below

NORMAL, SIGMOIDS, LEGENDRE, LINES, STEPS, KNOTS = (
    tl.constexpr(int(Shape[name])) for name in ("NORMAL", "SIGMOIDS", "LEGENDRE", "LINES", "STEPS", "KNOTS")
)


@triton.jit
def _sigmoid(level, index, size, slope):
    """One of the ``size - 1`` sigmoids, and its derivative."""
    centre = slope * index / tl.maximum(size - 2, 1)
    value = 1 / (1 + tl.exp(centre - slope * level))
    return value, slope * value * (1 - value)


@triton.jit
def _next_legendre(x, degree, previous, current, rise):
    """From the polynomials of ``degree - 1`` and ``degree`` and the latter's derivative, those one higher."""
    share = (tl.full((), 1, x.dtype) * degree) / (degree + 1)
    return current, x * current + share * (x * current - previous), (degree + 1) * current + x * rise


@triton.jit
def term(level, index, shape, size, slope):
    """Term ``index`` of a basis, and its derivative. ``index`` must broadcast to the shape of ``level``."""
    if shape == SIGMOIDS:
        before, before_rise = _sigmoid(level, index - 1, size, slope)
        after, after_rise = _sigmoid(level, index, size, slope)
        value = tl.where(index > 0, before, 1) - tl.where(index < size - 1, after, 0)
        derivative = tl.where(index > 0, before_rise, 0) - tl.where(index < size - 1, after_rise, 0)
    else:
        zeros = tl.full(level.shape, 0, level.dtype)
        value, derivative, previous, current, rise = zeros, zeros, zeros, zeros + 1, zeros
        for degree in range(size):
            value, derivative = (
                tl.where(index == degree, current, value),
                tl.where(index == degree, 2 * rise, derivative),
            )
            previous, current, rise = _next_legendre(2 * level - 1, degree, previous, current, rise)
    return value, derivative


@triton.jit
def locate(level, rows, live, shape, size):
    """The entry that starts each level's interval, the share of it below the level, and that share's derivative."""
    if shape == KNOTS:
        lower = clamp(count_below(rows, size // 2, level, live, False) - 1, 0, size // 2 - 2)
        start, stop = tl.load(rows + lower, live, 0), tl.load(rows + lower + 1, live, 0)
        extent = tl.where(stop > start, stop - start, 1)
        share = tl.where(level > stop, 1, clamp((level - start) / extent, 0, 1))
        rate = tl.where((level >= start) & (level <= stop), 1 / extent, 0)
    else:
        free = level * size - 0.5
        position = clamp(free, 0, size - 1)
        lower = tl.minimum(position.to(tl.int32), size - 2)
        share, rate = position - lower, tl.where(position == free, size, 0).to(level.dtype)
    return lower, share, rate


@triton.jit
def step(level, size):
    """The bin that holds each level, with the margin of ``read_table``."""
    return tl.minimum(clamp((level + 2e-7) * size, 0, size).to(tl.int32), size - 1)


@triton.jit
def evaluate(level, rows, live, shape, size, slope):
    """The curve and its derivative. The compiler drops the work for whichever is not used."""
    zeros = tl.full(level.shape, 0, level.dtype)
    if shape == NORMAL:
        value, derivative = normal_quantile(level)
    elif shape == SIGMOIDS:
        height = tl.load(rows, live, 0)
        value, derivative = zeros + height, zeros
        for index in range(size - 1):  # Each sigmoid rises from one bump's height to the next.
            following = tl.load(rows + index + 1, live, 0)
            sigmoid, steepness = _sigmoid(level, index, size, slope)
            value += (following - height) * sigmoid
            derivative += (following - height) * steepness
            height = following
    elif shape == LEGENDRE:
        value, derivative, previous, current, rise = zeros, zeros, zeros, zeros + 1, zeros
        for degree in range(size):
            coefficient = tl.load(rows + degree, live, 0)
            value, derivative = value + coefficient * current, derivative + 2 * coefficient * rise
            previous, current, rise = _next_legendre(2 * level - 1, degree, previous, current, rise)
    else:
        lower, share, rate = locate(level, rows, live, shape, size)
        entries = rows + tl.where(shape == KNOTS, size // 2, 0) + lower
        low, high = tl.load(entries, live, 0), tl.load(entries + 1, live, 0)
        value = tl.where(share < 0.5, low + share * (high - low), high - (1 - share) * (high - low))
        derivative = (high - low) * rate
        if shape == STEPS:
            value = tl.load(rows + step(level, size), live, 0)
    return value, derivative
