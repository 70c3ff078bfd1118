"""Mean and variance normalization on the CPU."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.backends.numba.simd import blocks
from torchheq.backends.numba.simd.blocks import Span, Work, array
from torchheq.backends.numba.simd.compiler import kernel
from torchheq.backends.numba.simd.lanes import (
    LANES,
    get,
    like,
    load,
    store,
    where,
)
from torchheq.backends.numba.simd.maths import is_finite


@kernel
def _normalize(span: Span, work: Work, utterance: ndarray, output: ndarray, variance_too: bool) -> None:
    length, start, stop = span
    plane = work[0][0]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, plane)
        blocks.standardize(plane, length, variance_too)
        blocks.write(plane, length, first, output)


@kernel
def _gradients(
    span: Span, work: Work, utterance: ndarray, incoming: ndarray, output: ndarray, variance_too: bool
) -> None:
    length, start, stop = span
    standard, grads = work[0][0], work[0][1]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, standard)
        blocks.read(incoming, length, first, grads)
        scale, count = blocks.standardize(standard, length, variance_too)
        plain = by_standard = like(0, np.float64)
        for t in range(length):
            z, grad = get(standard, t), like(get(grads, t), np.float64)
            plain, by_standard = plain + where(z == z, grad, 0), by_standard + where(z == z, grad * z, 0)
        plain, by_standard = plain / count, by_standard * (1 if variance_too else 0) / count
        for t in range(length):
            change = scale * (get(grads, t) - (plain + get(standard, t) * by_standard))
            store(output, t, first, where(is_finite(load(utterance, t, first)), change, 0))
        blocks.clear_padding(output, length, first)


def forward(features: Tensor, lengths: Tensor, variance_too: bool) -> Tensor:
    x = array(features)
    output = blocks.empty(x.shape, x.dtype)
    blocks.run(_normalize, lengths, (x, output), variance_too, planes=1, effort=0.3)
    return torch.from_numpy(output)


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    features, lengths, variance_too = inputs
    x = array(features)
    output = blocks.empty(x.shape, x.dtype)
    blocks.run(_gradients, lengths, (x, array(grads[0]), output), variance_too, planes=2, effort=0.5)
    return {"features": torch.from_numpy(output)}
