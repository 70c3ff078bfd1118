"""The two halves of quantile equalization: an utterance's quantiles, and a power curve through them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchheq.functional.sort import sort_frames


def utterance_quantiles(values: Tensor, present: Tensor, count: int) -> Tensor:
    """Return the quantiles at k / ``count``, from the minimum to the maximum, as ``numpy.quantile`` does.

    ``values`` is ``(batch, time, feature)`` and finite; only those that are ``present`` count. The result is
    ``(batch, count + 1, feature)``, and 0 where there are none.
    """
    ordered, last = sort_frames(values, present), present.sum(1, keepdim=True).expand_as(values[:, :1]) - 1
    positions = last.clamp(min=0) * torch.arange(count + 1, device=values.device)[:, None]
    low, high = (
        torch.where(last >= 0, ordered.gather(1, index // count), 0)
        for index in (positions, positions + count - 1)
    )
    return torch.lerp(low, high, (positions % count).to(values.dtype) / count)


def bend(x: Tensor, exponent: Tensor) -> Tensor:
    """Return x ** exponent - x. The power counts as 0 for x at or below 0, where its slope may be infinite."""
    # exp and log are several times as fast as pow, if they are kept from underflowing.
    logs = threshold(x.clamp(min=1e-13).log_(), math.log(1e-12), -300.0, inplace=True)
    return threshold((exponent * logs).clamp_min_(-70).exp_(), 1e-30, 0.0).sub_(x)


def fit_power_curve(x: Tensor, targets: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """Find the ``share`` in [0, 1] and the exponent for which ``x + share * bend(x, exponent)`` fits best.

    Args:
        x: Points in [0, 1], shape ``(batch, point, feature)``.
        targets: Where they should go, likewise.
        exponents: The candidates, shape ``(candidate,)``. For each, the best share has a closed form.

    Returns:
        The share, which has a gradient, and the exponent, each ``(batch, 1, feature)``.
    """

    def solve(x: Tensor, gaps: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
        direction = bend(x, exponent)
        size = (direction * direction).sum(1, keepdim=True).clamp(min=1e-12)
        share = ((direction * gaps).sum(1, keepdim=True) / size).clamp(0, 1)
        return share, torch.addcmul(gaps, share, direction, value=-1).square_().sum(1, keepdim=True)

    x, gaps = x.contiguous(), (targets - x).contiguous()
    best = exponents[solve(x.detach()[..., None], gaps.detach()[..., None], exponents)[1].min(-1).indices]
    return solve(x, gaps, best)[0], best
