"""The bases of ``functional.curves`` for a run of frames, which is all of them that is ever held.

Term ``k`` at frame ``r`` of the run is row ``k * STRIDE + r`` of a plane.
"""

from numpy import ndarray

from torchheq.backends.constants import Shape
from torchheq.backends.numba.simd.compiler import step
from torchheq.backends.numba.simd.lanes import get, like, put, where
from torchheq.backends.numba.simd.maths import exp

RUN = 32
STRIDE = RUN + 1  # Rows a power of two apart would compete in the cache.

_SIGMOIDS = int(Shape.SIGMOIDS)


@step
def fill(levels: ndarray, size: int, settings: tuple, terms: ndarray, slopes: ndarray) -> None:
    """Write the terms at the first ``size`` finite ``levels``, which are overwritten.

    ``settings`` is a shape, a count of terms and a slope. Unless ``slopes`` is empty it gets their derivatives.
    """
    shape, count, slope = settings
    if shape != _SIGMOIDS:
        _legendre(levels, size, count, terms, slopes)
        return
    # All sigmoids share one exponential. Their tails stop short of making subnormal products.
    cap = like(1e12 if levels.itemsize == 4 else 1e100, levels)
    for r in range(size):
        put(levels, r, exp((0.5 - get(levels, r)) * slope))
        put(terms, r, 1)
        if len(slopes):
            put(slopes, r, 0)
    for m in range(count - 1):
        centre, row = exp(like(slope * (m / (count - 2) - 0.5), levels)), m * STRIDE
        for r in range(size):
            denominator = 1 + get(levels, r) * centre
            rise = 1 / where(denominator < cap, denominator, cap)
            put(terms, row + r, get(terms, row + r) - rise)
            put(terms, row + STRIDE + r, rise)
            if len(slopes):
                rate = slope * rise * (1 - rise)
                put(slopes, row + r, get(slopes, row + r) - rate)
                put(slopes, row + STRIDE + r, rate)


@step
def _legendre(levels: ndarray, size: int, count: int, terms: ndarray, slopes: ndarray) -> None:
    for r in range(size):
        put(terms, r, 1)
        put(terms, STRIDE + r, 2 * get(levels, r) - 1)
        if len(slopes):
            put(slopes, r, 0)
            put(slopes, STRIDE + r, 2)
    for n in range(1, count - 1):
        share, row = like(n / (n + 1), levels), n * STRIDE
        for r in range(size):
            product = get(terms, STRIDE + r) * get(terms, row + r)
            put(terms, row + STRIDE + r, product + share * (product - get(terms, row - STRIDE + r)))
            if len(slopes):
                put(
                    slopes,
                    row + STRIDE + r,
                    get(slopes, row - STRIDE + r) + (4 * n + 2) * get(terms, row + r),
                )
