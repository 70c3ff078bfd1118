"""The residual block of the denoising networks."""

import torch
from torch import Tensor

from torchheq.functional.products import linear


def add_block(hidden: Tensor, inputs: Tensor, step: int, matrix: Tensor, bias: Tensor) -> Tensor:
    """Add a convolution with three taps, ``step`` frames apart. ``inputs`` has ``2 * step`` frames more."""
    taps = torch.cat([inputs.narrow(1, tap * step, hidden.shape[1]) for tap in range(3)], -1)
    return hidden.add(linear(taps, matrix, bias).relu(), alpha=0.5)
