"""The front ends: any method of the ``torchheq`` command, and a few for comparison."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from recipes.noisy_speech.noise import SAMPLE_RATE
from torchheq import CMVN, MFCC, FeatureLayer, GlobalMVN, LearnableHEQ, LogMel, Sequential, extend
from torchheq.cli import build_method
from torchheq.functional import soft_rank_cdf

standardize = CMVN()


class CurvedCMVN(extend.LearnableHEQ):
    """LearnableHEQ without ranks, to show what they add: its CDF assumes that each feature is Gaussian."""

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features)
        self.temperature_change.requires_grad_(False)

    def locate(self, features: Tensor, lengths: Tensor) -> Tensor:
        return torch.special.ndtr(standardize(features, lengths))


class WeightedHEQ(extend.LearnableHEQ):
    """LearnableHEQ whose ranks weigh each frame by a learned function of it: a soft form of the papers' classes."""

    direction: Tensor

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features)
        self.register_state("direction", torch.zeros(num_features), trainable=True)

    def locate(self, features: Tensor, lengths: Tensor) -> Tensor:
        weights = (standardize(features, lengths).nan_to_num() @ self.direction.to(features)).sigmoid()
        return soft_rank_cdf(features, lengths, self.temperatures, weights=weights)


class TimeFilter(extend.FeatureLayer):
    """A trainable filter of five frames for each feature, which starts as the identity."""

    taps: Tensor

    def __init__(self, num_features: int) -> None:
        super().__init__(num_features)
        self.register_state("taps", torch.zeros(5, num_features), trainable=True)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        neighbours = extend.splice_frames(features, lengths, 2).unflatten(2, self.taps.shape)
        return extend.finish(features + (neighbours * self.taps).sum(2), features, lengths)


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
    built = build_method(method, num_features=extractor.num_features, sample_rate=SAMPLE_RATE)
    return (extractor, built) if isinstance(built, FeatureLayer) else (built, Sequential())
