"""Totals under a mixture's posteriors on the CPU."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import mixtures
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import LANES
from torchheq.backends.numba.simd.mixtures import TASK
from torchheq.backends.numba.simd.products import TILE, multiply, new_tile


@kernel
def _total(
    tasks: ndarray, matrices: ndarray, origins: ndarray, frames: ndarray, values: ndarray, output: ndarray
) -> None:
    """``values`` is ``(batch, time, column)``, and ``output`` is ``(batch, part, tile, 2 gaussians, LANES)``."""
    powers, shares = new_tile(matrices.shape[2], frames), new_tile(matrices.shape[1], frames)
    plane = new_tile(TILE, frames)
    rows = plane.reshape(TILE, TILE)
    for index, part in tasks:
        mixture = index % len(matrices)
        for first in range(part * TASK, min((part + 1) * TASK, frames.shape[1]), TILE):
            mixtures.weigh(
                matrices[mixture], origins[mixture], frames[index, first : first + TILE], powers, shares
            )
            count = min(TILE, frames.shape[1] - first)
            for tile in range(output.shape[2]):
                width = min(TILE, values.shape[2] - tile * TILE)
                for t in range(TILE):
                    for j in range(width):
                        rows[t, j] = (
                            values[index, np.uint64(first + t), np.uint64(tile * TILE + j)]
                            if t < count
                            else 0
                        )
                multiply(shares.reshape(-1, TILE), plane, output[index, part, tile], first > part * TASK)


def forward(frames: Tensor, matrix: Tensor, origin: Tensor, values: Tensor) -> Tensor:
    (batch, time, width), size = values.shape, matrix.shape[1]
    parts = frames.new_empty(batch, -(-time // TASK), -(-width // TILE), size, TILE)
    mixtures.run(
        _total, frames, matrix, origin, array(values), parts.unflatten(4, (2, LANES)).flatten(3, 4).numpy()
    )
    return parts.sum(1).transpose(1, 2).flatten(2)[..., :width]
