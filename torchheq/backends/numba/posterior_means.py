"""Means under a mixture's posteriors on the CPU."""

from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import mixtures
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import LANES, get, store
from torchheq.backends.numba.simd.mixtures import TASK
from torchheq.backends.numba.simd.products import TILE, multiply, new_tile


@kernel
def _expect(
    tasks: ndarray, matrices: ndarray, origins: ndarray, frames: ndarray, values: ndarray, output: ndarray
) -> None:
    """``values`` is ``(batch, column, gaussian)``, and ``output`` is ``(batch, column, time)``."""
    powers, shares = new_tile(matrices.shape[2], frames), new_tile(matrices.shape[1], frames)
    sums = new_tile(values.shape[1], frames)
    for index, part in tasks:
        mixture, result = index % len(matrices), output[index]
        for first in range(part * TASK, min((part + 1) * TASK, frames.shape[1]), TILE):
            mixtures.weigh(
                matrices[mixture], origins[mixture], frames[index, first : first + TILE], powers, shares
            )
            multiply(values[index % len(values)], shares, sums, False)
            for row in range(len(sums)):
                store(result, row // 2, first + row % 2 * LANES, get(sums, row))


def forward(frames: Tensor, matrix: Tensor, origin: Tensor, values: Tensor) -> Tensor:
    output = frames.new_empty(len(frames), values.shape[2], frames.shape[1])
    mixtures.run(_expect, frames, matrix, origin, array(values.mT), output.numpy())
    return output
