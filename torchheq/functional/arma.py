"""The ARMA smoother, with no loop over time."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.functional.ranks import is_inference
from torchheq.kernels import layer_operators

Stage = tuple[tuple[int, float], ...]


def feedback_stages(order: int) -> tuple[Stage, ...]:
    """Factor the smoother's feedback 1 / A(z) into short filters, each a tuple of (delay, gain) taps.

    1 / A(z) = A(-z) / B(z^2), where B's poles are the squares of A's. Repeating this on B doubles the delays
    and squares the poles again, so a few stages leave a denominator that is 1 to float64's precision.
    """
    denominator = np.array([1.0] + [-1 / (2 * order + 1)] * order)
    stages: list[Stage] = []
    while np.abs(denominator[1:]).sum() > 1e-17:
        mirrored = denominator * (-1) ** np.arange(order + 1)
        taps = enumerate(mirrored.tolist()[1:], 1)
        stages.append(tuple((index << len(stages), gain) for index, gain in taps if abs(gain) > 1e-17))
        denominator = np.convolve(denominator, mirrored)[::2]
    return tuple(stages)


def smooth(values: Tensor, lengths: Tensor, order: int, stages: tuple[Stage, ...]) -> Tensor:
    """Smooth a finite batch, leaving each utterance's first and last ``order`` frames as they are.

    The padding comes out as 0.
    """
    if is_inference(values):
        return layer_operators.smooth(values, lengths, order)
    time, share = values.shape[1], 1 / (2 * order + 1)
    frames = torch.arange(time, device=values.device)[:, None]
    # At the start, drive the filter with whatever makes its output equal its input.
    start = _filter(values, tuple((delay, -share) for delay in range(1, order + 1)))
    ahead = _filter(values, tuple((-delay, 1.0) for delay in range(1, order + 1)))
    output = torch.where(frames < order, start, share * ahead)
    for stage in stages:
        output = _filter(output, tuple(t for t in stage if abs(t[1]) > 0.01 * torch.finfo(values.dtype).eps))
    ends = lengths[:, None, None]
    return torch.where(
        frames < ends, torch.where((frames < order) | (frames >= ends - order), values, output), 0
    )


def _filter(values: Tensor, taps: Stage) -> Tensor:
    """Add delayed multiples of ``values`` to them, with zeros beyond both ends."""
    if not taps:
        return values
    before, after = max(0, taps[-1][0]), max(0, -taps[-1][0])
    padded, output = pad(values, (0, 0, before, after)), values
    for delay, gain in taps:
        output = output.add(padded.narrow(1, before - delay, values.shape[1]), alpha=gain)
    return output
