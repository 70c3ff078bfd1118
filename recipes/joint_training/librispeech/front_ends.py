"""The front ends that are compared: any method of the ``torchheq`` command, and some with short names."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from recipes.joint_training.librispeech.data import NUM_MELS
from recipes.joint_training.librispeech.lists import SAMPLE_RATE
from torchheq import CMVN, FeatureLayer, MLAdaptedHEQ, Sequential, SigmoidHEQ, SoftRank, extend, pretrained
from torchheq.cli import build_method


class RootCompression(extend.FeatureLayer):
    """Turn log energies into energies to a small power, which each band learns: a rising curve with no ranks."""

    log_factors: Tensor

    def __init__(self, num_features: int, exponent: float = 0.15) -> None:
        super().__init__(num_features)
        self.exponent = exponent
        self.register_state("log_factors", torch.zeros(num_features), trainable=True)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        exponents = self.exponent * self.log_factors.to(features).exp()
        return extend.finish((exponents * extend.sanitize(features, lengths)[0]).exp(), features, lengths)


class PCEN(extend.FeatureLayer):
    """Per-channel energy normalization (Wang and others, 2017) of log energies: (E / M^a + d)^r - d^r.

    M is E smoothed over time, from its first frame. Each band learns a, d and r, from 0.98, 2 and 0.5. The paper
    adds a constant to M, which the floor of the log-mels makes needless.
    """

    log_factors: Tensor

    def __init__(self, num_features: int, smoothing: float = 0.025) -> None:
        super().__init__(num_features)
        self.smoothing = smoothing
        self.register_state("log_factors", torch.zeros(3, num_features), trainable=True)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        values = extend.sanitize(features, lengths)[0]
        steps = torch.arange(values.shape[1], device=values.device)[:, None]
        decay = steps * math.log1p(-self.smoothing)
        log_smooth = decay + (values - decay + (steps > 0) * math.log(self.smoothing)).logcumsumexp(1)
        a, d, r = self.log_factors.to(values).exp() * values.new_tensor([[0.98], [2.0], [0.5]])
        return extend.finish(
            (r * ((values - a * log_smooth).exp() + d).log()).exp() - d**r, features, lengths
        )


def _soft_sigmoid(size: int) -> SigmoidHEQ:
    return SigmoidHEQ(size, cdf=SoftRank(0.2, trainable=True), trainable=True)


# CMVN does not change ranks. Before a fitted reference, it makes that reference one of unit variance.
EXTRAS: dict[str, Callable[[int], FeatureLayer]] = {
    "pcen": lambda size: Sequential(PCEN(size), CMVN()),
    "root": lambda size: Sequential(RootCompression(size), CMVN()),
    "soft-sigmoid": lambda size: Sequential(CMVN(), _soft_sigmoid(size)),
    "soft-sigmoid-adapted": lambda size: Sequential(CMVN(), MLAdaptedHEQ(_soft_sigmoid(size), 32)),
    "robust-mels": lambda _: pretrained("robust-mels").layers[0],
    "robust-mels-unfrozen": lambda _: pretrained("robust-mels").layers[0].requires_grad_(),
}


def build_front_end(method: str) -> FeatureLayer:
    """One of ``EXTRAS``, or a method such as "sigmoid(trainable=true)"."""
    if method in EXTRAS:
        return EXTRAS[method](NUM_MELS)
    layer = build_method(method, num_features=NUM_MELS, sample_rate=SAMPLE_RATE)
    if not isinstance(layer, FeatureLayer):
        raise ValueError(f"{method} takes audio, but this recipe compares layers on the same log-mels.")
    return layer
