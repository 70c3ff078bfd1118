"""The front ends: any method of the ``torchheq`` command, or global normalization."""

import torch
from torch import Tensor

from torchheq.cli.methods import layer_maker, parse
from torchheq.functional.masks import finish
from torchheq.layers.base import FeatureLayer
from torchheq.statistics import moments
from torchheq.statistics.data import TrainingData


class GlobalMVN(FeatureLayer):
    """Normalize every utterance by the mean and the variance of the whole training set."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features, needs_fit=True)
        self._register_state("mean", torch.zeros(num_features))
        self._register_state("deviation", torch.ones(num_features))

    def _fit(self, data: TrainingData) -> None:
        mean, variance = moments.mean_and_variance(*data.frames().total(moments.power_sums))
        self.mean.copy_(mean)
        self.deviation.copy_(moments.floor_variance(mean, variance).sqrt())

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return finish((features - self.mean) / self.deviation, features, lengths)


def build_front_end(method: str, num_features: int) -> FeatureLayer:
    """Build "global", or a method as ``torchheq fit --method`` takes it, such as "sigmoid(trainable=true)"."""
    if method == "global":
        return GlobalMVN(num_features)
    return layer_maker(parse(method), None, False)(num_features)
