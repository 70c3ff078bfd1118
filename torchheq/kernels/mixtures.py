"""A mixture's posteriors, used as they are made. Those of one tile of frames never leave the cache.

A tile is two vectors of lanes wide, so row ``r`` of a tile is rows ``2 r`` and ``2 r + 1`` of a plane.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import threads
from torchheq.kernels.blocks import array
from torchheq.kernels.compiler import inline, kernel, step
from torchheq.kernels.lanes import LANES, Lanes, get, like, put, store, where
from torchheq.kernels.maths import exp

_TILE = 2 * LANES
_TASK = 512  # Frames. It is fixed, so that sums do not depend on the number of threads.
_PRODUCTS_PER_THREAD = 1 << 23


@step
def _plane(rows: int, model: ndarray) -> ndarray:
    """Zeros for a tile of so many rows, starting on a cache line."""
    memory = np.zeros((2 * rows + 2) * LANES, model.dtype)
    start = -np.int64(memory.ctypes.data) % 64 // memory.itemsize
    return memory[start : start + rows * _TILE].reshape(2 * rows, LANES)


@step
def _multiply(matrix: ndarray, plane: ndarray, result: ndarray, add: bool) -> None:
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
        _put_row(result, a, a0, a1)
        _put_row(result, b, b0, b1)
        _put_row(result, c, c0, c1)
        _put_row(result, d, d0, d1)


@inline
def _put_row(plane: ndarray, row: int, left: Lanes, right: Lanes) -> None:
    put(plane, 2 * row, left)
    put(plane, 2 * row + 1, right)


@step
def _weigh(matrix: ndarray, origin: ndarray, frames: ndarray, powers: ndarray, shares: ndarray) -> None:
    """Fill ``shares`` with the posteriors of up to a tile of frames. The lanes beyond them are finite."""
    width, columns = len(origin), powers.reshape(-1, _TILE)
    for t in range(len(frames)):
        for f in range(width):
            columns[f, t] = frames[t, f] - origin[f]
    for row in range(2 * width):
        put(powers, 2 * width + row, get(powers, row) * get(powers, row))
    _put_row(powers, 2 * width, like(1, powers), like(1, powers))
    _multiply(matrix, powers, shares, False)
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
    powers, shares = _plane(matrices.shape[2], frames), _plane(matrices.shape[1], frames)
    sums = _plane(values.shape[1], frames)
    for index, part in tasks:
        mixture, result = index % len(matrices), output[index]
        for first in range(part * _TASK, min((part + 1) * _TASK, frames.shape[1]), _TILE):
            _weigh(matrices[mixture], origins[mixture], frames[index, first : first + _TILE], powers, shares)
            _multiply(values[index % len(values)], shares, sums, False)
            for row in range(len(sums)):
                store(result, row // 2, first + row % 2 * LANES, get(sums, row))


@kernel
def _total(
    tasks: ndarray, matrices: ndarray, origins: ndarray, frames: ndarray, values: ndarray, output: ndarray
) -> None:
    """``values`` is ``(batch, time, column)``, and ``output`` is ``(batch, part, tile, 2 gaussians, LANES)``."""
    powers, shares = _plane(matrices.shape[2], frames), _plane(matrices.shape[1], frames)
    plane = _plane(_TILE, frames)
    rows = plane.reshape(_TILE, _TILE)
    for index, part in tasks:
        mixture = index % len(matrices)
        for first in range(part * _TASK, min((part + 1) * _TASK, frames.shape[1]), _TILE):
            _weigh(matrices[mixture], origins[mixture], frames[index, first : first + _TILE], powers, shares)
            count = min(_TILE, frames.shape[1] - first)
            for tile in range(output.shape[2]):
                width = min(_TILE, values.shape[2] - tile * _TILE)
                for t in range(_TILE):
                    for j in range(width):
                        rows[t, j] = (
                            values[index, np.uint64(first + t), np.uint64(tile * _TILE + j)]
                            if t < count
                            else 0
                        )
                _multiply(shares.reshape(-1, _TILE), plane, output[index, part, tile], first > part * _TASK)


def _run(
    loop: Callable[..., None], matrices: Tensor, origins: Tensor, frames: Tensor, *others: ndarray
) -> None:
    batch, time, width = frames.shape
    if len(matrices) not in (1, batch) or matrices.shape[2] != 2 * width + 1:  # The loops check no bounds.
        raise ValueError(
            f"Mixtures of shape {tuple(matrices.shape)} do not suit frames of {tuple(frames.shape)}."
        )
    tasks = np.indices((batch, -(-time // _TASK))).reshape(2, -1).T
    count = threads.available(batch * time * matrices[0].numel() // _PRODUCTS_PER_THREAD)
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
    parts = frames.new_empty(batch, -(-time // _TASK), -(-width // _TILE), 2 * size, LANES)
    _run(_total, matrices, origins, frames, array(values), parts.numpy())
    sums = parts.sum(1).view(batch, -1, size, _TILE).transpose(1, 2).flatten(2)
    return sums[..., :width].contiguous()
