"""Cutting a batch into blocks of ``LANES`` features, and the steps that loops over blocks share.

Utterances are ``(time, feature)``. A loop copies a block into planes, ``(row, LANES)`` arrays that stay in the
cache while it jumps about them. Meanwhile it prefetches its outputs and the next block, whose rows lie too far
apart for the processor to foresee.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from torchheq.backends.constants import MIN_VARIANCE
from torchheq.backends.numba.simd import threads
from torchheq.backends.numba.simd.compiler import inline, step
from torchheq.backends.numba.simd.lanes import (
    LANES,
    Lanes,
    any_lane,
    get,
    like,
    load,
    prefetch_places,
    put,
    sqrt,
    store,
    where,
)
from torchheq.backends.numba.simd.maths import clamp, is_finite

Span = tuple[int, int, int]  # an utterance's length, its first feature to handle, and one past the last
Work = tuple[
    ndarray, ndarray, ndarray
]  # planes in the utterance's dtype, the same as integers, one in float64

_VALUES_PER_THREAD = 1 << 17  # Less work does not pay for a thread while torch's own are still spinning.
_CACHE_LINE = 64
_SMALL = 1 << 14  # Values for which alignment saves less than it costs.
_CACHED_ROWS = 1 << 14  # Longer planes leave the second level of the cache.
_KEPT_ROWS = 512  # Each thread keeps planes of this size: making them takes longer than a streamed chunk.

_kept = threading.local()


def array(tensor: Tensor) -> ndarray:
    """The values of a tensor, shared with it if they are contiguous.

    ``numpy`` forbids for good to resize a storage, which is how FSDP frees a parameter. So it gets an alias.
    """
    return from_dlpack(to_dlpack(tensor.resolve_neg().contiguous())).numpy()


def frame_weights(weights: Tensor | None, features: ndarray) -> ndarray:
    """Each frame's mass, shape ``(batch, time)``. With no weights the rows are empty."""
    return np.empty((len(features), 0), features.dtype) if weights is None else array(weights)


def empty(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """An array that starts on a cache line. Unlike torch, NumPy asks for huge pages, which spares page faults."""
    count = math.prod(shape)
    if count < _SMALL:
        return np.empty(shape, dtype)
    memory = np.empty(count + _CACHE_LINE, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + count].reshape(shape)


def _work(planes: int, rows: int, dtype: np.dtype) -> Work:
    # The same row of two planes must not be a multiple of 4 kB apart, where they would compete in the cache.
    shape = (rows // 64 * 64 + 64 + 21, LANES)
    values = empty((planes, *shape), dtype)
    return values, values.view(f"i{dtype.itemsize}"), empty(shape, np.float64)


def run(
    loop: Callable[..., None],
    lengths: Tensor,
    batched: Sequence[Any],
    *shared: Any,
    planes: int,
    rows: int = 0,
    effort: float = 1,
) -> None:
    """Call ``loop(span, work, *utterances, *shared)`` to cover a batch, on as many threads as pay.

    Args:
        loop: A kernel, which writes the padding of its outputs too.
        lengths: Frames in each utterance.
        batched: Arrays with a row for each utterance. The first is the features.
        shared: Further arguments.
        planes: How many planes it needs.
        rows: A plane has more rows than this, and than the utterance has frames.
        effort: The cost of a value, relative to ranking it.
    """
    sizes, (_, time, width) = lengths.tolist(), batched[0].shape
    longest, total = max(sizes, default=0), sum(sizes)
    if longest > time or min(sizes, default=0) < 0:  # The loops check no bounds.
        raise ValueError(f"lengths must be between 0 and the {time} frames of features, but is {sizes}.")
    if longest * LANES >= 1 << 31:
        raise ValueError(f"An utterance must have fewer than {(1 << 31) // LANES} frames, but has {longest}.")
    count = threads.available(int(total * width * effort) // _VALUES_PER_THREAD)
    if longest > _CACHED_ROWS:  # A thread's planes are several times its block, so memory limits the threads.
        count = min(count, math.ceil(total * width / (2 * longest * LANES)))
    # Two threads in one utterance fetch the same memory, so it is divided only to keep them all busy.
    reach = LANES if count > 1 and 4 * count * longest > total else width
    rows, dtype = max(rows, longest, _KEPT_ROWS), batched[0].dtype
    spaces, name = _kept if rows == _KEPT_ROWS else threading.local(), dtype.char * planes

    def work(task: tuple[int, int]) -> None:
        (index, first), own = task, vars(spaces)
        if name not in own:
            own[name] = _work(planes, rows, dtype)
        loop(
            (sizes[index], first, min(first + reach, width)), own[name], *[x[index] for x in batched], *shared
        )

    # The threads end together if the short utterances come last.
    longest_first = sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)
    threads.run(work, [(index, first) for index in longest_first for first in range(0, width, reach)], count)


@step
def read(utterance: ndarray, length: int, first: int, plane: ndarray) -> None:
    """Copy a block out of an utterance."""
    for t in range(length):
        put(plane, t, load(utterance, t, first))


@inline
def look_ahead(plane: ndarray, places: ndarray, row: int, length: int) -> None:
    """In a loop that visits ``places`` of a plane too long for the cache, prefetch those of a later row."""
    if length > _CACHED_ROWS and row + 4 < length:
        prefetch_places(plane, get(places, row + 4))


@step
def clear_padding(utterance: ndarray, length: int, first: int) -> None:
    """Zero the frames from ``length`` on. The first block does it for all, in one run of memory."""
    if first == 0:
        padding = utterance[length:].flat
        for index in range(len(padding)):
            padding[index] = 0


@step
def write(plane: ndarray, length: int, first: int, utterance: ndarray) -> None:
    """Copy a block into an utterance, with 0 in the padding."""
    for t in range(length):
        store(utterance, t, first, get(plane, t))
    clear_padding(utterance, length, first)


@step
def write_present(plane: ndarray, source: ndarray, length: int, first: int, utterance: ndarray) -> None:
    """:func:`write`, with NaN wherever the utterance ``source`` has one."""
    for t in range(length):
        value = load(source, t, first)
        store(utterance, t, first, where(value == value, get(plane, t), value))
    clear_padding(utterance, length, first)


@inline
def widen(low: Lanes, high: Lanes, value: Lanes) -> tuple[Lanes, Lanes]:
    """Stretch a range to hold ``value``, if that is finite."""
    value = where(is_finite(value), value, np.nan)
    return where(value < low, value, low), where(value > high, value, high)


@step
def moments(plane: ndarray, length: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Return the count, mean and variance of the finite values in float64, and their lowest and highest.

    With none, the count is 1 and the rest are 0.
    """
    total = squares = like(0, np.float64)
    found, low, high = like(0, np.int32), like(np.inf, plane), like(-np.inf, plane)
    for t in range(length):
        value = get(plane, t)
        finite = is_finite(value)
        found, total = where(finite, found + 1, found), total + where(finite, value, 0)
        low, high = widen(low, high, value)
    low, high = where(found > 0, low, 0), where(found > 0, high, 0)
    count = like(where(found > 0, found, 1), total)
    mean = clamp(total / count, low, high)  # A constant is its own mean, whatever the rounding.
    gaps = any_lane(found < length)
    for t in range(length):
        value = get(plane, t)
        deviation = where(is_finite(value), value - mean, 0) if gaps else value - mean
        squares += deviation * deviation
    return count, mean, squares / count, low, high


@step
def standardize(plane: ndarray, length: int, variance_too: bool) -> tuple[Lanes, Lanes]:
    """Apply CMN or CMVN to a plane. Return the factor that it used and the count of the finite values."""
    count, mean, variance, low, high = moments(plane, length)
    scale = where(variance > MIN_VARIANCE, 1 / sqrt(variance), 0) if variance_too else like(1, variance)
    for t in range(length):
        value = get(plane, t)
        put(plane, t, (where(value < low, low, where(value > high, high, value)) - mean) * scale)
    return scale, count
