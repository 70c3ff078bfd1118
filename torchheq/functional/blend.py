"""A blend of CMVN and an exponential reference: the maths of ``LearnableHEQ``."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchheq.functional.masks import finish, min_variance
from torchheq.functional.moments import standardize
from torchheq.functional.ranks import fill_missing, uses_kernels
from torchheq.kernels import operators

_MIN_CURVATURE = 0.02  # Within 1% of a straight line, which the formula reaches only as a limit.
_NUM_LEVELS = 64  # The reference's mean and variance are taken over this many even levels.


def blend(features: Tensor, levels: Tensor, lengths: Tensor, curvatures: Tensor, shares: Tensor) -> Tensor:
    """Mix exp(curvatures * levels), made to rise with mean 0 and variance 1, with the features after CMVN.

    ``curvatures`` and ``shares`` have a value for each feature, and all share the dtype of ``features``.
    """
    if uses_kernels(features) and not torch.compiler.is_compiling():  # The compiler fuses the lines below.
        return _Blend.apply(features, levels, lengths, curvatures, shares)
    nudge = torch.where(curvatures.abs() < _MIN_CURVATURE, _MIN_CURVATURE - curvatures, 0)
    curvatures = curvatures + nudge.detach()
    grid = (torch.arange(_NUM_LEVELS, device=features.device).to(features) + 0.5) / _NUM_LEVELS
    curve = (grid[:, None] * curvatures).exp()
    mean = curve.mean(0)
    gain = shares * curvatures.sign() * (curve - mean).square().mean(0).rsqrt()

    # All else is folded into per-feature constants: each pass over the frames adds to a training step.
    output = torch.addcmul(-gain * mean, 1 - shares, standardize(features, lengths))
    return finish(torch.addcmul(output, gain, (fill_missing(levels) * curvatures).exp()), features, lengths)


class _Blend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return operators.blend(*inputs, _MIN_CURVATURE, _NUM_LEVELS, min_variance())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[0]
        to_features, to_levels, to_settings = operators.blend_backward(
            grad, *ctx.saved_tensors, needed, _MIN_CURVATURE, _NUM_LEVELS, min_variance()
        )
        return to_features if needed else None, to_levels, None, *to_settings
