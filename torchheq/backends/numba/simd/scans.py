"""The running sums of weighted and soft ranks, over planes in sorted order. See ``functional.laplace``."""

import numpy as np
from numpy import ndarray

from torchheq.backends.numba.simd.compiler import step
from torchheq.backends.numba.simd.lanes import LANE_BITS, Lanes, get, like, put, take, where
from torchheq.backends.numba.simd.maths import FAR, exp


@step
def prepare(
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


@step
def smoothed_sums(masses: ndarray, decays: ndarray, length: int, sums: ndarray) -> None:
    """Write C[masses], from the decayed sums of the mass from each place on and of that strictly before it."""
    below = before = after = like(0, np.float64)
    for r in range(length - 1, -1, -1):
        put(sums, r, after + get(masses, r))
        after = get(sums, r) * get(decays, r)
    for r in range(length):
        before *= get(decays, r)
        put(sums, r, below + 0.5 * (get(sums, r) - before))
        below, before = below + get(masses, r), before + get(masses, r)
