"""The two halves of quantile equalization: an utterance's quantiles, and a power curve through them."""

import torch
from torch import Tensor


def utterance_quantiles(values: Tensor, present: Tensor, count: int) -> Tensor:
    """Return the quantiles at k / ``count``, from the minimum to the maximum, as ``numpy.quantile`` does.

    ``values`` is ``(batch, time, feature)``, and only those that are ``present`` count. The result is
    ``(batch, count + 1, feature)``, and 0 where there are none.
    """
    present = present.expand_as(values)
    rows = torch.where(present, values, torch.inf).mT.contiguous()
    # A stable sort sends the gradient of a tie to the same frame in any batch. ONNX has none, and needs none.
    ordered = (rows.sort() if torch.compiler.is_exporting() else rows.sort(stable=True)).values.mT
    last = present.sum(1, keepdim=True) - 1
    positions = last.clamp(min=0) * torch.arange(count + 1, device=values.device)[:, None]
    low, high = (
        torch.where(last >= 0, ordered.gather(1, index // count), 0)
        for index in (positions, positions + count - 1)
    )
    return torch.lerp(low, high, (positions % count).to(values.dtype) / count)


def bend(x: Tensor, exponent: Tensor) -> Tensor:
    """Return x ** exponent - x. The power counts as 0 for x at or below 0, where its slope may be infinite."""
    return torch.where(x > 1e-12, x.clamp(min=1e-12) ** exponent, 0) - x


def fit_power_curve(x: Tensor, targets: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """Find the ``share`` in [0, 1] and the exponent for which ``x + share * bend(x, exponent)`` fits best.

    Args:
        x: Points in [0, 1], shape ``(batch, point, feature)``.
        targets: Where they should go, likewise.
        exponents: The candidates, shape ``(candidate,)``. For each, the best share has a closed form.

    Returns:
        The share, which has a gradient, and the exponent, each ``(batch, 1, feature)``.
    """

    def solve(exponent: Tensor) -> tuple[Tensor, Tensor]:
        direction = bend(x, exponent)
        size = direction.square().sum(-2, keepdim=True).clamp(min=1e-12)
        share = ((direction * (targets - x)).sum(-2, keepdim=True) / size).clamp(0, 1)
        return share, (x + share * direction - targets).square().sum(-2, keepdim=True)

    best = exponents[solve(exponents[:, None, None, None])[1].argmin(0)]
    return solve(best)[0], best
