"""Matrix products on tiles that stay in the cache.

A tile is two vectors of lanes wide, so row ``r`` of a tile is rows ``2 r`` and ``2 r + 1`` of a plane.
"""

import numpy as np
from numpy import ndarray

from torchheq.backends.numba.simd.compiler import inline, step
from torchheq.backends.numba.simd.lanes import LANES, Lanes, get, like, put

TILE = 2 * LANES
PRODUCTS_PER_THREAD = 1 << 23


@step
def new_tile(rows: int, model: ndarray) -> ndarray:
    """Zeros for a tile of so many rows, starting on a cache line."""
    memory = np.zeros((2 * rows + 2) * LANES, model.dtype)
    start = -np.int64(memory.ctypes.data) % 64 // memory.itemsize
    return memory[start : start + rows * TILE].reshape(2 * rows, LANES)


@step
def multiply(matrix: ndarray, plane: ndarray, result: ndarray, add: bool) -> None:
    """Set ``result`` to ``matrix @ plane``, or add that. Four rows at a time keep the sums in registers."""
    last = len(matrix) - 1
    for a in range(0, last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = like(0, plane)
        if add:
            a0, a1, b0, b1 = (
                get(result, 2 * a),
                get(result, 2 * a + 1),
                get(result, 2 * b),
                get(result, 2 * b + 1),
            )
            c0, c1, d0, d1 = (
                get(result, 2 * c),
                get(result, 2 * c + 1),
                get(result, 2 * d),
                get(result, 2 * d + 1),
            )
        ua, ub, uc, ud = np.uint64(a), np.uint64(b), np.uint64(c), np.uint64(d)
        for k in range(matrix.shape[1]):
            left, right = get(plane, 2 * k), get(plane, 2 * k + 1)
            a0, a1 = a0 + left * matrix[ua, k], a1 + right * matrix[ua, k]
            b0, b1 = b0 + left * matrix[ub, k], b1 + right * matrix[ub, k]
            c0, c1 = c0 + left * matrix[uc, k], c1 + right * matrix[uc, k]
            d0, d1 = d0 + left * matrix[ud, k], d1 + right * matrix[ud, k]
        put_row(result, a, a0, a1)
        put_row(result, b, b0, b1)
        put_row(result, c, c0, c1)
        put_row(result, d, d0, d1)


@inline
def put_row(plane: ndarray, row: int, left: Lanes, right: Lanes) -> None:
    put(plane, 2 * row, left)
    put(plane, 2 * row + 1, right)
