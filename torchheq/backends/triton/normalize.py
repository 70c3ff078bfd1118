"""Mean and variance normalization on a GPU. A program owns some features of a whole utterance."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchheq.backends.triton.parts import tiles
from torchheq.backends.triton.parts.launch import Kernel
from torchheq.backends.triton.parts.moments import deviation, measure, pull_back
from torchheq.backends.triton.parts.tiles import FEATURES, FRAMES, own, span


@Kernel
def _normalize(features, lengths, output, time, width, variance_too):
    utterance, length, _, feature = own(lengths, time, width, time)
    start, live = utterance * time * width + feature, feature < width
    _count, low, high, origin, offset, inverse = measure(features + start, length, width, live)
    scale = tl.where(variance_too != 0, inverse, 1)
    for first in range(0, time, FRAMES):
        frame = span(first)
        offsets, valid = start + frame.to(tl.int64) * width, live & (frame < length)
        result = deviation(tl.load(features + offsets, valid, 0), low, high, origin, offset) * scale
        tl.store(output + offsets, tl.where(valid, result, 0), live & (frame < time))


@Kernel
def _gradient(features, lengths, grad, output, time, width, variance_too):
    utterance, length, _, feature = own(lengths, time, width, time)
    start, live = utterance * time * width + feature, feature < width
    count, low, high, origin, offset, inverse = measure(features + start, length, width, live)
    scale, inverse = tl.where(variance_too != 0, inverse, 1), tl.where(variance_too != 0, inverse, 0)
    sums = tl.full((FEATURES, FRAMES), 0, features.dtype.element_ty)
    products = sums
    for first in range(0, length, FRAMES):
        frame = span(first)
        offsets, valid = start + frame.to(tl.int64) * width, live & (frame < length)
        value = tl.load(features + offsets, valid, 0)
        present = valid & (value == value)
        incoming = tl.load(grad + offsets, present, 0)
        sums += incoming
        products += incoming * tl.where(present, deviation(value, low, high, origin, offset) * inverse, 0)
    shift, tilt = tl.sum(sums, 1)[:, None] / count, inverse * tl.sum(products, 1)[:, None] / count
    columns, grads, outputs = features + start, grad + start, output + start
    pull_back(columns, grads, outputs, length, time, width, live, origin, offset, shift, tilt, scale)


def forward(features: Tensor, lengths: Tensor, variance_too: bool) -> Tensor:
    output = features.new_empty(features.shape)
    _normalize((tiles.count(features),), features, lengths, output, *features.shape[1:], variance_too)
    return output


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    features, lengths, variance_too = inputs
    output = features.new_empty(features.shape)
    _gradient(
        (tiles.count(features),), features, lengths, grads[0], output, *features.shape[1:], variance_too
    )
    return {"features": output}
