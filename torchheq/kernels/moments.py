"""Mean and variance normalization on the CPU."""

import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import blocks
from torchheq.kernels.blocks import Span, Work, array
from torchheq.kernels.compiler import kernel, step
from torchheq.kernels.lanes import LANES, Lanes, get, like, put, sqrt, where


@step
def standardize(plane: ndarray, length: int, variance_too: bool, min_variance: float) -> tuple[Lanes, Lanes]:
    """Apply CMN or CMVN to a plane. Return the factor that it used and the count of the finite values."""
    count, mean, variance, low, high = blocks.moments(plane, length)
    scale = where(variance > min_variance, 1 / sqrt(variance), 0) if variance_too else like(1, variance)
    for t in range(length):
        value = get(plane, t)
        put(plane, t, (where(value < low, low, where(value > high, high, value)) - mean) * scale)
    return scale, count


@kernel
def _normalize(
    span: Span, work: Work, utterance: ndarray, output: ndarray, variance_too: bool, min_variance: float
) -> None:
    length, start, stop = span
    plane = work[0][0]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, plane)
        standardize(plane, length, variance_too, min_variance)
        blocks.write(plane, length, first, output)


def normalize(features: Tensor, lengths: Tensor, variance_too: bool, min_variance: float) -> Tensor:
    """Return the features after CMN or CMVN."""
    x = array(features)
    output = blocks.empty(x.shape, x.dtype)
    blocks.run(_normalize, lengths, (x, output), variance_too, min_variance, planes=1, effort=0.3)
    return torch.from_numpy(output)
