"""``functional.adaptation_terms`` on a GPU, in one kernel each way. A program owns one feature of every result."""

from functools import partial
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchheq.backends.triton.parts.launch import Kernel, real

GRADIENTS = ("coefficient_change", "log_factors", "mean_change", "log_precision_change", "log_alpha_change")

_BLOCK = tl.constexpr(16)


@triton.jit
def _paced(pace, width, values, rows, live, stride=1, factors=None):
    """For each of ``rows``, the sum over the features of ``values``, times ``factors`` if any, times their pace.

    A row starts so many places into both tensors, and its features are ``stride`` apart.
    """
    total = tl.full((_BLOCK, rows.shape[0]), 0, pace.dtype.element_ty)
    for first in range(0, width, _BLOCK):
        other = first + tl.arange(0, _BLOCK)[:, None]
        places, inside = other * stride + rows[None, :], (other < width) & live[None, :]
        value = tl.load(values + places, inside, 0)
        if factors is not None:
            value *= tl.load(factors + places, inside, 0)
        total += value * tl.load(pace + tl.program_id(0).to(tl.int64) * width + other, other < width, 0)
    return tl.sum(total, 0)


@partial(Kernel, warps=2)
def _apply_changes(
    start, pace, change, log_factors, means, mean_change, log_precisions, log_precision_change, log_alpha_change,
    table, gains, temperatures, moments, penalties, width, size, count, temperature: tl.int64, penalty: tl.int64,
):  # fmt: skip
    feature, one = tl.program_id(0), tl.arange(0, 1)
    tl.store(gains + feature + one, tl.exp(_paced(pace, width, log_factors, one, one == 0)))
    softness = tl.exp(_paced(pace, width, log_factors + width, one, one == 0))
    tl.store(temperatures + feature + one, real(temperature, pace) * softness)
    firmness = tl.exp(_paced(pace, width, log_alpha_change, one, one == 0))
    tl.store(penalties + feature + one, real(penalty, pace) * firmness)
    for first in range(0, size, _BLOCK):
        term = first + tl.arange(0, _BLOCK)
        entry = tl.load(start + term, term < size, 0) + _paced(pace, width, change, term, term < size, size)
        tl.store(table + feature * size + term, entry, term < size)
    for first in range(0, count, _BLOCK):
        gaussian = first + tl.arange(0, _BLOCK)
        rows, live = gaussian * width, gaussian < count
        mean = tl.load(means + rows + feature, live, 0) + _paced(pace, width, mean_change, rows, live)
        log_precision = tl.load(log_precisions + rows + feature, live, 0)
        precision = tl.exp(log_precision + _paced(pace, width, log_precision_change, rows, live))
        tl.store(moments + 2 * rows + feature, precision, live)
        tl.store(moments + 2 * rows + width + feature, mean * precision, live)


@partial(Kernel, warps=2)
def _to_changes(
    pace, gains, temperatures, moments, penalties, to_table, to_gains, to_temperatures, to_moments, to_penalties,
    to_change, to_factors, to_means, to_log_precisions, to_log_alpha, width, size, count,
):  # fmt: skip
    """An exponential is its own derivative, so the results of the forward pass are the factors of their gradients."""
    feature, one = tl.program_id(0), tl.arange(0, 1)
    tl.store(to_factors + feature + one, _paced(pace, width, to_gains, one, one == 0, 1, gains))
    to_softness = _paced(pace, width, to_temperatures, one, one == 0, 1, temperatures)
    tl.store(to_factors + width + feature + one, to_softness)
    tl.store(to_log_alpha + feature + one, _paced(pace, width, to_penalties, one, one == 0, 1, penalties))
    for first in range(0, size, _BLOCK):
        term = first + tl.arange(0, _BLOCK)
        to_entry = _paced(pace, width, to_table, term, term < size, size)
        tl.store(to_change + feature * size + term, to_entry, term < size)
    for first in range(0, count, _BLOCK):
        gaussian = first + tl.arange(0, _BLOCK)
        rows, live = gaussian * width, gaussian < count
        to_mean = _paced(pace, width, to_moments + width, 2 * rows, live, 1, moments)
        tl.store(to_means + rows + feature, to_mean, live)
        to_log = _paced(pace, width, to_moments, 2 * rows, live, 1, moments)
        to_log += _paced(pace, width, to_moments + width, 2 * rows, live, 1, moments + width)
        tl.store(to_log_precisions + rows + feature, to_log, live)


def forward(*arguments: Any) -> list[Tensor]:
    start, pace, change, log_factors, temperature, *gaussians, log_alpha_change, alpha = arguments
    (width, size), count = change.shape, gaussians[0].shape[0]
    shapes = (width, size), (width, 1), (width,), (count, 2 * width), (width,)
    results = [change.new_empty(shape) for shape in shapes]
    _apply_changes(
        (width,), start, pace, change, log_factors, *gaussians, log_alpha_change, *results,
        width, size, count, float(temperature), 2.0 * alpha,
    )  # fmt: skip
    return results


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *arguments: Any
) -> dict[str, Tensor]:
    table, *exponentials = forward(*arguments)
    (width, size), count = table.shape, arguments[5].shape[0]
    shapes = (width, size), (2, width), (count, width), (count, width), (width,)
    results = [table.new_empty(shape) for shape in shapes]
    _to_changes((width,), arguments[1], *exponentials, *grads, *results, width, size, count)
    return dict(zip(GRADIENTS, results, strict=True))
