"""The gains of the log-spectral amplitude estimator, and the noise tracking behind them."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.constants import (
    ABSENCE,
    E1_POLYNOMIAL,
    MAX_EXPONENT,
    MIN_EXPONENT,
    NOISE_SMOOTHING,
    PRIOR_FLOOR,
    PRIOR_SMOOTHING,
    SPEECH_CREDIT,
    SPEECH_SNR,
)
from torchheq.backends.constants import SILENCE as SILENCE
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator


def exp_e1(values: Tensor) -> Tensor:
    """Compute ``exp(E1(values))`` for positive values, where ``E1`` is the exponential integral."""
    argument = values / (values + 6)
    polynomial = argument * E1_POLYNOMIAL[0] + E1_POLYNOMIAL[1]
    for coefficient in E1_POLYNOMIAL[2:]:
        polynomial = polynomial * argument + coefficient
    return 1 + _decay(values) * polynomial / values


def _decay(values: Tensor) -> Tensor:
    return torch.exp(-values.clamp_max(MAX_EXPONENT))


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    power = (2 * source.random(2, 6, 129)).exp()
    power[1, 2] = 0
    yield power, source.fractions(2, 129), source.fractions(2, 129)


@operator(_examples, shapes=lambda *tensors: [tensor.shape for tensor in tensors])
def lsa_gains(power: Tensor, noise: Tensor, speech: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Run the estimator over consecutive frames.

    Args:
        power: Noisy power spectra, shape ``(batch, time, bin)``.
        noise: Positive noise power before the first frame, shape ``(batch, bin)``.
        speech: Estimated speech power of the frame before the first, shape ``(batch, bin)``.

    Returns:
        Gains between 0 and 1 in the shape of ``power``, then ``noise`` and ``speech`` after the last frame.
    """
    # A GPU launches every step of these loops for every frame, so all that can be is done outside them.
    noises, posteriors = [], []
    for frame, is_sound in zip(power.unbind(1), (power > SILENCE).unbind(1), strict=True):
        noises.append(noise)
        posteriors.append(frame / noise)
        presence = (posteriors[-1] * (SPEECH_SNR / (1 + SPEECH_SNR)) - math.log(1 + SPEECH_SNR)).sigmoid()
        heard = frame.lerp(SPEECH_CREDIT * noise, presence)
        noise = torch.where(is_sound, noise.lerp(heard, 1 - NOISE_SMOOTHING), noise)

    gains, one = [], power.new_ones(())
    news = (torch.stack(posteriors) - 1).clamp_min(0) * ((1 - PRIOR_SMOOTHING) / (1 - ABSENCE))
    for frame, before, posterior, new in zip(power.unbind(1), noises, posteriors, news.unbind(), strict=True):
        prior = torch.addcdiv(new, speech, before, value=PRIOR_SMOOTHING / (1 - ABSENCE))
        ratio = 1 + prior.clamp_min(PRIOR_FLOOR / (1 - ABSENCE))
        wiener = 1 - ratio.reciprocal()
        exponent = (wiener * posterior).clamp_min(MIN_EXPONENT)
        doubt = torch.addcmul(one, ratio, _decay(exponent), value=ABSENCE / (1 - ABSENCE))
        gains.append((wiener * exp_e1(exponent).sqrt()).clamp_max(1) / doubt)
        speech = gains[-1].square() * frame
    return torch.stack(gains, 1), noise, speech
