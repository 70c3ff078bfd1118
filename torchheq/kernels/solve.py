"""Many small positive definite systems, side by side. LAPACK spends longer on each call than on its sums."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.kernels.compiler import kernel

_LANES = 32  # Systems that are solved at once.


@kernel
def _eliminate(matrices: ndarray, rhs: ndarray, solutions: ndarray) -> None:
    """Gaussian elimination on the upper triangles, with the systems on the last axis so that it uses SIMD."""
    count, size = rhs.shape
    system, row = np.empty((size, size + 1, _LANES), rhs.dtype), np.empty(_LANES, rhs.dtype)
    for first in range(0, count, _LANES):
        for lane in range(_LANES):
            source = np.uint64(min(first + lane, count - 1))
            for i in range(size):
                for j in range(i, size):
                    system[i, np.uint64(j), lane] = matrices[source, i, np.uint64(j)]
                system[i, size, lane] = rhs[source, i]
        for pivot in range(np.uint32(size)):
            for i in range(np.uint32(pivot + 1), np.uint32(size)):
                for lane in range(_LANES):
                    row[lane] = system[pivot, i, lane] / system[pivot, pivot, lane]
                for j in range(i, np.uint32(size + 1)):
                    for lane in range(len(row)):
                        system[i, j, lane] -= row[lane] * system[pivot, j, lane]
        for pivot in range(size - 1, -1, -1):
            for lane in range(_LANES):
                row[lane] = system[pivot, size, lane] / system[pivot, pivot, lane]
            for i in range(pivot):
                for lane in range(_LANES):
                    system[i, size, lane] -= row[lane] * system[i, pivot, lane]
            for lane in range(min(_LANES, count - first)):
                solutions[first + lane, pivot] = row[lane]


def solve(matrices: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``(system, term, term)`` positive definite matrices, which need no pivoting, for ``(system, term)``."""
    solutions = rhs.new_empty(rhs.shape)
    _eliminate(*(item.detach().contiguous().numpy() for item in (matrices, rhs)), solutions.numpy())
    return solutions
