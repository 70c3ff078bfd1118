"""The front ends: any method of the ``torchheq`` command, and a few for comparison."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from recipes.noisy_speech.noise import SAMPLE_RATE
from torchheq import CMVN, MFCC, FeatureLayer, LearnableHEQ, LogMel, Sequential
from torchheq.cli.methods import METHODS, Calls, layer_maker, takes_audio
from torchheq.functional import soft_rank_cdf
from torchheq.functional.context import splice_frames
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


class WeightedHEQ(LearnableHEQ):
    """LearnableHEQ whose ranks weigh each frame by a learned function of it: a soft form of the papers' classes."""

    direction: Tensor

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features)
        self._register_state("direction", torch.zeros(num_features), trainable=True)

    def _levels(self, features: Tensor, lengths: Tensor) -> Tensor:
        weights = (standardize(features, lengths) @ self.direction).sigmoid()
        return soft_rank_cdf(features, lengths, self.temperatures, weights=weights)


class TimeFilter(FeatureLayer):
    """A trainable filter of five frames for each feature, which starts as the identity."""

    taps: Tensor

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features)
        self._register_state("taps", torch.zeros(5, num_features), trainable=True)

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        neighbours = splice_frames(features, lengths, 2).unflatten(2, self.taps.shape)
        return finish(features + (neighbours * self.taps).sum(2), features, lengths)


EXTRAS: dict[str, Callable[[int], FeatureLayer]] = {
    "global": GlobalMVN,
    "curved-cmvn": CurvedCMVN,
    "weighted": WeightedHEQ,
    "filtered": lambda size: Sequential(TimeFilter(size), LearnableHEQ(size)),
    "filtered-cmvn": lambda size: Sequential(TimeFilter(size), CMVN()),
    "mfcc-cmvn": lambda _: CMVN(),
}


def log_mels() -> LogMel:
    """The features of every front end but ``robust``, which makes its own, and its control ``mfcc-cmvn``."""
    return LogMel(SAMPLE_RATE, style="kaldi")


def build_front_end(method: str) -> tuple[Any, FeatureLayer]:
    """The extractor and the layer of one of those, or of a method such as "sigmoid(trainable=true)"."""
    extractor = MFCC(SAMPLE_RATE) if method == "mfcc-cmvn" else log_mels()
    if method in EXTRAS:
        return extractor, EXTRAS[method](extractor.num_features)
    calls = Calls("front end", METHODS, chain=True).convert(method, None, None)
    make = layer_maker(calls, None, False)
    return (
        (make(SAMPLE_RATE), Sequential())
        if takes_audio(calls[0])
        else (extractor, make(extractor.num_features))
    )
