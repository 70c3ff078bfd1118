"""Means and variances within each utterance."""

import torch
from torch import Tensor

from torchheq.functional.masks import frame_mask, is_finite, min_mass, min_variance, sanitize


def center(features: Tensor, lengths: Tensor, mass: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Subtract each utterance's mean, in which ``mass``, of shape ``(batch, time)``, may weigh the frames.

    Returns:
        The deviations, finite everywhere but arbitrary in the padding, and the weight of each value in the
        mean: 1 / count, or 0 for padding and values that are not finite.
    """
    values, finite = sanitize(features, lengths)
    return _center(values, finite if mass is None else finite * mass[..., None])


def center_finite(features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`center` in fewer passes, with arbitrary deviations wherever a value is not finite."""
    finite = frame_mask(lengths, features.shape[1])[..., None] & is_finite(features)
    return _center(torch.where(finite, features, 0), finite)


def _center(values: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    weights = mass / mass.sum(1, keepdim=True, dtype=values.dtype).clamp(min=min_mass())
    # Measured from one of the values, a constant gives exactly 0 instead of the mean's rounding error.
    first = weights.argmax(1, keepdim=True).expand(-1, -1, values.shape[2])
    shifted = values - values.detach().gather(1, first)
    return shifted - (shifted * weights).sum(1, keepdim=True), weights


def inverse_deviation(deviations: Tensor, weights: Tensor) -> Tensor:
    """Return 1 / the population standard deviation, or 0 for a constant, from :func:`center`'s results."""
    variance = (deviations * weights * deviations).sum(1, keepdim=True)
    return torch.where(variance > min_variance(), variance, torch.inf).rsqrt()


def standardize(features: Tensor, lengths: Tensor) -> Tensor:
    """Give each feature of each utterance mean 0 and variance 1. Padding is finite but arbitrary."""
    deviations, weights = center(features, lengths)
    return deviations * inverse_deviation(deviations, weights)
