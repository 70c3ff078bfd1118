"""Weighted exact ranks, from planes in sorted order."""

import numpy as np
from numpy import ndarray

from torchheq.backends.constants import MIN_MASS
from torchheq.backends.numba.simd.blocks import look_ahead
from torchheq.backends.numba.simd.compiler import inline, step
from torchheq.backends.numba.simd.lanes import LANE_BITS, Lanes, assign, get, like, put, take, where


@inline
def mass_of(value: Lanes, place: Lanes, weights: ndarray) -> Lanes:
    """A value's weight, which is 0 for a NaN. ``weights`` is empty if all are 1."""
    return where(value == value, take(weights, place >> LANE_BITS) if len(weights) else like(1, value), 0)


@step
def exact_levels(
    values: ndarray, places: ndarray, length: int, weights: ndarray, sums: ndarray, frames: ndarray
) -> None:
    """Fill the plane ``frames`` with the levels, in the order of time. The plane ``sums`` is overwritten."""
    # Each tie gets the mass before its first frame, and then that up to its last.
    previous = like(np.nan, values)
    total = edge = like(0, np.float64)
    for r in range(length):
        value = get(values, r)
        edge, previous = where(value == previous, edge, total), value
        put(sums, r, edge)
        total += mass_of(value, get(places, r), weights)
    previous, following = like(np.nan, values), total
    empty, whole = total <= MIN_MASS, like(2 * total, values)
    for r in range(length - 1, -1, -1):
        look_ahead(frames, places, max(r - 8, 0), length)
        value = get(values, r)
        edge, previous, following = where(value == previous, edge, following), value, get(sums, r)
        level = where(empty, 0.5, like(following + edge, values) / whole)
        assign(frames, get(places, r), where(value == value, level, np.nan))
