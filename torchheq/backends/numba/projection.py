"""The projection of spliced frames on the CPU, without the spliced copy."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from torchheq.backends.numba.simd import threads
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import (
    LANES,
    get,
    load,
    store,
)
from torchheq.backends.numba.simd.products import PRODUCTS_PER_THREAD, TILE, multiply, new_tile, put_row

_RUN = 64  # Frames that are projected at a time.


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


def forward(features: Tensor, lengths: Tensor, mean: Tensor, weight: Tensor, _: int) -> Any:
    if not features.sum().isfinite():
        return NotImplemented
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
