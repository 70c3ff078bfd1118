"""The layer for neural models: HEQ that is trained with the model, in place of CMVN."""

import torch
from torch import Tensor, nn

from torchheq._component import check_number
from torchheq.functional import ranks
from torchheq.functional.curves import normal_quantile
from torchheq.functional.masks import finish
from torchheq.functional.moments import standardize
from torchheq.layers.base import FeatureLayer


class LearnableHEQ(FeatureLayer):
    """A trainable blend of CMVN and soft HEQ, with its own settings for each feature. It needs no ``fit``.

    Args:
        num_features: Size of the last axis.
        temperature: Starting softness of the ranks, in standard deviations of the utterance.
        blend: Starting share of HEQ in the output. 0 is CMVN and 1 is HEQ alone; those two stay fixed.

    Example:
        >>> LearnableHEQ(80)(torch.randn(2, 90, 80), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 80])
    """

    def __init__(self, num_features: int, *, temperature: float = 0.1, blend: float = 0.5) -> None:
        super().__init__(num_features)
        self.temperature = check_number("temperature", temperature, positive=True)
        self.blend = check_number("blend", blend)
        if self.blend > 1:
            raise ValueError(f"blend must be between 0 (CMVN) and 1 (HEQ), but got {blend}.")
        self.temperature_change = nn.Parameter(torch.zeros(num_features))
        self.blend_change = nn.Parameter(torch.zeros(num_features))
        self.slope_change = nn.Parameter(torch.zeros(2, num_features))

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        temperature = self.temperature * self.temperature_change.to(features).exp()
        odds = self.blend * self.blend_change.to(features).exp()
        blend = odds / (odds + 1 - self.blend)
        lower, upper = blend * self.slope_change.to(features).exp()
        levels = ranks.cdf(features, lengths, None, temperature, exact=False)
        normal = normal_quantile(ranks.fill_missing(levels))
        output = normal * torch.where(normal < 0, lower, upper) + (1 - blend) * standardize(features, lengths)
        return finish(output, features, lengths)
