"""Normal equations on the CPU, and their gradients, with the basis held for one run of frames at a time.

``levels`` has the classes' frames in turn. A system's entries are rows of an array that has a column for each
feature: the matrix, then the right-hand side, then the total weight.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import bases, blocks
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import inline, kernel, step
from torchheq.backends.numba.simd.lanes import (
    LANES,
    Lanes,
    absolute,
    get,
    like,
    load,
    put,
    store,
    where,
)

_RUN, _STRIDE = bases.RUN, bases.STRIDE


@step
def _read(
    work: Work, inputs: tuple, begin: int, size: int, first: int, settings: tuple, derive: bool
) -> None:
    """Fill the planes for a run of frames.

    They are the terms times their shares, the bare terms, their slopes if ``derive``, and a plane whose runs of
    rows hold the weights, the targets, and 1 where there is a value.
    """
    levels, shares, weights, targets = inputs
    scaled, terms, slopes, rows = work[0][0], work[0][1], work[0][2], work[0][3]
    time, reach, spare = len(weights), settings[1] * _STRIDE, rows[3 * _RUN :]
    for r in range(size):
        level = load(levels, begin + r, first)
        put(rows, r, where(level == level, load(weights, begin + r, first), 0))
        put(rows, _RUN + r, where(level == level, load(targets, begin + r, first), 0))
        put(rows, 2 * _RUN + r, where(level == level, like(1, rows), 0))
    for index in range(len(levels) // time):
        for r in range(size):
            level = load(levels, index * time + begin + r, first)
            put(spare, r, where(level == level, level, 0.5))
        own = (terms if len(shares) else scaled)[index * reach :]
        bases.fill(spare, size, settings, own, slopes[index * reach : len(slopes) * derive])
        for r in range(size if len(shares) else 0):
            share = like(shares[index, begin + r], rows)
            for row in range(r, reach, _STRIDE):
                term = share * get(own, row)
                put(scaled, index * reach + row, where(absolute(term) <= 1e-15, 0, term))


@inline
def _add_four(totals: ndarray, row: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    put(totals, row, get(totals, row) + a)
    put(totals, row + 1, get(totals, row + 1) + b)
    put(totals, row + 2, get(totals, row + 2) + c)
    put(totals, row + 3, get(totals, row + 3) + d)


@step
def _accumulate(terms: ndarray, rows: ndarray, size: int, count: int, totals: ndarray) -> None:
    """Add a run to the lower triangle, in blocks of two rows by four columns that stay in registers."""
    zero = like(0, terms)
    for i in range(0, count, 2):
        for j in range(0, i + 1, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for r in range(size):
                weight, row, column = get(rows, r), i * _STRIDE + r, j * _STRIDE + r
                a, b = weight * get(terms, row), weight * get(terms, row + _STRIDE)
                z0, z1 = get(terms, column), get(terms, column + _STRIDE)
                z2, z3 = get(terms, column + 2 * _STRIDE), get(terms, column + 3 * _STRIDE)
                a0, a1, a2, a3 = a0 + a * z0, a1 + a * z1, a2 + a * z2, a3 + a * z3
                b0, b1, b2, b3 = b0 + b * z0, b1 + b * z1, b2 + b * z2, b3 + b * z3
            _add_four(totals, i * count + j, a0, a1, a2, a3)
            _add_four(totals, (i + 1) * count + j, b0, b1, b2, b3)
    for j in range(0, count, 4):
        a0 = a1 = a2 = a3 = zero
        for r in range(size):
            a, column = get(rows, _RUN + r), j * _STRIDE + r
            a0, a1 = a0 + a * get(terms, column), a1 + a * get(terms, column + _STRIDE)
            a2, a3 = a2 + a * get(terms, column + 2 * _STRIDE), a3 + a * get(terms, column + 3 * _STRIDE)
        _add_four(totals, count * count + j, a0, a1, a2, a3)
    for r in range(size):
        zero += get(rows, r)
    put(totals, count * count + count, get(totals, count * count + count) + zero)


@kernel
def _equations(
    span: Span,
    work: Work,
    weights: ndarray,
    targets: ndarray,
    levels: ndarray,
    shares: ndarray,
    system: ndarray,
    settings: tuple,
) -> None:
    length, start, stop = span
    terms, totals, count = work[0][0], work[2], len(levels) // len(weights) * settings[1]
    padded = -(-count // 4) * 4
    for row in range(count * _STRIDE, padded * _STRIDE):
        put(terms, row, 0)
    for first in range(start, stop, LANES):
        for row in range(padded * padded + padded + 1):
            put(totals, row, 0)
        for begin in range(0, length, _RUN):
            size = min(_RUN, length - begin)
            _read(work, (levels, shares, weights, targets), begin, size, first, settings, False)
            _accumulate(terms, work[0][3], size, padded, totals)
        for i in range(count):
            for j in range(count):
                store(system, i * count + j, first, get(totals, max(i, j) * padded + min(i, j)))
            store(system, count * count + i, first, get(totals, padded * padded + i))
        store(system, count * count + count, first, get(totals, padded * padded + padded))


@step
def _times_row(system: ndarray, row: int, count: int, terms: ndarray, size: int, result: ndarray) -> None:
    """Multiply each frame's terms by the entries of ``system`` from ``row`` on. ``size`` is rounded up to 8."""
    for r in range(0, size, 8):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = like(0, terms)
        for j in range(count):
            gain, z = get(system, row + j), j * _STRIDE + r
            a0, a1 = a0 + gain * get(terms, z), a1 + gain * get(terms, z + 1)
            a2, a3 = a2 + gain * get(terms, z + 2), a3 + gain * get(terms, z + 3)
            b0, b1 = b0 + gain * get(terms, z + 4), b1 + gain * get(terms, z + 5)
            b2, b3 = b2 + gain * get(terms, z + 6), b3 + gain * get(terms, z + 7)
        for index, value in enumerate((a0, a1, a2, a3, b0, b1, b2, b3)):
            put(result, r + index, value)


@kernel
def _gradients(
    span: Span,
    work: Work,
    weights: ndarray,
    targets: ndarray,
    levels: ndarray,
    shares: ndarray,
    incoming: ndarray,
    to_weights: ndarray,
    to_targets: ndarray,
    to_levels: ndarray,
    to_shares: ndarray,
    settings: tuple,
) -> None:
    """The matrix of ``incoming`` has had its transpose added. ``to_shares`` gets each feature's part."""
    (length, start, stop), time, own = span, len(weights), settings[1]
    scaled, terms, slopes, rows, system = work[0][0], work[0][1], work[0][2], work[0][3], work[0][4]
    classes, zero = len(levels) // time, like(0, rows)
    count, product, sums = classes * own, rows[3 * _RUN :], rows[4 * _RUN :]
    for first in range(start, stop, LANES):
        blocks.read(incoming, len(incoming), first, system)
        for begin in range(0, length, _RUN):
            size = min(_RUN, length - begin)
            _read(work, (levels, shares, weights, targets), begin, size, first, settings, True)
            # The runs of ``sums`` are for the weights, the targets, and one class's levels and shares.
            for r in range(2 * _RUN):
                put(sums, r, 0)
            for index in range(classes):
                for r in range(2 * _RUN, 4 * _RUN):
                    put(sums, r, 0)
                for i in range(index * own, (index + 1) * own):
                    _times_row(system, i * count, count, scaled, size, product)
                    pull = get(system, count * count + i)
                    for r in range(size):
                        row, value = i * _STRIDE + r, get(product, r)
                        grad = get(rows, r) * value + get(rows, _RUN + r) * pull
                        put(sums, r, get(sums, r) + value * get(scaled, row))
                        put(sums, _RUN + r, get(sums, _RUN + r) + pull * get(scaled, row))
                        put(sums, 2 * _RUN + r, get(sums, 2 * _RUN + r) + grad * get(slopes, row))
                        if len(shares):
                            put(sums, 3 * _RUN + r, get(sums, 3 * _RUN + r) + grad * get(terms, row))
                for r in range(size):
                    t, share = (
                        index * time + begin + r,
                        zero + (shares[index, begin + r] if len(shares) else 1),
                    )
                    store(to_levels, t, first, share * get(sums, 2 * _RUN + r))
                    if len(shares):
                        store(to_shares, t, first, get(sums, 3 * _RUN + r))
            for r in range(size):
                present, total = get(rows, 2 * _RUN + r), get(system, count * count + count)
                store(to_weights, begin + r, first, present * (0.5 * get(sums, r) + total))
                store(to_targets, begin + r, first, present * get(sums, _RUN + r))
        blocks.clear_padding(to_weights, length, first)
        blocks.clear_padding(to_targets, length, first)
        for index in range(classes):
            blocks.clear_padding(to_levels[index * time : (index + 1) * time], length, first)
            blocks.clear_padding(to_shares[index * time : (index + 1) * time], length, first)


def _run(loop: Any, inputs: tuple[Any, ...], *outputs: ndarray) -> None:
    levels, shares, weights, targets, lengths, *settings = inputs
    w, count = array(weights), levels.shape[1] * settings[1] + 4
    portions = np.empty((len(w), 0, 0), w.dtype) if shares is None else array(shares)
    batched = w, array(targets), array(levels.flatten(1, 2)), portions, *outputs
    rows = max(count * _STRIDE, count * (count + 1) + 1, 8 * _RUN)
    blocks.run(loop, lengths, batched, tuple(settings), planes=5, rows=rows, effort=count / 8)


def forward(*inputs: Any) -> tuple[Tensor, Tensor, Tensor]:
    batch, classes, _, width = inputs[0].shape
    count = classes * inputs[6]
    system = inputs[0].new_empty(batch, count * count + count + 1, width)
    _run(_equations, inputs, system.numpy())
    gram, rhs, total = system.mT.split([count * count, count, 1], 2)
    return gram.unflatten(2, (count, count)), rhs[..., None], total[..., 0]


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    (gram, rhs, total), (levels, shares) = grads, inputs[:2]
    incoming = array(torch.cat([(gram + gram.mT).flatten(2), rhs[..., 0], total[..., None]], 2).mT)
    batch, classes, time, width = levels.shape
    sizes = time, time, classes * time, classes * time * (shares is not None)
    results = [blocks.empty((batch, size, width), incoming.dtype) for size in sizes]
    _run(_gradients, inputs, incoming, *results)
    to_weights, to_targets, to_levels, to_shares = map(torch.from_numpy, results)
    gradients = {"weights": to_weights, "targets": to_targets, "levels": to_levels.view(levels.shape)}
    return gradients if shares is None else gradients | {"shares": to_shares.sum(2).view(shares.shape)}
