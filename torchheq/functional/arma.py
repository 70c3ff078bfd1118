"""The ARMA smoother, with no loop over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.masks import finish, sanitize

MAX_ORDER = 20  # Half a second of frames is averaged by then.

Stage = tuple[tuple[int, float], ...]


def _feedback_stages(order: int) -> tuple[Stage, ...]:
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


_STAGES = {order: _feedback_stages(order) for order in range(1, MAX_ORDER + 1)}


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield source.random(*source.size), source.lengths(), 2


@operator(_examples)
def smooth(features: Tensor, lengths: Tensor, order: int) -> Tensor:
    """Smooth a checked batch, leaving each utterance's first and last ``order`` frames as they are."""
    values = sanitize(features, lengths)[0]
    time, share = values.shape[1], 1 / (2 * order + 1)
    frames = torch.arange(time, device=values.device)[:, None]
    # At the start, drive the filter with whatever makes its output equal its input.
    start = _filter(values, tuple((delay, -share) for delay in range(1, order + 1)))
    ahead = _filter(values, tuple((-delay, 1.0) for delay in range(1, order + 1)))
    output = torch.where(frames < order, start, share * ahead)
    for stage in _STAGES[order]:
        output = _filter(output, tuple(t for t in stage if abs(t[1]) > 0.01 * torch.finfo(values.dtype).eps))
    edges = (frames < order) | (frames >= lengths[:, None, None] - order)
    return finish(torch.where(edges, values, output), features, lengths)


def _filter(values: Tensor, taps: Stage) -> Tensor:
    """Add delayed multiples of ``values`` to them, with zeros beyond both ends."""
    if not taps:
        return values
    before, after = max(0, taps[-1][0]), max(0, -taps[-1][0])
    padded, output = pad(values, (0, 0, before, after)), values
    for delay, gain in taps:
        output = output.add(padded.narrow(1, before - delay, values.shape[1]), alpha=gain)
    return output
