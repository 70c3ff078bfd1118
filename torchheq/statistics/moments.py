"""Means and variances of a corpus."""

import torch
from torch import Tensor


def power_sums(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The count, sum and sum of squares of each feature's finite values, for ``Frames.total``."""
    finite = values.isfinite()
    values = torch.where(finite, values.double(), 0)
    return finite.sum(0), values.sum(0), values.square().sum(0)


def mean_and_variance(count: Tensor, total: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Turn :func:`power_sums` into a mean and a population variance. Both are 0 where the count is 0."""
    count = count.clamp(min=1e-30)
    mean = total / count
    return mean, (squares / count - mean.square()).clamp(min=0)


def floor_variance(mean: Tensor, variance: Tensor) -> Tensor:
    """Keep a variance above float32's rounding error, so that a constant feature is safe to divide by."""
    return torch.maximum(variance, (1e-5 * mean).square()).clamp(min=1e-16)


def require_values(count: Tensor) -> None:
    """Raise if some feature had no finite value to fit on."""
    if not count.all():
        raise ValueError(
            f"Cannot fit: feature {int(count.argmin())} has no finite value in the training data. "
            "Check the feature extraction, or drop that feature."
        )
