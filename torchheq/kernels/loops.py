"""The inner loops of ranking. Each handles a block of features, from ``first`` on, of one utterance.

Utterances are ``(time, feature)``. Work arrays are ``(block, time)``: ``values`` is sorted, NaN last, and
``order`` gives the frame that each value came from. ``functional/portable.py`` derives the formulas.
"""

import numpy as np
from numpy import ndarray

from torchheq.kernels.compiler import kernel

_NAN_BITS = 0x7FC00000


@kernel
def pack(bits: ndarray, first: int, keys: ndarray) -> None:
    """Join each float32, as an integer in the same order, to its frame: one plain sort then ranks both."""
    block, length = keys.shape
    for start in range(0, length, 64):  # Transposing in tiles keeps the rows in the cache.
        tile = bits[start : min(start + 64, length)]
        for f in range(block):
            source, target = tile[:, first + f], keys[f, start:]
            for t in range(len(source)):
                target[t] = source[t]
    for f in range(block):
        row = keys[f]
        for t in range(length):
            value = _NAN_BITS if (row[t] & 0x7FFFFFFF) > 0x7F800000 else row[t]
            row[t] = ((value ^ ((value >> 31) & 0x7FFFFFFF)) << 32) | t


@kernel
def unpack(keys: ndarray, bits: ndarray, order: ndarray) -> None:
    """Undo :func:`pack`."""
    for f in range(keys.shape[0]):
        for r in range(keys.shape[1]):
            value = keys[f, r] >> 32
            bits[f, r] = value ^ ((value >> 31) & 0x7FFFFFFF)
            order[f, r] = keys[f, r] & 0x7FFFFFFF


@kernel
def gather(utterance: ndarray, first: int, order: ndarray, values: ndarray) -> None:
    """Put an utterance in sorted order."""
    for f in range(values.shape[0]):
        for r in range(values.shape[1]):
            values[f, r] = utterance[np.uint32(order[f, r]), np.uint32(first + f)]


@kernel
def _count_present(row: ndarray) -> int:
    count = len(row)
    while count > 0 and np.isnan(row[count - 1]):
        count -= 1
    return count


@kernel
def look_up(values: ndarray, order: ndarray, table: ndarray, first: int, output: ndarray) -> bool:
    """Write row 2 * mean rank - 1 of ``table``, of one column or one per feature. Report any NaN."""
    block, length = values.shape
    missing = False
    for f in range(block):
        row, frames = values[f], order[f]
        source, target = table[:, min(first + f, table.shape[1] - 1)], output[:, first + f]
        missing |= np.isnan(row[length - 1])
        start = 0
        while start < length:
            stop = start + 1
            while stop < length and row[np.uint32(stop)] == row[np.uint32(start)]:
                stop += 1
            result = source[np.uint32(start + stop)]
            target[np.uint32(frames[np.uint32(start)])] = result
            for r in range(start + 1, stop):
                target[np.uint32(frames[r])] = result
            start = stop
    return missing


@kernel
def _moments(row: ndarray) -> tuple[int, int, float, float]:
    """Return the range of a sorted row's finite values, their mean and their variance."""
    start, stop = 0, len(row)
    while start < stop and not np.isfinite(row[start]):
        start += 1
    while start < stop and not np.isfinite(row[stop - 1]):
        stop -= 1
    if start == stop:
        return start, stop, 0.0, 0.0
    finite = row[start:stop]
    median, total, squares = np.float64(finite[len(finite) // 2]), 0.0, 0.0
    for r in range(len(finite)):
        deviation = finite[r] - median
        total += deviation
        squares += deviation * deviation
    shift = total / len(finite)
    return start, stop, median + shift, squares / len(finite) - shift * shift


@kernel
def log_decays(
    values: ndarray, temperature: ndarray, min_variance: float, exponents: ndarray, spreads: ndarray
) -> None:
    """Write -(gap to the value before) / h, and each feature's finite range, mean, variance and 1 / h."""
    for f in range(values.shape[0]):
        row, target = values[f], exponents[f]
        start, stop, mean, variance = _moments(row)
        soft = temperature[f] > 0 and variance > min_variance
        sharpness = 1 / (temperature[f] * np.sqrt(variance)) if soft else 0.0
        spreads[f, 0], spreads[f, 1], spreads[f, 2] = start, stop, mean
        spreads[f, 3], spreads[f, 4] = variance, sharpness
        factor = -sharpness if soft else -np.inf
        target[0] = -np.inf
        lower, upper, target = row[:-1], row[1:], target[1:]
        for r in range(len(upper)):
            exponent = (upper[r] - lower[r]) * factor
            exponent = exponent if exponent > -80 else -np.inf  # No subnormals, which are slow.
            target[r] = 0.0 if upper[r] == lower[r] else exponent


@kernel
def _scan(mass: ndarray, decay: ndarray, left: ndarray, right: ndarray) -> float:
    """Write the decayed sums of the mass strictly before and strictly after each place; return the total."""
    last = len(mass) - 1
    before, after = 0.0, 0.0
    for r in range(last):
        mirror, step = np.uint32(last - r), np.uint32(r + 1)
        before = before * decay[step] + mass[r] * decay[step]
        after = after * decay[mirror] + mass[mirror] * decay[mirror]
        left[step], right[np.uint32(last - r - 1)] = before, after
    left[0] = right[last] = 0.0
    total = 0.0
    for r in range(last + 1):
        total += mass[r]
    return total


@kernel
def levels(
    values: ndarray,
    order: ndarray,
    decays: ndarray,
    weights: ndarray,
    min_mass: float,
    first: int,
    output: ndarray,
) -> None:
    """Write each frame's weighted, smoothed CDF value."""
    work = np.empty((3, values.shape[1]))
    for f in range(values.shape[0]):
        row, frames, target = values[f], order[f], output[:, first + f]
        count = _count_present(row)
        mass, left, right = work[0, :count], work[1], work[2]
        for r in range(count):
            mass[r] = weights[np.uint32(frames[r])]
        total = _scan(mass, decays[f], left, right)
        below, level, previous = 0.0, 0.5, np.nan
        for r in range(count):
            if row[r] != previous and not total <= min_mass:  # Ties agree to the last bit.
                level = (below + 0.5 * (mass[r] - left[r] + right[r])) / total
                level = 0.0 if level < 0 else 1.0 if level > 1 else level
            target[np.uint32(frames[r])] = level
            below += mass[r]
            previous = row[r]
        for r in range(count, len(row)):
            target[frames[r]] = np.nan


@kernel
def gradients(
    values: ndarray,
    order: ndarray,
    decays: ndarray,
    spreads: ndarray,
    weights: ndarray,
    min_mass: float,
    incoming: ndarray,
    first: int,
    to_features: ndarray,
    to_weights: ndarray,
    to_log_temperature: ndarray,
) -> None:
    """Write the gradients of :func:`levels`, to outputs that start as 0. ``to_weights`` may be empty."""
    work = np.empty((7, values.shape[1]))
    for f in range(values.shape[0]):
        row, frames, column = values[f], order[f], first + f
        count = _count_present(row)
        mass, grad, source = work[0, :count], work[1, :count], incoming[:, column]
        left, right, grad_left, grad_right, slope = work[2], work[3], work[4], work[5], work[6]
        for r in range(count):
            frame = np.uint32(frames[r])
            mass[r], grad[r] = weights[frame], source[frame]
        total = _scan(mass, decays[f], left, right)
        grad_total = _scan(grad, decays[f], grad_left, grad_right)
        if total <= min_mass:
            continue

        if len(to_weights):
            below, expected = 0.0, 0.0
            for r in range(count):
                expected += grad[r] * (below + 0.5 * (mass[r] - left[r] + right[r])) / total
                below += mass[r]
            above = grad_total
            for r in range(count):
                share = above - 0.5 * (grad[r] - grad_left[r] + grad_right[r])
                to_weights[frames[r], column] = (share - expected) / total
                above -= grad[r]

        start, stop = int(spreads[f, 0]), int(spreads[f, 1])
        mean, variance, sharpness = spreads[f, 2], spreads[f, 3], spreads[f, 4]
        if sharpness == 0:
            continue
        scale, stretch = 0.5 * sharpness / total, 0.0
        for r in range(count):
            slope[r] = scale * (grad[r] * (left[r] + right[r]) - mass[r] * (grad_left[r] + grad_right[r]))
        row, frames, slope = row[start:stop], frames[start:stop], slope[start:stop]
        for r in range(len(row)):
            stretch += slope[r] * (row[r] - mean)
        to_log_temperature[column] = -stretch
        stretch /= (stop - start) * variance
        target = to_features[:, column]
        for r in range(len(row)):
            target[np.uint32(frames[r])] = slope[r] - stretch * (row[r] - mean)
