"""``functional.adaptation_matrix`` on a GPU, in one kernel each way. A program owns one matrix."""

from functools import partial
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchheq.backends.constants import CLASS_RIDGE, CURVE_RIDGE, RIDGE_EPSILONS
from torchheq.backends.triton.parts.launch import Kernel, real
from torchheq.backends.triton.parts.maths import INF

_BLOCK = tl.constexpr(64)


@triton.jit
def _largest(matrix, size):
    """The largest entry of the diagonal."""
    found = tl.full((_BLOCK,), -INF, matrix.dtype.element_ty)
    for first in range(0, size, _BLOCK):
        term = first + tl.arange(0, _BLOCK)
        found = tl.maximum(found, tl.load(matrix + term * (size + 1), term < size, -INF))
    return tl.max(found)


@triton.jit
def _shortage(num_frames, size, gram):
    """The share of the total weight that a lack of frames adds to the ridge."""
    count = tl.minimum(tl.maximum(tl.load(num_frames), 1), 2 * size).to(gram.dtype.element_ty)
    return (2 * size - count) / (count * count)


@partial(Kernel, warps=2)
def _add_ridge(
    gram, totals, num_frames, output, width, size, by_total: tl.int64, by_largest: tl.int64, least: tl.int64
):
    row = tl.program_id(0).to(tl.int64)
    start = row * size * size
    ridge = tl.load(totals + row) * (_shortage(num_frames + row // width, size, gram) + real(by_total, gram))
    ridge += _largest(gram + start, size) * real(by_largest, gram) + real(least, gram)
    for first in range(0, size * size, _BLOCK):
        entry = first + tl.arange(0, _BLOCK)
        value = tl.load(gram + start + entry, entry < size * size, 0)
        tl.store(
            output + start + entry,
            tl.where(entry % (size + 1) == 0, value + ridge, value),
            entry < size * size,
        )


@partial(Kernel, warps=2)
def _gradients(
    gram, num_frames, grad, to_gram, to_totals, width, size, by_total: tl.int64, by_largest: tl.int64
):
    row = tl.program_id(0).to(tl.int64)
    start = row * size * size
    largest = _largest(gram + start, size)
    diagonal = tl.full((_BLOCK,), 0, gram.dtype.element_ty)
    ties = diagonal
    for first in range(0, size, _BLOCK):
        term = first + tl.arange(0, _BLOCK)
        diagonal += tl.load(grad + start + term * (size + 1), term < size, 0)
        ties += tl.where(tl.load(gram + start + term * (size + 1), term < size, -INF) == largest, 1, 0)
    to_ridge = tl.sum(diagonal)
    tl.store(
        to_totals + row, to_ridge * (_shortage(num_frames + row // width, size, gram) + real(by_total, gram))
    )
    to_largest = to_ridge * real(by_largest, gram) / tl.sum(ties)
    for first in range(0, size * size, _BLOCK):
        entry = first + tl.arange(0, _BLOCK)
        inside = entry < size * size
        is_largest = (entry % (size + 1) == 0) & (tl.load(gram + start + entry, inside, 0) == largest)
        value = tl.load(grad + start + entry, inside, 0)
        tl.store(to_gram + start + entry, tl.where(is_largest, value + to_largest, value), inside)


def _shares(gram: Tensor, has_classes: bool) -> tuple[float, float]:
    """How much of the total weight, and of the diagonal's largest entry, is always in the ridge."""
    rounding = RIDGE_EPSILONS * torch.finfo(gram.dtype).eps
    return (CLASS_RIDGE, rounding) if has_classes else (0.0, CURVE_RIDGE + rounding)


def forward(gram: Tensor, total_weight: Tensor, num_frames: Tensor, has_classes: bool) -> Tensor:
    (batch, width, size, _), output = gram.shape, gram.new_empty(gram.shape)
    numbers = *_shares(gram, has_classes), torch.finfo(gram.dtype).tiny ** 0.5
    _add_ridge((batch * width,), gram, total_weight, num_frames, output, width, size, *numbers)
    return output


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], gram: Tensor, *others: Any
) -> dict[str, Tensor]:
    (batch, width, size, _), (_, num_frames, has_classes) = gram.shape, others
    results = gram.new_empty(gram.shape), gram.new_empty(batch, width)
    _gradients(
        (batch * width,), gram, num_frames, grads[0], *results, width, size, *_shares(gram, has_classes)
    )
    return {"gram": results[0], "total_weight": results[1]}
