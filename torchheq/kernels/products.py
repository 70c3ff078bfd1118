"""Matrix products on tiles that stay in the cache, and the projection of spliced frames.

A tile is two vectors of lanes wide, so row ``r`` of a tile is rows ``2 r`` and ``2 r + 1`` of a plane.
"""

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from torchheq.kernels import threads
from torchheq.kernels.blocks import array
from torchheq.kernels.compiler import inline, kernel, step
from torchheq.kernels.lanes import LANES, Lanes, get, like, load, put, store

TILE = 2 * LANES
PRODUCTS_PER_THREAD = 1 << 23
_RUN = 64  # Frames that are projected at a time.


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


@kernel
def _project(
    frames: ndarray, length: int, center: ndarray, matrix: ndarray, offset: ndarray, output: ndarray
) -> None:
    """``matrix`` is ``(spliced, output)``. The spliced frames are overlapping rows of one view."""
    (size, num_outputs), width = matrix.shape, len(center)
    context, num_tiles = size // width // 2, -(-num_outputs // TILE)
    tiles, sums = new_tile(num_tiles * size, frames).reshape(num_tiles, -1, LANES), new_tile(_RUN, frames)
    for tile in range(num_tiles):
        for row in range(size):
            put_row(tiles[tile], row, load(matrix, row, tile * TILE), load(matrix, row, tile * TILE + LANES))
    run = np.empty((_RUN + 2 * context, width), frames.dtype)
    spliced = as_strided(run, (_RUN, size), run.strides)
    for first in range(0, length, _RUN):
        count = min(_RUN, length - first)
        for t in range(count + 2 * context):
            source = np.uint64(min(max(first + t - context, 0), length - 1))
            for f in range(width):
                run[t, f] = frames[source, f] - center[f]
        for tile in range(num_tiles):
            multiply(spliced[:count], tiles[tile], sums, False)
            for row in range(2 * count):
                column = tile * TILE + row % 2 * LANES
                store(output, first + row // 2, column, get(sums, row) + load(offset, 0, column))
    output[length:] = 0


def project_spliced(features: Tensor, lengths: Tensor, mean: Tensor, weight: Tensor) -> Tensor:
    """Return ``(splice_frames(...) - mean) @ weight.T``, with 0 in the padding."""
    batch, time, width = features.shape
    means, matrix, frames = array(mean).reshape(-1, width), array(weight.T), array(features)
    offset = (means[0] - means).reshape(1, -1) @ matrix
    sizes, output = (
        lengths.expand(batch).clamp(0, time).tolist(),
        np.empty((batch, time, len(weight)), frames.dtype),
    )
    threads.run(
        lambda index: _project(frames[index], sizes[index], means[0], matrix, offset, output[index]),
        range(batch),
        sum(sizes) * matrix.size // PRODUCTS_PER_THREAD,
    )
    return torch.from_numpy(output)
