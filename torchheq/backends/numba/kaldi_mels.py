"""Kaldi's filter bank on the CPU, from samples to sums in one loop.

Each lane holds a frame, so the plainest FFT uses all of SIMD, and a frame rounds alike in any batch or chunk.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import PREEMPHASIS
from torchheq.backends.numba.simd import threads
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel, step
from torchheq.backends.numba.simd.lanes import LANES, get, like, put
from torchheq.backends.numba.simd.products import new_tile

_TASK_FRAMES = 1024


@cache
def _tables(size: int, dtype: np.dtype) -> tuple[ndarray, ndarray]:
    """Each sample's row before the FFT, and the cosines and sines of its turns.

    Two samples make one complex number, in adjacent rows, and those go in the order of their reversed bits.
    """
    order = np.zeros(1, np.int64)
    while len(order) < size // 2:
        order = np.concatenate([2 * order, 2 * order + 1])
    angles = -2 * np.pi * np.arange(size // 2 + 1) / size
    return (2 * order[:, None] + np.arange(2)).ravel(), np.stack([np.cos(angles), np.sin(angles)]).astype(
        dtype
    )


@step
def _taper(frames: ndarray, window: ndarray, rows: ndarray, plane: ndarray) -> None:
    total = like(0, np.float64)
    for n in range(len(window)):
        total += get(frames, n)
    mean, previous = like(total / len(window), frames), like(0, frames)
    for n in range(len(window)):
        value = get(frames, n) - mean
        put(plane, rows[n], (value - PREEMPHASIS * previous) * window[n])
        previous = value
    for n in range(len(window), len(rows)):
        put(plane, rows[n], 0)


@step
def _transform(plane: ndarray, turns: ndarray) -> None:
    """The radix-2 FFT of the complex numbers in a plane, in place."""
    half, reach = len(plane) // 2, 1
    while reach < half:
        for offset in range(reach):
            cosine, sine = turns[0, offset * half // reach], turns[1, offset * half // reach]
            for a in range(2 * offset, 2 * half, 4 * reach):
                b = a + 2 * reach
                real = get(plane, b) * cosine - get(plane, b + 1) * sine
                imaginary = get(plane, b) * sine + get(plane, b + 1) * cosine
                x, y = get(plane, a), get(plane, a + 1)
                put(plane, a, x + real)
                put(plane, a + 1, y + imaginary)
                put(plane, b, x - real)
                put(plane, b + 1, y - imaginary)
        reach *= 2


@step
def _power(plane: ndarray, turns: ndarray, powers: ndarray) -> None:
    """Part the spectra of the even and the odd samples, and join them to that of all."""
    last = len(plane) - 1
    for k in range(turns.shape[1]):
        a, b = 2 * k & last, -2 * k & last
        even = get(plane, a) + get(plane, b), get(plane, a + 1) - get(plane, b + 1)
        odd = get(plane, a + 1) + get(plane, b + 1), get(plane, b) - get(plane, a)
        real = even[0] + odd[0] * turns[0, k] - odd[1] * turns[1, k]
        imaginary = even[1] + odd[0] * turns[1, k] + odd[1] * turns[0, k]
        put(powers, k, 0.25 * (real * real + imaginary * imaginary))


@kernel
def _fill_mels(
    samples: ndarray, window: ndarray, filters: ndarray, shift: int, tables: tuple, output: ndarray
) -> None:
    (rows, turns), (time, mels) = tables, output.shape
    frames, plane = new_tile(len(rows) // 2, samples), new_tile(len(rows) // 2, samples)
    powers, sums = new_tile(len(filters), samples), new_tile(mels, samples)
    starts, stops = np.zeros(mels, np.int64), np.zeros(mels, np.int64)
    for k in range(len(filters)):
        for m in range(mels):
            if filters[k, m] != 0:
                starts[m], stops[m] = starts[m] if stops[m] else k, k + 1
    for first in range(0, time, LANES):
        count = min(LANES, time - first)
        for lane in range(count):
            frame = samples[(first + lane) * shift :]
            for n in range(len(window)):
                frames[n, lane] = frame[n]
        _taper(frames, window, rows, plane)
        _transform(plane, turns)
        _power(plane, turns, powers)
        for m in range(mels):
            total = like(0, powers)
            for k in range(starts[m], stops[m]):
                total += get(powers, k) * filters[k, m]
            put(sums, m, total)
        for lane in range(count):
            for m in range(mels):
                output[first + lane, m] = sums[m, lane]


def forward(samples: Tensor, window: Tensor, filters: Tensor, shift: int) -> Any:
    x, shared = array(samples), (array(window), array(filters), shift)
    time, tables = (x.shape[1] - len(window)) // shift + 1, _tables(2 * (len(filters) - 1), x.dtype)
    output = np.empty((len(x), time, filters.shape[1]), x.dtype)

    def work(task: tuple[int, int]) -> None:
        index, first = task
        _fill_mels(x[index, first * shift :], *shared, tables, output[index, first : first + size])

    size = -(-time // -(-time // _TASK_FRAMES))
    tasks = [(index, first) for index in range(len(x)) for first in range(0, time, size)]
    threads.run(work, tasks, len(x) * time // _TASK_FRAMES)
    return torch.from_numpy(output)
