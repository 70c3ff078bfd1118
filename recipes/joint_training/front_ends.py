"""The front ends: any method of the ``torchheq`` command, and two for comparison."""

import torch
from torch import Tensor

from torchheq import FeatureLayer, LearnableHEQ
from torchheq.cli.methods import layer_maker, parse
from torchheq.functional.masks import finish
from torchheq.functional.moments import standardize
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


class CurvedCMVN(LearnableHEQ):
    """LearnableHEQ without ranks, to show what they add: its levels assume that each feature is Gaussian."""

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features)
        self.temperature_change.requires_grad_(False)

    def _levels(self, features: Tensor, lengths: Tensor) -> Tensor:
        return torch.special.ndtr(standardize(features, lengths))


_CONTROLS = {"global": GlobalMVN, "curved-cmvn": CurvedCMVN}


def build_front_end(method: str, num_features: int) -> FeatureLayer:
    """Build one of those two, or a method as ``torchheq fit --method`` takes it: "sigmoid(trainable=true)"."""
    return (_CONTROLS.get(method) or layer_maker(parse(method), None, False))(num_features)
