"""A small convolutional network that estimates clean log-mels from noisy ones."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import layer_norm, linear, pad

from torchheq.functional.curves import normal_quantile
from torchheq.functional.masks import frame_mask
from torchheq.functional.ranks import rank_cdf

WIDTH = 128
_DILATIONS = (1, 2, 4, 8, 1)  # Together they reach 16 frames to each side.
_POOLED_BLOCK = 2  # The block that also sees the mean over the utterance.
_QUIET = 0.2  # The share of a band's frames that gives its noise floor.


class Weights(NamedTuple):
    """The network's state. Each matrix is ``(output, input)``."""

    frame: Tensor
    summary: Tensor
    input_bias: Tensor
    blocks: Tensor
    block_biases: Tensor
    pooled: Tensor
    output: Tensor
    output_bias: Tensor

    @classmethod
    def zeros(cls, num_mels: int) -> Self:
        """Weights with which the network changes little."""
        depth = len(_DILATIONS)
        shapes = (
            *((WIDTH, 3 * num_mels), (WIDTH, 4 * num_mels), (WIDTH,)),
            *((depth, WIDTH, 3 * WIDTH), (depth, WIDTH), (WIDTH, WIDTH)),
            *((2 * num_mels, WIDTH), (2 * num_mels,)),
        )
        return cls(*map(torch.zeros, shapes))

    @property
    def hidden_matrices(self) -> tuple[Tensor, ...]:
        return self.frame, self.summary, self.blocks, self.pooled


def shares(lengths: Tensor, like: Tensor) -> Tensor:
    """Each frame's weight in its utterance's mean, ``(batch, time, 1)``."""
    return (frame_mask(lengths, like.shape[1]).to(like.dtype) / lengths[:, None].clamp(min=1))[..., None]


def power_mean(log_mels: Tensor, weights: Tensor, exponent: float = 1.0) -> Tensor:
    """The logarithm of each band's power mean over time, ``(batch, 1, mel)``, with weights from :func:`shares`."""
    top = torch.where(weights > 0, log_mels.detach(), -1e3).amax(1, keepdim=True)
    powers = (exponent * (log_mels - top)).clamp(-60, 0).exp()
    return top + (weights.mT @ powers).clamp(min=1e-20).log() / exponent


def estimate(weights: Weights, log_mels: Tensor, lengths: Tensor) -> Tensor:
    """Return clean log-mels, each band relative to its mean power. The padding is finite but arbitrary.

    The input must be finite, with the training speech's mean spectrum removed. Its level does not matter.
    """
    mean = shares(lengths, log_mels)
    valid, time = (mean > 0).to(mean.dtype), log_mels.shape[1]
    loud = power_mean(log_mels, mean)
    values = (log_mels - loud) * valid
    levels = rank_cdf(values, lengths)
    quiet = (_QUIET + mean - levels).relu() * valid
    floor = (quiet * values).sum(1, keepdim=True) / quiet.sum(1, keepdim=True).clamp(min=1e-6)
    middle, peak = mean.mT @ values, power_mean(values, mean, 3.0)

    # Each frame is described three ways: over the noise floor, under the mean power, and equalized.
    equalized = normal_quantile(levels.clamp(1e-3, 1 - 1e-3))
    frames = torch.cat([(values - floor) / 3 - 1, values / 3 + 1, equalized], -1)
    summary = torch.cat([middle - floor, -middle, loud - loud.mean(-1, keepdim=True), 2 * peak], -1) / 2
    summary = summary * (lengths > 0)[:, None, None]
    hidden = linear(frames, weights.frame) + linear(summary, weights.summary, weights.input_bias)
    for index, (matrix, bias) in enumerate(zip(weights.blocks, weights.block_biases, strict=True)):
        inputs, reach = layer_norm(hidden, (WIDTH,)) * valid, _DILATIONS[index]
        if index == _POOLED_BLOCK:
            hidden = hidden + linear(mean.mT @ inputs, weights.pooled)
        padded = pad(inputs, (0, 0, reach, reach))
        taps = torch.cat([padded.narrow(1, 0, time), inputs, padded.narrow(1, 2 * reach, time)], -1)
        hidden = hidden.add(linear(taps, matrix, bias).relu(), alpha=0.5)

    # A gate keeps what speech dominates, and replaces the rest by the network's own guess.
    gate, guess = linear(hidden, weights.output, weights.output_bias).chunk(2, -1)
    return torch.lerp(3 * guess - 4, values, (gate + 2).sigmoid())
