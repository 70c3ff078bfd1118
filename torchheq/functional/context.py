"""Each frame beside its neighbours."""

import torch
from torch import Tensor


def splice_frames(features: Tensor, lengths: Tensor, context: int) -> Tensor:
    """Join frames t - ``context`` to t + ``context``, in that order, on the feature axis.

    An utterance's own first and last frames repeat beyond its ends, so padding is read only where the length
    is 0.
    """
    batch, time, width = features.shape
    steps, offsets, rows = (
        torch.arange(*limits, device=features.device)
        for limits in [(time,), (-context, context + 1), (batch,)]
    )
    neighbours = torch.minimum(steps[:, None] + offsets, lengths[:, None, None] - 1).clamp(min=0)
    picked = features.flatten(0, 1).index_select(0, (neighbours + time * rows[:, None, None]).flatten())
    return picked.view(batch, time, (2 * context + 1) * width)


def window_sums(values: Tensor, lengths: Tensor, size: int, *, center: bool) -> Tensor:
    """Sum ``(batch, time, column)`` values, which are 0 in the padding, over each frame's ``WindowRank`` window."""
    # Summed afresh for each window: differences of running totals would lose precision with the length.
    trailing = torch.nn.functional.pad(values, (0, 0, size - 1, 0)).unfold(1, size, 1).sum(-1)
    if not center:
        return trailing
    steps = torch.arange(values.shape[1], device=values.device)
    last = torch.minimum((steps + (size - 1) // 2).clamp(min=size - 1), lengths[:, None] - 1).clamp(min=0)
    return trailing.gather(1, last[..., None].expand_as(values))


def chunk_windows(frames: Tensor, size: int) -> Tensor:
    """View each run of ``size`` frames, as ``(batch, run, size, feature)``."""
    return frames.unfold(1, size, 1).transpose(2, 3)
