"""A mixture's posteriors, used as they are made. Those of one tile of frames never leave the cache."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import MAX_LOG_ODDS
from torchheq.backends.numba.simd import threads
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import step
from torchheq.backends.numba.simd.lanes import get, like, put, where
from torchheq.backends.numba.simd.maths import exp
from torchheq.backends.numba.simd.products import PRODUCTS_PER_THREAD, TILE, multiply, put_row

TASK = 512  # Frames. It is fixed, so that sums do not depend on the number of threads.


@step
def weigh(matrix: ndarray, origin: ndarray, frames: ndarray, powers: ndarray, shares: ndarray) -> None:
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
            odds = exp(where(gap > -MAX_LOG_ODDS, gap, -MAX_LOG_ODDS))
            total += odds
            put(shares, row, odds)
        scale = 1 / total
        for row in range(half, len(shares), 2):
            put(shares, row, get(shares, row) * scale)


def run(
    loop: Callable[..., None], frames: Tensor, matrices: Tensor, origins: Tensor, *others: object
) -> None:
    """Call ``loop(tasks, matrices, origins, frames, *others)``. A task is an utterance and a part of it."""
    batch, time, width = frames.shape
    if len(matrices) not in (1, batch) or matrices.shape[2] != 2 * width + 1:  # The loops check no bounds.
        raise ValueError(
            f"Mixtures of shape {tuple(matrices.shape)} do not suit frames of {tuple(frames.shape)}."
        )
    tasks = np.indices((batch, -(-time // TASK))).reshape(2, -1).T
    count = threads.available(batch * time * matrices.shape[1:].numel() // PRODUCTS_PER_THREAD)
    arguments = array(matrices), array(origins[:, 0]), array(frames), *others
    shares = np.array_split(
        tasks, 1 if count == 1 else 4 * count
    )  # More than threads, as some may be padding.
    threads.run(lambda share: loop(share.copy(), *arguments), shares, count)
