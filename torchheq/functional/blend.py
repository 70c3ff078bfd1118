"""A blend of CMVN and an exponential reference: the maths of ``LearnableHEQ``."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.constants import BLEND_POINTS, MIN_CURVATURE
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.masks import fill_missing, finish
from torchheq.functional.moments import standardize


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    (features, lengths), width = source.features(), source.size[2]
    yield features, source.levels()[0], lengths, 5 * source.random(width), source.fractions(width)


@operator(_examples)
def blend(features: Tensor, levels: Tensor, lengths: Tensor, curvatures: Tensor, shares: Tensor) -> Tensor:
    """Mix exp(curvatures * levels), made to rise with mean 0 and variance 1, with the features after CMVN.

    ``curvatures`` and ``shares`` have a value for each feature, and all share the dtype of ``features``.
    """
    nudge = torch.where(curvatures.abs() < MIN_CURVATURE, MIN_CURVATURE - curvatures, 0)
    curvatures = curvatures + nudge.detach()
    grid = (torch.arange(BLEND_POINTS, device=features.device).to(features) + 0.5) / BLEND_POINTS
    curve = (grid[:, None] * curvatures).exp()
    mean = curve.mean(0)
    gain = shares * curvatures.sign() * (curve - mean).square().mean(0).rsqrt()

    # All else is folded into per-feature constants: each pass over the frames adds to a training step.
    output = torch.addcmul(-gain * mean, 1 - shares, standardize(features, lengths))
    return finish(torch.addcmul(output, gain, (fill_missing(levels) * curvatures).exp()), features, lengths)
