"""Checks of the tensors of a Gaussian model."""

from torch import Tensor

from torchheq.functional.masks import is_readable


def check_means(means: Tensor, num_features: int, name: str = "means") -> None:
    """Raise unless ``means`` is a finite floating-point tensor of shape ``(..., num_features)``."""
    if not isinstance(means, Tensor) or not means.is_floating_point():
        found = means.dtype if isinstance(means, Tensor) else type(means).__name__
        raise TypeError(
            f"{name} must be a floating-point torch.Tensor, but got {found}. Use torch.as_tensor."
        )
    if means.ndim == 0 or means.shape[-1] != num_features or not means.numel():
        raise ValueError(
            f"{name} must hold one or more Gaussians, with {num_features} features on the last axis, but has "
            f"shape {tuple(means.shape)}."
        )
    if is_readable(means) and not means.isfinite().all():
        raise ValueError(f"{name} must be finite. Give any unused Gaussian finite values.")


def check_gaussians(means: Tensor, variances: Tensor, num_features: int) -> None:
    """Raise unless the two describe the same diagonal Gaussians."""
    check_means(means, num_features)
    check_means(variances, num_features, "variances")
    if variances.shape != means.shape:
        raise ValueError(
            f"variances must have the shape of means, {tuple(means.shape)}, but has {tuple(variances.shape)}. "
            "Covariances must be diagonal."
        )
    if is_readable(variances) and not (variances > 0).all():
        raise ValueError(f"variances must be positive, but the smallest is {variances.min().item():g}.")
