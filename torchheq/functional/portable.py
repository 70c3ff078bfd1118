r"""Ranks in plain batched torch, for GPUs and export: no loop over utterances, no wait for the device.

With :math:`z = x / h`, the Laplace CDF :math:`L` and its density :math:`\ell`, define for any masses :math:`m`

.. math:: C_t[m] = \sum_s m_s L(z_t - z_s), \qquad D_t[m] = \sum_s m_s \ell(z_t - z_s).

Both follow from the running total of :math:`m` in sorted order and the sums of :math:`m_s e^{-|z_t - z_s|}`
to the left and to the right, each a linear recurrence (the kernel of LapSum, arXiv 2503.06242). With weights
:math:`w` of total :math:`W`, the output is :math:`u = C[w] / W`. As :math:`L(-z) = 1 - L(z)`, the same sums
over the incoming gradient :math:`g` give the backward pass:

.. math:: \bar z_t = (g_t D_t[w] - w_t D_t[g]) / W, \qquad \bar w_s = (\sum_t g_t (1 - u_t) - C_s[g]) / W.

Equal values are pooled into one group first. Padding and NaN count as :math:`+\infty` with no weight.
Work tensors are ``(batch, feature, time)``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.functional.masks import finish, frame_mask
from torchheq.functional.moments import center, inverse_deviation

MIN_MASS = 1e-30  # With no more total weight than this, every frame is at the median.


def cdf(
    features: Tensor, lengths: Tensor, weights: Tensor | None, temperature: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the CDF values, exact if ``temperature`` is None, and each value's group."""
    values, _, mass = _prepare(features, lengths, weights)
    ordered, order = values.sort(-1)
    rises = pad((ordered[..., 1:] != ordered[..., :-1]).long(), (1, 0))
    group = torch.zeros_like(order).scatter(-1, order, rises.cumsum(-1))
    pooled = _pool(mass, group)
    below = pooled.cumsum(-1) - 0.5 * pooled
    if temperature is not None:
        sharpness = _sharpness(inverse_deviation(*center(features, lengths)).mT, temperature)
        left, right = _decayed_sums(pooled, _decays(values, group, sharpness))
        below = below + 0.5 * (right - left)
    total = pooled.sum(-1, keepdim=True)
    levels = torch.where(total <= MIN_MASS, 0.5, (below / total).clamp(0, 1))
    return finish(levels.gather(-1, group).mT, features, lengths).contiguous(), group


def cdf_backward(
    grad: Tensor,
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    temperature: Tensor,
    group: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients of the features, the weights and the logarithm of the temperature."""
    values, present, mass = _prepare(features, lengths, weights)
    deviations, shares = center(features, lengths)
    scale = inverse_deviation(deviations, shares).mT
    sharpness = _sharpness(scale, temperature)
    total = mass.sum(-1, keepdim=True)
    scaled = torch.where(present & (total > MIN_MASS), grad.mT / total, 0)

    pooled = torch.stack([_pool(mass, group), _pool(scaled, group)])
    left, right = _decayed_sums(pooled, _decays(values, group, sharpness))
    index = group.expand(2, -1, -1, -1)
    below = (pooled.cumsum(-1) + 0.5 * (right - left - pooled)).gather(-1, index)
    expected = (scaled * below[0]).sum(-1, keepdim=True) / total.clamp(min=MIN_MASS)
    to_weights = torch.where(present, scaled.sum(-1, keepdim=True) - expected - below[1], 0).sum(1)

    # A frame's pull on itself cancels; leaving it out keeps the rounding error out too.
    near = (left + right).gather(-1, index) + (pooled.gather(-1, index) - torch.stack([mass, scaled]))
    slope = torch.where(values.isfinite(), 0.5 * sharpness * (scaled * near[0] - mass * near[1]), 0)
    stretch = (slope * deviations.mT).sum(-1, keepdim=True)
    to_features = slope - stretch * scale * (shares.mT * deviations.mT * scale)
    return to_features.mT, to_weights, -stretch.sum((0, 2))


def _prepare(features: Tensor, lengths: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    values = features.mT.contiguous()
    present = frame_mask(lengths, features.shape[1])[:, None] & ~values.isnan()
    mass = present.to(values.dtype) if weights is None else torch.where(present, weights[:, None], 0)
    return torch.where(present, values, torch.inf), present, mass


def _pool(mass: Tensor, group: Tensor) -> Tensor:
    return torch.zeros_like(mass).scatter_add(-1, group, mass)


def _sharpness(inverse_spread: Tensor, temperature: Tensor) -> Tensor:
    """Return 1 / h, or 0 where the ranks are exact."""
    return torch.where(temperature[:, None] > 0, inverse_spread / temperature[:, None], 0)


def _decays(values: Tensor, group: Tensor, sharpness: Tensor) -> Tensor:
    """Return exp(-gap / h) between neighbouring groups, with a 0 before the first and after the last."""
    distinct = torch.full_like(values, torch.inf).scatter(-1, group, values)
    exponents = (distinct[..., :-1] - distinct[..., 1:]) * sharpness
    return pad(torch.where((sharpness > 0) & (exponents > -80), exponents.exp(), 0), (1, 1))


def _decayed_sums(mass: Tensor, decays: Tensor) -> tuple[Tensor, Tensor]:
    """Return the decayed sums of the mass strictly to the left and strictly to the right."""
    return _scan(mass, decays[..., :-1]), _scan(mass.flip(-1), decays[..., 1:].flip(-1)).flip(-1)


def _scan(mass: Tensor, decay: Tensor) -> Tensor:
    """Solve a[r] = (a[r - 1] + mass[r - 1]) * decay[r] in log2(time) steps, doubling the reach of each.

    Unlike ``logcumsumexp``, this takes masses of either sign and loses no precision at low temperatures.
    """
    sums, reach = decay * mass.roll(1, -1), 1
    while reach < mass.shape[-1]:
        # What rolls round the end meets a product that includes decay[0], which is 0.
        sums = torch.addcmul(sums, decay, sums.roll(reach, -1))
        decay = decay * decay.roll(reach, -1)
        reach *= 2
    return sums
