"""The fitted baseline: one mean and variance for a whole corpus."""

from typing import Any, Self

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.frames import Tensors
from torchheq.core.layer import FrameLayer
from torchheq.core.training_data import TrainingData
from torchheq.functional import torchscript
from torchheq.functional.masks import finish, frame_mask, is_surely_finite
from torchheq.statistics.moments import floor_variance, mean_and_variance, power_sums, require_values


class GlobalMVN(FrameLayer):
    r"""Normalize every frame by the training data's mean and deviation: :math:`y_t = (x_t - \mu) / \sigma`.

    This is Kaldi's ``apply-cmvn`` with the statistics of a whole corpus. It looks at one frame at a time, so
    it can ``stream``. A feature that was constant in training only loses its mean. An infinity stays out of
    the fit, and comes out as the training data's extreme finite value does. Instead of fitting, you can read a
    toolkit's statistics with :func:`torchheq.integrations.load_cmvn`.

    Args:
        num_features: Size of the last axis.
        norm_vars: False only subtracts the mean.

    Attributes:
        mean: :math:`\mu`, shape ``(feature,)``.
        std: :math:`\sigma`, the population standard deviation, or 1 where nothing is divided.

    Example:
        >>> GlobalMVN(1).fit([torch.tensor([[1.0], [5.0]])])(torch.tensor([[7.0]]))
        tensor([[2.]])
    """

    mean: Tensor
    std: Tensor
    extremes: Tensor

    def __init__(self, num_features: int, *, norm_vars: bool = True) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.norm_vars = check_choice("norm_vars", norm_vars, (False, True))
        self.register_state("mean", torch.zeros(num_features))
        self.register_state("std", torch.ones(num_features))
        self.register_state("extremes", torch.zeros(2, num_features))

    @classmethod
    def from_moments(cls, mean: Any, variance: Any, *, norm_vars: bool = True) -> Self:
        """Return a fitted layer for statistics that you already have, each of shape ``(feature,)``.

        An infinity comes out as a value five standard deviations from the mean does. For the files of Kaldi, WeNet
        and ESPnet, use :func:`torchheq.integrations.load_cmvn`.
        """
        mean, variance = (
            torch.as_tensor(item, dtype=torch.float64, device="cpu") for item in (mean, variance)
        )
        if mean.ndim != 1 or mean.shape != variance.shape:
            raise ValueError(
                "mean and variance must both have shape (feature,), but have "
                f"{tuple(mean.shape)} and {tuple(variance.shape)}."
            )
        if not (mean.isfinite() & variance.isfinite() & (variance >= 0)).all():
            raise ValueError("mean and variance must be finite, and the variance must not be negative.")
        layer, std = cls(len(mean), norm_vars=norm_vars), variance.sqrt()
        varies = (variance >= floor_variance(mean, variance)) & layer.norm_vars
        state = {
            "mean": mean,
            "std": torch.where(varies, std, 1),
            "extremes": torch.stack([mean - 5 * std, mean + 5 * std]),
            "fitted": torch.ones_like(layer.fitted),
        }
        layer.load_state_dict(state)
        return layer

    def learn(self, data: TrainingData) -> None:
        def statistic(values: Tensor) -> Tensors:
            both = torch.stack([-values, values])
            return torch.where(both.isfinite(), both, -torch.inf).amax(1), *power_sums(values)

        peaks, *sums = data.frames().total(statistic, maxima=[0])
        require_values(sums[0])
        mean, variance = mean_and_variance(*sums)
        varies = (peaks[1] > -peaks[0]) & self.norm_vars
        self.mean.copy_(mean)
        self.std.copy_(torch.where(varies, floor_variance(mean, variance).sqrt(), 1))
        self.extremes.copy_(torch.stack([-peaks[0], peaks[1]]))

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        mean, std = self.mean.to(features), self.std.to(features)
        if is_surely_finite(features):
            centered, time = features - mean, features.shape[1]
            if min(lengths.tolist(), default=time) < time:  # For a live chunk the mask would cost most.
                centered.mul_(frame_mask(lengths, time)[..., None])
            return centered.div_(std)
        extremes = self.extremes.to(features)
        values = torch.where(
            features.isfinite(), features, torch.where(features > 0, extremes[1], extremes[0])
        )
        return finish((values - mean) / std, features, lengths)

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        ends = torch.where(features > 0, self.extremes[1], self.extremes[0]).type_as(features)
        values = torch.where(torchscript.is_finite(features), features, ends) - self.mean.type_as(features)
        return torchscript.finish(values / self.std.type_as(features), features, lengths)
