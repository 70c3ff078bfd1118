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


def project_spliced(features: Tensor, lengths: Tensor, mean: Tensor, weight: Tensor) -> Tensor:
    """Return ``(splice_frames(...) - mean) @ weight.T``, with 0 in the padding. For the CPU, and with no gradient.

    One utterance at a time, the spliced frames are overlapping rows of a view, and stay in the cache.
    """
    batch, time, width = features.shape
    context, matrix = len(mean) // width // 2, weight.T.contiguous()
    steps = torch.arange(-context, time + context, device=features.device)
    sources = torch.minimum(steps, lengths[:, None] - 1).clamp_(min=0)
    output = features.new_empty(batch, time, len(weight))
    for utterance, rows, length, result in zip(features, sources, lengths.tolist(), output, strict=True):
        frames = utterance.index_select(0, rows[: length + 2 * context])
        torch.mm(frames.as_strided((length, len(mean)), (width, 1)) - mean, matrix, out=result[:length])
        result[length:] = 0
    return output


def window_sums(values: Tensor, lengths: Tensor, size: int, *, center: bool) -> Tensor:
    """Sum ``(batch, time, column)`` values, which are 0 in the padding, over each frame's ``WindowRank`` window."""
    # Summed afresh for each window: differences of running totals would lose precision with the length.
    trailing = torch.nn.functional.pad(values, (0, 0, size - 1, 0)).unfold(1, size, 1).sum(-1)
    if not center:
        return trailing
    steps = torch.arange(values.shape[1], device=values.device)
    last = torch.minimum((steps + (size - 1) // 2).clamp(min=size - 1), lengths[:, None] - 1).clamp(min=0)
    return trailing.gather(1, last[..., None].expand_as(values))
