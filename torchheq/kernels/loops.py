"""The inner loops of ranking. Each handles a block of features, from ``first`` on, of one utterance.

Utterances are ``(time, feature)``. Work arrays are ``(block, time)``: ``values`` is sorted, NaN last, ``order``
gives the frame that each value came from, and ``rows`` is in the order of the frames. Jumping about a row stays in
the nearest cache, where jumping about an utterance would wait for memory. ``functional/portable.py`` derives the
formulas.
"""

import numpy as np
from numpy import ndarray

from torchheq.kernels.compiler import kernel

_NAN_BITS = 0x7FC00000


@kernel
def read(utterance: ndarray, first: int, rows: ndarray) -> None:
    """Copy a block out of an utterance."""
    block, length = rows.shape
    for start in range(0, length, 64):  # Transposing in tiles keeps the rows in the cache.
        tile = utterance[start : min(start + 64, length)]
        for f in range(block):
            source, target = tile[:, first + f], rows[f, start:]
            for t in range(len(source)):
                target[t] = source[t]


@kernel
def write(rows: ndarray, first: int, utterance: ndarray) -> None:
    """Undo :func:`read`."""
    for t in range(rows.shape[1]):
        source, target = rows[:, t], utterance[t, first:]
        for f in range(len(source)):
            target[f] = source[f]


@kernel
def pack(bits: ndarray, first: int, keys: ndarray) -> None:
    """Join each float32, as an integer in the same order, to its frame: one plain sort then ranks both."""
    block, length = keys.shape
    read(bits, first, keys)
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
    """Put a block of an utterance in sorted order."""
    read(utterance, first, values)
    row = np.empty(values.shape[1], values.dtype)
    for f in range(values.shape[0]):
        target, frames = values[f], order[f]
        for t in range(len(row)):
            row[t] = target[t]
        for r in range(len(row)):
            target[r] = row[np.uint32(frames[r])]


@kernel
def _count_present(row: ndarray) -> int:
    count = len(row)
    while count > 0 and np.isnan(row[count - 1]):
        count -= 1
    return count


@kernel
def look_up(values: ndarray, order: ndarray, table: ndarray, first: int, rows: ndarray) -> bool:
    """Write row 2 * mean rank - 1 of ``table``, of one column or one per feature. Report any NaN."""
    block, length = values.shape
    missing = False
    for f in range(block):
        row, frames = values[f], order[f]
        source, target = table[:, min(first + f, table.shape[1] - 1)], rows[f]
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
def _total(row: ndarray) -> float:
    total = 0.0
    for r in range(len(row)):
        total += row[r]
    return total


@kernel
def _sorted_weights(weights: ndarray, frames: ndarray, mass: ndarray) -> None:
    """With no weights, ``mass`` keeps its ones."""
    if len(weights):
        for r in range(len(mass)):
            mass[r] = weights[np.uint32(frames[r])]


@kernel
def _smoothed_sums(mass: ndarray, decay: ndarray, sums: ndarray, right: ndarray) -> None:
    """Write C[mass], from the decayed sums of the mass strictly before and strictly after each place."""
    last = len(mass) - 1
    below, before, after = 0.0, 0.0, 0.0
    for r in range(last):  # Each recurrence waits for its last step, so they share a loop.
        mirror, step = np.uint32(last - r), np.uint32(r + 1)
        below += mass[r]
        before = before * decay[step] + mass[r] * decay[step]
        after = after * decay[mirror] + mass[mirror] * decay[mirror]
        sums[step], right[np.uint32(last - r - 1)] = below - 0.5 * before, after
    sums[0] = right[last] = 0.0
    for r in range(last + 1):
        sums[r] += 0.5 * (mass[r] + right[r])


@kernel
def _slopes(mass: ndarray, grad: ndarray, decay: ndarray, slopes: ndarray, right: ndarray) -> None:
    """Write 2 (grad D[mass] - mass D[grad]), in which each place's own term cancels."""
    last = len(mass) - 1
    before, after, grad_before, grad_after = 0.0, 0.0, 0.0, 0.0
    for r in range(last):
        mirror, step, back = np.uint32(last - r), np.uint32(r + 1), np.uint32(last - r - 1)
        rising, falling = np.float64(decay[step]), np.float64(decay[mirror])
        before, grad_before = (before + mass[r]) * rising, (grad_before + grad[r]) * rising
        after, grad_after = (after + mass[mirror]) * falling, (grad_after + grad[mirror]) * falling
        slopes[step] = grad[step] * before - mass[step] * grad_before
        right[back] = grad[back] * after - mass[back] * grad_after
    slopes[0] = right[last] = 0.0
    for r in range(last + 1):
        slopes[r] += right[r]


@kernel
def levels(
    values: ndarray, order: ndarray, decays: ndarray, weights: ndarray, min_mass: float, rows: ndarray
) -> None:
    """Write each frame's weighted, smoothed CDF value. ``weights`` may be empty."""
    work = np.ones((3, values.shape[1]))
    for f in range(values.shape[0]):
        row, frames, target = values[f], order[f], rows[f]
        count = _count_present(row)
        mass, sums = work[0, :count], work[1]
        _sorted_weights(weights, frames, mass)
        total = _total(mass)
        if total <= min_mass:
            sums[:] = 0.5
        else:
            _smoothed_sums(mass, decays[f], sums, work[2])
            for r in range(count):
                level = sums[r] / total
                sums[r] = 0.0 if level < 0 else 1.0 if level > 1 else level
        level, previous = 0.5, row.dtype.type(np.nan)
        for r in range(count):
            level = level if row[r] == previous else sums[r]  # Ties agree to the last bit.
            target[np.uint32(frames[r])] = level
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
    rows: ndarray,
    to_weights: ndarray,
    to_log_temperature: ndarray,
) -> None:
    """Turn ``rows`` from the gradient of :func:`levels` into that of the features.

    The other two outputs start as 0. ``to_weights`` is ``(block, time)``, or empty if it is not needed.
    """
    work = np.ones((4, values.shape[1]))
    for f in range(values.shape[0]):
        row, frames, target = values[f], order[f], rows[f]
        count = _count_present(row)
        mass, grad, sums, spare = work[0, :count], work[1, :count], work[2], work[3]
        _sorted_weights(weights, frames, mass)
        for r in range(count):
            grad[r] = target[np.uint32(frames[r])]
        target[:] = 0
        total = _total(mass)
        if total <= min_mass:
            continue

        if to_weights.shape[1]:
            _smoothed_sums(mass, decays[f], sums, spare)
            offset = 0.0
            for r in range(count):
                offset += grad[r] * (1 - sums[r] / total)
            _smoothed_sums(grad, decays[f], sums, spare)
            for r in range(count):
                to_weights[f, frames[r]] = (offset - sums[r]) / total

        start, stop = int(spreads[f, 0]), int(spreads[f, 1])
        mean, variance, sharpness = spreads[f, 2], spreads[f, 3], spreads[f, 4]
        if sharpness == 0:
            continue
        _slopes(mass, grad, decays[f], sums, spare)
        row, frames, slopes = row[start:stop], frames[start:stop], sums[start:stop]
        scale, stretch = 0.5 * sharpness / total, 0.0
        for r in range(len(row)):
            stretch += slopes[r] * (row[r] - mean)
        to_log_temperature[f] = -scale * stretch
        stretch /= (stop - start) * variance
        for r in range(len(row)):
            slopes[r] = scale * (slopes[r] - stretch * (row[r] - mean))
        for r in range(len(row)):
            target[np.uint32(frames[r])] = slopes[r]
