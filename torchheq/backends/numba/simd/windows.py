"""Comparing each frame with its whole window. At a few hundred frames that beats keeping the window sorted."""

import numpy as np
from numpy import ndarray

from torchheq.backends.constants import MIN_MASS
from torchheq.backends.numba.simd.compiler import inline, step
from torchheq.backends.numba.simd.lanes import get, like, put, where


@step
def weigh(values: ndarray, weights: ndarray, length: int, masses: ndarray) -> None:
    for t in range(length):
        value = get(values, t)
        put(masses, t, where(value == value, like(weights[t] if len(weights) else 1, values), 0))


@inline
def bounds(frame: int, length: int, window: int, center: bool) -> tuple[int, int]:
    if center:
        start = max(0, min(frame - window // 2, length - window))
        return start, min(start + window, length)
    return max(0, frame - window + 1), frame + 1


@step
def compare(values: ndarray, masses: ndarray, length: int, settings: tuple, levels: ndarray) -> None:
    window, center, skip = settings
    for t in range(skip, length):
        own, (low, high) = get(values, t), bounds(t, length, window, center)
        below = reached = total = like(0, values)
        for s in range(low, high):
            value, mass = get(values, s), get(masses, s)
            below = where(value < own, below + mass, below)
            reached, total = where(value <= own, reached + mass, reached), total + mass
        level = where(total <= MIN_MASS, 0.5, (below + reached) / (total + total))
        put(levels, t - skip, where(own == own, where(level > 1, 1, level), np.nan))
