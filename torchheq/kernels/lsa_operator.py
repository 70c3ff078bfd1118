"""The compiled log-spectral amplitude estimator as a torch operator. It has no backward pass."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def _gains(
    power: Tensor, noise: Tensor, speech: Tensor, constants: Sequence[float], polynomial: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    from torchheq.kernels.lsa import fill_gains

    result, new_noise, new_speech = _shapes(power, noise, speech)
    tensors = power.contiguous(), new_noise.copy_(noise), new_speech.copy_(speech), result
    numbers = tuple(map(np.float32, constants)), tuple(map(np.float32, polynomial))
    fill_gains(*(tensor.detach().numpy() for tensor in tensors), *numbers)
    return result, new_noise, new_speech


def _shapes(power: Tensor, noise: Tensor, speech: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return power.new_empty(power.shape), noise.new_empty(noise.shape), speech.new_empty(speech.shape)


torch.library.define(
    "torchheq::lsa_gains",
    "(Tensor power, Tensor noise, Tensor speech, float[] constants, float[] polynomial) "
    "-> (Tensor, Tensor, Tensor)",
)
torch.library.impl("torchheq::lsa_gains", "cpu", _gains)
torch.library.register_fake("torchheq::lsa_gains", _shapes)
gains = torch.ops.torchheq.lsa_gains.default
