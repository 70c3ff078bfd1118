"""A small convolutional network that estimates clean log-mels from noisy ones."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import layer_norm

from torchheq.core.module import Module
from torchheq.functional.curves import normal_quantile
from torchheq.functional.dilated import add_block
from torchheq.functional.masks import frame_mask
from torchheq.functional.pieces import split_if_long, with_margins
from torchheq.functional.products import linear, matmul
from torchheq.functional.ranks import rank_cdf

WIDTH = 128
_POOLED_BLOCK = 2  # The block that also sees the mean over the utterance.
_QUIET = 0.2  # The fraction of a band's frames that gives its noise floor.


class Network(Module):
    """Dilated convolutions over each frame's description and a summary of its utterance.

    Each matrix is ``(output, input)``. All start at 0, where the network changes little.

    Args:
        num_mels: Size of the last axis.
        trainable: Keep the weights in parameters. Otherwise they are buffers, like all fitted state, so that
            the optimizer and the initializer of a model around the network leave them alone.
    """

    dilations: tuple[int, ...] = (1, 2, 4, 8, 1)  # Together they reach 16 frames to each side.
    block_dtype: torch.dtype | None = None  # Training may take the blocks' products in a narrower one.

    frame: Tensor
    summary: Tensor
    input_bias: Tensor
    blocks: Tensor
    block_biases: Tensor
    pooled: Tensor
    output: Tensor
    output_bias: Tensor

    def __init__(self, num_mels: int, *, trainable: bool = False) -> None:
        super().__init__()
        self.num_mels, self.trainable = num_mels, trainable
        for name, shape in self._shapes().items():
            self.register_state(name, torch.zeros(shape), trainable=trainable)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            "frame": (WIDTH, 3 * self.num_mels),
            "summary": (WIDTH, 4 * self.num_mels),
            "input_bias": (WIDTH,),
            "blocks": (len(self.dilations), WIDTH, 3 * WIDTH),
            "block_biases": (len(self.dilations), WIDTH),
            "pooled": (WIDTH, WIDTH),
            "output": (2 * self.num_mels, WIDTH),
            "output_bias": (2 * self.num_mels,),
        }

    @property
    def hidden_matrices(self) -> tuple[Tensor, ...]:
        names = "frame", "summary", "blocks", "pooled"
        return tuple(getattr(self, name) for name in names if hasattr(self, name))

    def _blocks(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks' matrices and biases."""
        kind = like.device, self.block_dtype or like.dtype
        return self.blocks.to(*kind), self.block_biases.to(*kind)

    def forward(self, log_mels: Tensor, lengths: Tensor) -> Tensor:
        """Return clean log-mels, each band relative to its mean power. The padding is finite but arbitrary.

        The input must be finite, with the training speech's mean spectrum removed. Its level does not matter.
        """
        frame_weights = weigh_frames(lengths, log_mels)
        valid = (frame_weights > 0).to(frame_weights.dtype)
        loud = power_mean(log_mels, frame_weights)
        values = (log_mels - loud) * valid
        probabilities = rank_cdf(values, lengths)
        # A long recording is worked on as a list of stretches. An ordinary utterance is a list of one.
        stretches, ranks, weights, masks = map(split_if_long, (values, probabilities, frame_weights, valid))
        floor = _noise_floor(stretches, ranks, weights, masks)
        middle, peak = matmul(frame_weights.mT, values), power_mean(values, frame_weights, 3.0)

        summary = torch.cat([middle - floor, -middle, loud - loud.mean(-1, keepdim=True), 2 * peak], -1) / 2
        summary = summary * (lengths > 0)[:, None, None]
        start = linear(summary, self.summary.to(values), self.input_bias.to(values))

        hidden = [
            linear(_describe(x, u, floor), self.frame.to(x)) + start
            for x, u in zip(stretches, ranks, strict=True)
        ]
        blocks = zip(self.dilations, *self._blocks(start), strict=True)
        for index, (reach, matrix, bias) in enumerate(blocks):
            inputs = [layer_norm(x, (WIDTH,)) * mask for x, mask in zip(hidden, masks, strict=True)]
            if index == _POOLED_BLOCK:
                parts = [matmul(w.mT, x) for w, x in zip(weights, inputs, strict=True)]
                pooled = linear(reduce(torch.add, parts), self.pooled.to(start))
                hidden = [x + pooled for x in hidden]
            hidden = [
                add_block(x, with_margins(inputs, place, reach).to(matrix.dtype), reach, matrix, bias)
                for place, x in enumerate(hidden)
            ]
        outputs = [self._estimate(x, heard) for x, heard in zip(hidden, stretches, strict=True)]
        return outputs[0] if len(outputs) == 1 else torch.cat(outputs, 1)

    def _estimate(self, hidden: Tensor, values: Tensor) -> Tensor:
        """Keep what speech dominates, and replace the rest by the network's own guess."""
        gate, guess = linear(hidden, self.output.to(values), self.output_bias.to(values)).chunk(2, -1)
        return torch.lerp(3 * guess - 4, values, (gate + 2).sigmoid())


def _noise_floor(*stretches: Sequence[Tensor]) -> Tensor:
    """The weighted mean of each band's quietest frames, from stretches of values, ranks, frame weights and masks."""
    totals, masses = [], []
    for values, probabilities, frame_weights, valid in zip(*stretches, strict=True):
        quiet = (_QUIET + frame_weights - probabilities).relu() * valid
        totals.append((quiet * values).sum(1, keepdim=True))
        masses.append(quiet.sum(1, keepdim=True))
    return reduce(torch.add, totals) / reduce(torch.add, masses).clamp(min=1e-6)


def _describe(values: Tensor, probabilities: Tensor, floor: Tensor) -> Tensor:
    """Describe each frame in three ways: over the noise floor, under the mean power, and equalized."""
    equalized = normal_quantile(probabilities.clamp(1e-3, 1 - 1e-3))
    return torch.cat([(values - floor) / 3 - 1, values / 3 + 1, equalized], -1)


class DeepNetwork(Network):
    """The network of the pretrained front ends. It reaches a third of a second each way, as a room's echo does."""

    dilations = (1, 2, 4, 8, 16, 1, 2)


def weigh_frames(lengths: Tensor, like: Tensor) -> Tensor:
    """Each frame's weight in its utterance's mean, ``(batch, time, 1)``."""
    return (frame_mask(lengths, like.shape[1]).to(like.dtype) / lengths[:, None].clamp(min=1))[..., None]


def power_mean(log_mels: Tensor, weights: Tensor, exponent: float = 1.0) -> Tensor:
    """The log of each band's power mean over time, ``(batch, 1, mel)``, with the weights of ``weigh_frames``."""
    stretches = list(zip(split_if_long(log_mels), split_if_long(weights), strict=True))
    tops = [torch.where(w > 0, x.detach(), -1e3).amax(1, keepdim=True) for x, w in stretches]
    top = reduce(torch.maximum, tops)
    parts = [matmul(w.mT, (exponent * (x - top)).clamp(-60, 0).exp()) for x, w in stretches]
    return top + reduce(torch.add, parts).clamp(min=1e-20).log() / exponent
