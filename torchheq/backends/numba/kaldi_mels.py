"""Kaldi's filter bank on the CPU, from samples to log-mels in one loop.

Each lane holds a frame, so the plainest FFT uses all of SIMD, and a frame rounds alike in any batch or chunk.
"""

from functools import lru_cache

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import KALDI_FLOOR, PREEMPHASIS
from torchheq.backends.numba.simd import threads
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel, step
from torchheq.backends.numba.simd.lanes import LANES, get, like, put, where
from torchheq.backends.numba.simd.maths import is_finite, log
from torchheq.backends.numba.simd.products import new_tile

_TASK_FRAMES = 1024


@lru_cache(16)
def _tables(window: Tensor, filters: Tensor, scale: float, dtype: np.dtype) -> tuple[ndarray, ...]:
    """What the loop needs of an extractor. To work it out would take longer than a live chunk does.

    Returns:
        The scaled window; each sample's row before the FFT; the cosines and sines of the FFT's turns; each filter's
        first bin and one past its last; and the filters' weights on those bins, one filter after another.
    """
    half, weights = len(filters) - 1, array(filters.cpu()).T.astype(dtype)
    # Two samples make one complex number, in adjacent rows, and those go in the order of their reversed bits.
    order = np.zeros(1, np.int64)
    while len(order) < half:
        order = np.concatenate([2 * order, 2 * order + 1])
    angles = -np.pi * np.arange(half + 1) / half
    bands = [(bins[0], bins[-1] + 1) if len(bins) else (0, 0) for bins in map(np.flatnonzero, weights)]
    return (
        dtype.type(scale) * array(window.cpu()).astype(dtype),
        (2 * order[:, None] + np.arange(2)).ravel(),
        np.stack([np.cos(angles), np.sin(angles)]).astype(dtype),
        np.array(bands, np.int64),
        np.concatenate([row[start:stop] for row, (start, stop) in zip(weights, bands, strict=True)]),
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


@step
def _log_mels(powers: ndarray, bands: ndarray, weights: ndarray, log_mels: ndarray) -> None:
    place = 0
    for m in range(len(bands)):
        total = like(0, powers)
        for k in range(bands[m, 0], bands[m, 1]):
            total += get(powers, k) * weights[place]
            place += 1
        total = where(total < KALDI_FLOOR, KALDI_FLOOR, total)
        put(log_mels, m, where(is_finite(total), log(total), total))


@kernel
def _fill_mels(
    samples: ndarray,
    window: ndarray,
    rows: ndarray,
    turns: ndarray,
    bands: ndarray,
    weights: ndarray,
    shift: int,
    output: ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the frames from ``start`` to ``stop``. They are counted through the batch, so short rows share lanes."""
    time, size = output.shape[1], max(len(rows), len(bands) + 1) // 2
    # The steps write to these two planes in turn.
    one, other = new_tile(size, samples), new_tile(size, samples)
    spectra = other[: len(rows)]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for lane in range(count):
            index, t = divmod(first + lane, time)
            frame = samples[index, t * shift :]
            for n in range(len(window)):
                one[n, lane] = frame[n]
        _taper(one, window, rows, spectra)
        _transform(spectra, turns)
        _power(spectra, turns, one)
        _log_mels(one, bands, weights, other)
        for lane in range(count):
            index, t = divmod(first + lane, time)
            for m in range(len(bands)):
                output[index, t, m] = other[m, lane]


def forward(samples: Tensor, window: Tensor, filters: Tensor, scale: float, shift: int) -> Tensor:
    x = array(samples)
    tables, (batch, size) = _tables(window, filters, scale, x.dtype), x.shape
    time = (size - len(tables[0])) // shift + 1
    output, total = np.empty((batch, time, len(tables[3])), x.dtype), batch * time

    def work(start: int) -> None:
        _fill_mels(x, *tables, shift, output, start, min(start + _TASK_FRAMES, total))

    threads.run(work, range(0, total, _TASK_FRAMES), total // _TASK_FRAMES)
    return torch.from_numpy(output)
