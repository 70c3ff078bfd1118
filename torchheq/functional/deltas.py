"""Time derivatives of features, by HTK's regression."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator

MAX_ORDER = 3  # HTK goes as far as third differentials.


def append_deltas(features: Tensor, lengths: Tensor, order: int = 2, window: int = 2) -> Tensor:
    r"""Append deltas, the deltas of those, and so on, to each frame.

    Computes :math:`d_t = \sum_{n=1}^{N} n (x_{t+n} - x_{t-n}) / (2 \sum_{n=1}^{N} n^2)`. As in HTK, each
    order repeats the utterance's own first and last frames beyond its ends. Padding is never read.

    Args:
        features: Shape ``(batch, time, feature)``.
        lengths: Valid frames of each utterance, already checked, int64 of shape ``(batch,)``.
        order: 1 appends deltas, 2 accelerations as well, and 0 nothing.
        window: Frames on each side, :math:`N`.

    Returns:
        Shape ``(batch, time, (order + 1) * feature)``, with 0 in the padding.

    Example:
        >>> append_deltas(torch.arange(5.0).view(1, 5, 1), torch.tensor([5]), order=1)[0, :, 1]
        tensor([0.5000, 0.8000, 1.0000, 0.8000, 0.5000])
    """
    if features.shape[1] == 0:
        return features.repeat(1, 1, order + 1)
    return deltas(features, lengths, order, window)


def append_kaldi_deltas(features: Tensor, lengths: Tensor, order: int = 2, window: int = 2) -> Tensor:
    """:func:`append_deltas` as Kaldi's ``add-deltas`` has it: only the static features repeat beyond the ends."""
    time, extra = features.shape[1], (order - 1) * window
    if extra <= 0 or time == 0:
        return append_deltas(features, lengths, order, window)
    steps = torch.arange(-extra, time + extra, device=features.device)
    rows = torch.minimum(steps, lengths[:, None] - 1).clamp_min(0)
    extended = features.gather(1, rows[..., None].expand(-1, -1, features.shape[2]))
    output = deltas(extended, lengths + 2 * extra, order, window).narrow(1, extra, time)
    return torch.where((steps.narrow(0, extra, time) < lengths[:, None])[..., None], output, 0)


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield source.random(*source.size), source.lengths(), 2, 2


@operator(_examples, shapes=lambda x, _, order, window: [(*x.shape[:2], (order + 1) * x.shape[2])])
def deltas(features: Tensor, lengths: Tensor, order: int, window: int) -> Tensor:
    """:func:`append_deltas` for a batch that has frames."""
    batch, time, width = features.shape
    steps = torch.arange(-window, time + window, device=features.device)
    rows = torch.minimum(steps, lengths[:, None] - 1).clamp_min(0)
    rows = (rows + time * torch.arange(batch, device=features.device)[:, None]).flatten()
    scale = 3 / (window * (window + 1) * (2 * window + 1))

    parts = [features]
    for _ in range(order):
        extended = parts[-1].flatten(0, 1).index_select(0, rows).view(batch, time + 2 * window, width)
        slopes = [
            (extended.narrow(1, window + n, time) - extended.narrow(1, window - n, time)) * (n * scale)
            for n in range(1, window + 1)
        ]
        parts.append(sum(slopes[1:], slopes[0]))
    valid = steps.narrow(0, window, time) < lengths[:, None]
    return torch.where(valid[..., None], torch.cat(parts, -1), 0)
