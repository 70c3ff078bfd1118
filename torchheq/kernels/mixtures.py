"""A mixture's posteriors, used as they are made. Those of one tile of frames never leave the cache."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import threads
from torchheq.kernels.blocks import array
from torchheq.kernels.compiler import kernel, step
from torchheq.kernels.lanes import LANES, get, like, put, store, where
from torchheq.kernels.maths import exp
from torchheq.kernels.products import PRODUCTS_PER_THREAD, TILE, multiply, new_tile, put_row

_TASK = 512  # Frames. It is fixed, so that sums do not depend on the number of threads.


@step
def _weigh(matrix: ndarray, origin: ndarray, frames: ndarray, powers: ndarray, shares: ndarray) -> None:
    """Fill ``shares`` with the posteriors of up to a tile of frames. The lanes beyond them are finite."""
    width, columns = len(origin), powers.reshape(-1, TILE)
    for t in range(len(frames)):
        for f in range(width):
            columns[f, t] = frames[t, f] - origin[f]
    for row in range(2 * width):
        put(powers, 2 * width + row, get(powers, row) * get(powers, row))
    put_row(powers, 2 * width, like(1, powers), like(1, powers))
    multiply(matrix, powers, shares, False)
    for half in range(2):
        top, total = get(shares, half), like(0, shares)
        for row in range(half, len(shares), 2):
            top = where(get(shares, row) > top, get(shares, row), top)
        for row in range(half, len(shares), 2):
            gap = get(shares, row) - top
            odds = exp(where(gap > -50, gap, -50))
            total += odds
            put(shares, row, odds)
        scale = 1 / total
        for row in range(half, len(shares), 2):
            put(shares, row, get(shares, row) * scale)


@kernel
def _expect(
    tasks: ndarray, matrices: ndarray, origins: ndarray, frames: ndarray, values: ndarray, output: ndarray
) -> None:
    """``values`` is ``(batch, column, gaussian)``, and ``output`` is ``(batch, column, time)``."""
    powers, shares = new_tile(matrices.shape[2], frames), new_tile(matrices.shape[1], frames)
    sums = new_tile(values.shape[1], frames)
    for index, part in tasks:
        mixture, result = index % len(matrices), output[index]
        for first in range(part * _TASK, min((part + 1) * _TASK, frames.shape[1]), TILE):
            _weigh(matrices[mixture], origins[mixture], frames[index, first : first + TILE], powers, shares)
            multiply(values[index % len(values)], shares, sums, False)
            for row in range(len(sums)):
                store(result, row // 2, first + row % 2 * LANES, get(sums, row))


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
        for first in range(part * _TASK, min((part + 1) * _TASK, frames.shape[1]), TILE):
            _weigh(matrices[mixture], origins[mixture], frames[index, first : first + TILE], powers, shares)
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
                multiply(shares.reshape(-1, TILE), plane, output[index, part, tile], first > part * _TASK)


def _run(
    loop: Callable[..., None], matrices: Tensor, origins: Tensor, frames: Tensor, *others: ndarray
) -> None:
    batch, time, width = frames.shape
    if len(matrices) not in (1, batch) or matrices.shape[2] != 2 * width + 1:  # The loops check no bounds.
        raise ValueError(
            f"Mixtures of shape {tuple(matrices.shape)} do not suit frames of {tuple(frames.shape)}."
        )
    tasks = np.indices((batch, -(-time // _TASK))).reshape(2, -1).T
    count = threads.available(batch * time * matrices[0].numel() // PRODUCTS_PER_THREAD)
    arguments = array(matrices), array(origins), frames.detach().numpy(), *others
    threads.run(lambda share: loop(share.copy(), *arguments), np.array_split(tasks, count), count)


def expect(matrices: Tensor, origins: Tensor, frames: Tensor, values: Tensor) -> Tensor:
    """``Scorer.expect``, transposed. Every argument has a batch axis, which may be 1 for all but the frames."""
    output = frames.new_empty(len(frames), values.shape[2], frames.shape[1])
    _run(_expect, matrices, origins, frames, array(values.mT), output.numpy())
    return output


def total(matrices: Tensor, origins: Tensor, frames: Tensor, values: Tensor) -> Tensor:
    """``Scorer.total``, likewise, but not transposed. ``values`` has the frames' batch."""
    (batch, time, width), size = values.shape, matrices.shape[1]
    parts = frames.new_empty(batch, -(-time // _TASK), -(-width // TILE), 2 * size, LANES)
    _run(_total, matrices, origins, frames, array(values), parts.numpy())
    sums = parts.sum(1).view(batch, -1, size, TILE).transpose(1, 2).flatten(2)
    return sums[..., :width].contiguous()
