"""How firmly, and which way, a Gaussian mixture pulls on each value: the E step of ``MLAdaptedHEQ``."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.masks import frame_mask
from torchheq.functional.posterior_means import posterior_means


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    matrix, origin = source.mixtures(1)
    yield (
        source.random(*source.size),
        source.lengths(),
        matrix[0],
        origin[0],
        source.fractions(source.size[2]),
        6.0,
    )


@operator(_examples, shapes=lambda frames, *_: [frames.shape, frames.shape])
def mixture_pull(
    frames: Tensor, lengths: Tensor, matrix: Tensor, origin: Tensor, scale: Tensor, penalty: float
) -> tuple[Tensor, Tensor]:
    """Return ``scale * P + penalty`` and ``scale * (Q - P * frames)``, with 0 in the padding.

    P and Q are the means of 1 / variance and of mean / variance under each frame's posteriors.

    Args:
        frames: Finite, shape ``(batch, time, feature)``.
        lengths: Frames in each utterance.
        matrix: With ``origin``, one mixture. See ``functional.mixtures``.
        origin: Shape ``(1, feature)``.
        scale: Shape ``(feature,)``.
        penalty: What holds a value where it is.
    """
    width = frames.shape[2]
    # The matrix holds (mean - origin) / variance, then -1 / (2 variance).
    moments = matrix[None, :, : 2 * width] * torch.cat([scale, -2 * scale])
    pull, precision = posterior_means(frames, matrix[None], origin[None], moments).mT.chunk(2, -1)
    valid = frame_mask(lengths, frames.shape[1])[..., None]
    return (precision + penalty) * valid, torch.addcmul(pull, precision, frames - origin, value=-1) * valid
