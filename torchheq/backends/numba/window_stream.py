"""A chunk of a stream on the CPU: its ranks, its curve and the next state in one loop."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import blocks, curves, windows
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import LANES, get, like, load, put, store, where


@kernel
def _stream(
    span: Span,
    work: Work,
    chunk: ndarray,
    past: ndarray,
    output: ndarray,
    following: ndarray,
    table: ndarray,
    shape: int,
    slope: float,
) -> None:
    (length, start, stop), kept = span, len(past)
    values, masses, levels = work[0][0], work[0][1], work[0][2]
    for first in range(start, stop, LANES):
        for t in range(kept + length):
            value = load(past, t, first) if t < kept else load(chunk, t - kept, first)
            put(values, t, value)
            put(masses, t, where(value == value, like(1, values), 0))
        for t in range(kept):
            store(following, t, first, get(values, length + t))
        windows.compare(values, masses, kept + length, (kept + 1, False, kept), levels)
        curves.evaluate(levels, length, like(1, values), first, shape, table, slope, masses)
        blocks.write_present(levels, chunk, length, first, output)


def forward(
    features: Tensor, lengths: Tensor, past: Tensor, shape: int, table: Tensor | None, slope: float, _: float
) -> tuple[Tensor, Tensor]:
    x, before, (tables, rows) = array(features), array(past), curves.prepare(shape, table, features)
    output, following, window = np.empty_like(x), np.empty_like(before), before.shape[1] + 1
    batched, rows = (x, before, output, following, tables), max(rows, window + x.shape[1])
    blocks.run(_stream, lengths, batched, shape, slope, planes=3, rows=rows, effort=window / 32)
    return torch.from_numpy(output), torch.from_numpy(following)
