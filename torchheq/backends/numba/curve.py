"""Reference curves at given levels on the CPU, and their gradients."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import (
    Shape,
)
from torchheq.backends.numba.simd import bases, blocks, curves
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import inline, kernel, step
from torchheq.backends.numba.simd.lanes import (
    LANE_BITS,
    LANES,
    Lanes,
    absolute,
    assign,
    get,
    lane_numbers,
    like,
    load,
    put,
    store,
    take,
    take_next,
    where,
)
from torchheq.backends.numba.simd.maths import clamp, exp, normal_quantile

_NORMAL, _SIGMOIDS, _LEGENDRE = int(Shape.NORMAL), int(Shape.SIGMOIDS), int(Shape.LEGENDRE)
_STEPS, _KNOTS = int(Shape.STEPS), int(Shape.KNOTS)


@kernel
def _evaluate(
    span: Span, work: Work, levels: ndarray, table: ndarray, output: ndarray, shape: int, slope: float
) -> None:
    length, start, stop = span
    plane, spare = work[0][0], work[0][1]
    for first in range(start, stop, LANES):
        blocks.read(levels, length, first, plane)
        curves.evaluate(plane, length, like(1, plane), first, shape, table, slope, spare)
        blocks.write_present(plane, levels, length, first, output)


# Each of these turns the plane of gradients into that of the levels, and adds the table's to ``totals``.


@step
def _through_normal(levels: ndarray, grads: ndarray, length: int, edge: float) -> None:
    for r in range(length):
        level = get(levels, r)
        value = normal_quantile(level, like(1, levels))
        slope = math.sqrt(2 * math.pi) * exp(0.5 * value * value)
        put(grads, r, where(absolute(2 * level - 1) > 1 - edge, 0, get(grads, r) * slope))


@step
def _through_basis(work: Work, length: int, table: ndarray, rows: Lanes, settings: tuple) -> None:
    levels, grads, terms, slopes, totals = work[0][0], work[0][1], work[0][2], work[0][3], work[2]
    for start in range(0, length, bases.RUN):
        size = min(bases.RUN, length - start)
        bases.fill(levels[start:], size, settings, terms, slopes)
        for k in range(table.shape[1]):
            coefficient, total, row = take(table, rows + k), like(0, levels), k * bases.STRIDE
            for r in range(size):
                total += get(grads, start + r) * get(terms, row + r)
                put(
                    slopes, r, coefficient * get(slopes, row + r) + (get(slopes, r) if k else like(0, levels))
                )
            put(totals, k, get(totals, k) + total)
        for r in range(size):
            put(grads, start + r, get(grads, start + r) * get(slopes, r))


@inline
def _add(totals: ndarray, row: Lanes, value: Lanes) -> None:
    """Add to each lane's own row."""
    places = (row << LANE_BITS) + lane_numbers()
    assign(totals, places, take(totals, places) + value)


@step
def _through_table(work: Work, length: int, table: ndarray, rows: Lanes, steps: bool, fill: bool) -> None:
    levels, grads, totals, count = work[0][0], work[0][1], work[2], table.shape[1]
    for r in range(length):
        level, grad = get(levels, r), get(grads, r)
        free = level * count - 0.5
        position = clamp(free, 0, count - 1)
        lower = clamp(like(position, np.int32), 0, count - 2)
        rise = take_next(table, rows + lower) - take(table, rows + lower)
        put(grads, r, where(position == free, grad * rise * count, 0))
        if fill and steps:
            _add(totals, clamp(like(clamp((level + 2e-7) * count, 0, count), np.int32), 0, count - 1), grad)
        elif fill:
            upper = grad * (position - lower)
            _add(totals, lower, grad - upper)
            _add(totals, lower + 1, upper)


@step
def _through_knots(work: Work, length: int, table: ndarray, rows: Lanes, fill: bool) -> None:
    levels, grads, totals, count = work[0][0], work[0][1], work[2], table.shape[1] // 2
    for r in range(length):
        level, grad = get(levels, r), get(grads, r)
        lower, start, stop = curves.find_knot(level, table, rows)
        width = where(stop > start, stop - start, 1)
        free = (level - start) / width
        share = where(level > stop, 1, clamp(free, 0, 1))
        rise = take_next(table, lower + count) - take(table, lower + count)
        slope = where((share == free) & (level <= stop), grad * rise / width, 0)
        put(grads, r, slope)
        if fill:
            _add(totals, lower - rows, slope * share - slope)
            _add(totals, lower - rows + 1, 0 - slope * share)
            _add(totals, lower - rows + count, grad - grad * share)
            _add(totals, lower - rows + count + 1, grad * share)


@kernel
def _gradients(
    span: Span,
    work: Work,
    utterance: ndarray,
    table: ndarray,
    incoming: ndarray,
    to_levels: ndarray,
    to_table: ndarray,
    shape: int,
    slope: float,
    edge: float,
) -> None:
    """``to_table`` is ``(entry, feature)``, and is empty if it is not needed."""
    (length, start, stop), (width, count) = span, table.shape
    levels, grads, totals = work[0][0], work[0][1], work[2]
    for first in range(start, stop, LANES):
        for t in range(length):
            level = load(utterance, t, first)
            put(levels, t, where(level == level, level, 0.5))
            put(grads, t, where(level == level, load(incoming, t, first), 0))
        for k in range(count):
            put(totals, k, 0)
        rows = clamp(lane_numbers() + first, 0, width - 1) * count
        if shape == _NORMAL:
            _through_normal(levels, grads, length, edge)
        elif shape == _SIGMOIDS or shape == _LEGENDRE:  # noqa: SIM109
            _through_basis(work, length, table, rows, (shape, count, slope))
        elif shape == _KNOTS:
            _through_knots(work, length, table, rows, len(to_table) > 0)
        else:
            _through_table(work, length, table, rows, shape == _STEPS, len(to_table) > 0)
        blocks.write(grads, length, first, to_levels)
        for k in range(len(to_table)):
            store(to_table, k, first, get(totals, k))


def forward(levels: Tensor, lengths: Tensor, shape: int, table: Tensor | None, slope: float) -> Tensor:
    x = array(levels)
    (tables, rows), output = curves.prepare(shape, table, levels), blocks.empty(x.shape, x.dtype)
    blocks.run(_evaluate, lengths, (x, tables, output), shape, slope, planes=2, rows=rows)
    return torch.from_numpy(output)


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    levels, lengths, shape, table, slope = inputs
    x, count = array(levels), 0 if table is None else table.shape[-1]
    to_levels = blocks.empty(x.shape, x.dtype)
    to_tables = blocks.empty((len(x), count * ("table" in needs), x.shape[2]), x.dtype)
    batched = x, curves.prepare(shape, table, levels)[0], array(grads[0]), to_levels, to_tables
    rows = count * (bases.STRIDE if shape in (_SIGMOIDS, _LEGENDRE) else 1)
    blocks.run(_gradients, lengths, batched, shape, slope, float(np.finfo(x.dtype).eps), planes=4, rows=rows)
    gradients, own = {"levels": torch.from_numpy(to_levels)}, torch.from_numpy(to_tables)
    return (
        gradients | {"table": (own if table.ndim == 3 else own.sum(0)).mT} if "table" in needs else gradients
    )
