"""The reference curves of ``functional.curves``, on a block that is still in the cache.

Each replaces every row of ``plane`` by the curve at the level ``row / total``. ``table`` has a row for each
feature. A NaN level gives an arbitrary value.
"""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import Shape
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import inline, step
from torchheq.backends.numba.simd.lanes import (
    Lanes,
    absolute,
    get,
    lane_numbers,
    like,
    put,
    take,
    take_next,
    where,
)
from torchheq.backends.numba.simd.maths import clamp, exp, normal_quantile

_NORMAL, _SIGMOIDS, _LEGENDRE = int(Shape.NORMAL), int(Shape.SIGMOIDS), int(Shape.LEGENDRE)
_LINES, _STEPS, _KNOTS = int(Shape.LINES), int(Shape.STEPS), int(Shape.KNOTS)


def prepare(shape: int, table: Tensor | None, features: Tensor) -> tuple[Any, int]:
    """Return a table for each utterance, and the rows of the spare plane that :func:`evaluate` needs."""
    entries = array(features.new_empty(0, 0) if table is None else table)
    count = entries.shape[-1]
    tables = entries if entries.ndim == 3 else [entries] * len(features)
    return tables, 2 * count + 4 if shape in (_SIGMOIDS, _LEGENDRE) else 0


@inline
def _two_sigmoids(terms: ndarray, m: int, decay: Lanes, cap: Lanes) -> tuple[Lanes, Lanes]:
    """The numerator and the denominator of the sum of sigmoids ``m`` and ``m + 1``."""
    one, other = 1 + decay * get(terms, 2 * m + 1), 1 + decay * get(terms, 2 * m + 3)
    one, other = where(one < cap, one, cap), where(other < cap, other, cap)
    return get(terms, 2 * m) * other + get(terms, 2 * m + 2) * one, one * other


@step
def _sigmoids(
    plane: ndarray, length: int, total: Lanes, table: ndarray, rows: Lanes, slope: float, terms: ndarray
) -> None:
    """All sigmoids share one exponential, and each four of them one division.

    So that four denominators can be multiplied, the sigmoids' rises are scaled to at most 1 and their lower tails
    stop far below the rounding error.
    """
    count = table.shape[1] - 1
    cap, size = like(1e9 if plane.itemsize == 4 else 1e30, plane), like(1e-30, plane)
    for m in range(count + 1):
        size = clamp(absolute(take(table, rows + m)), size, np.inf)
    for m in range(
        count + 3
    ):  # A sigmoid rises from one bump's height to the next. Those past the end are flat.
        put(terms, 2 * m, (take(table, rows + min(m + 1, count)) - take(table, rows + min(m, count))) / size)
        put(terms, 2 * m + 1, exp(like(slope * (min(m, count - 1) / (count - 1) - 0.5), plane)))
    start, rate = take(table, rows), slope / total
    for r in range(length):
        put(plane, r, exp((0.5 * total - get(plane, r)) * rate))
    for r in range(length):
        value = like(0, plane)
        for four in range((count + 3) // 4):
            a, b = _two_sigmoids(terms, 4 * four, get(plane, r), cap)
            c, d = _two_sigmoids(terms, 4 * four + 2, get(plane, r), cap)
            value += (a * d + c * b) / (b * d)
        put(plane, r, start + size * value)


@step
def _legendre(plane: ndarray, length: int, total: Lanes, table: ndarray, rows: Lanes, terms: ndarray) -> None:
    count = table.shape[1]
    for n in range(count):
        put(terms, n, take(table, rows + n))
        put(terms, count + n, n / (n + 1))
    for r in range(length):
        x = 2 * (get(plane, r) / total) - 1
        value, previous, current = get(terms, 0), like(1, plane), x
        for n in range(1, count):
            value += get(terms, n) * current
            previous, current = current, x * current + get(terms, count + n) * (x * current - previous)
        put(plane, r, value)


@inline
def _between(table: ndarray, lower: Lanes, share: Lanes) -> Lanes:
    low, high = take(table, lower), take_next(table, lower)
    return where(share < 0.5, low + share * (high - low), high - (1 - share) * (high - low))  # As torch.lerp.


@inline
def find_knot(level: Lanes, table: ndarray, rows: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The flat index of the knot that starts a level's interval, and the interval's two ends.

    A row of ``table`` holds the knots, then their values.
    """
    lower, remaining = rows, table.shape[1] // 2 - 1
    while remaining > 1:
        half = remaining // 2
        lower = where(take(table, lower + half) < level, lower + half, lower)
        remaining -= half
    return lower, take(table, lower), take_next(table, lower)


@inline
def _at_knots(level: Lanes, table: ndarray, rows: Lanes) -> Lanes:
    lower, start, stop = find_knot(level, table, rows)
    share = clamp((level - start) / where(stop > start, stop - start, 1), 0, 1)
    return _between(table, lower + table.shape[1] // 2, where(level > stop, 1, share))


@step
def evaluate(
    plane: ndarray,
    length: int,
    total: Lanes,
    first: int,
    shape: int,
    table: ndarray,
    slope: float,
    spare: ndarray,
) -> None:
    """``shape`` is a ``Shape``. The plane ``spare`` is overwritten."""
    width, count = table.shape
    rows = clamp(lane_numbers() + first, 0, width - 1) * count
    if shape == _NORMAL:
        for r in range(length):
            put(plane, r, normal_quantile(get(plane, r), total))
    elif shape == _LINES:
        for r in range(length):
            position = clamp(get(plane, r) / total * count - 0.5, 0, count - 1)
            lower = clamp(like(position, np.int32), 0, count - 2)
            put(plane, r, _between(table, rows + lower, position - lower))
    elif shape == _STEPS:
        for r in range(length):
            position = clamp((get(plane, r) / total + 2e-7) * count, 0, count)
            put(plane, r, take(table, rows + clamp(like(position, np.int32), 0, count - 1)))
    elif shape == _KNOTS:
        for r in range(length):
            put(plane, r, _at_knots(get(plane, r) / total, table, rows))
    elif shape == _SIGMOIDS:
        _sigmoids(plane, length, total, table, rows, slope, spare)
    else:
        _legendre(plane, length, total, table, rows, spare)
