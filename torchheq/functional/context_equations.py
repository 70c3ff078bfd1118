"""The least squares that ``PHEQ`` adapts by, from its soft ranks to its normal equations, as one operator."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.constants import CONTEXT_FRAMES, CONTEXT_REACH, CONTEXT_STEP, Shape
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.basis_equations import basis_equations
from torchheq.functional.curve import curve
from torchheq.functional.masks import fill_missing
from torchheq.functional.posterior_means import posterior_means
from torchheq.functional.products import matmul


def context(frames: Tensor, projection: Tensor) -> Tensor:
    """Project each frame and its neighbours, giving ``(batch, time, context)``.

    The frames must be finite, with 0 in the padding. Beyond the ends is 0 too.
    """
    components, time = pad(matmul(frames, projection), (0, 0, CONTEXT_REACH, CONTEXT_REACH)), frames.shape[1]
    starts = range(0, 2 * CONTEXT_REACH + 1, CONTEXT_STEP)
    return torch.cat([components[:, start : start + time] for start in starts], 2)


def context_means(
    frames: Tensor, projection: Tensor, scores: Tensor, origin: Tensor, values: Tensor
) -> Tensor:
    """Average ``(gaussian, column)`` values under the posteriors of each frame's context.

    ``scores`` and ``origin`` are a mixture of ``functional.mixtures``. The result is ``(batch, time, column)``.
    """
    return posterior_means(context(frames, projection), scores[None], origin[None], values[None]).mT


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    width, size = source.size[2], 2 * CONTEXT_FRAMES
    scores = torch.cat([source.random(5, size), -source.fractions(5, size), source.random(5, 1)], 1) / size
    mixture = source.random(width, 2) / width, scores, source.random(1, size)
    moments = torch.cat([source.fractions(5, width), source.random(5, width)], 1)
    yield *source.levels(), source.random(width, 6), 12.0, *mixture, moments, source.fractions(width)


def _shapes(levels: Tensor, lengths: Tensor, table: Tensor, *_: Any) -> list[tuple[int, ...]]:
    batch, (width, size) = levels.shape[0], table.shape
    return [(batch, width, size, size), (batch, width, size, 1), (batch, width)]


@operator(_examples, shapes=_shapes)
def context_equations(
    levels: Tensor,
    lengths: Tensor,
    table: Tensor,
    slope: float,
    projection: Tensor,
    scores: Tensor,
    origin: Tensor,
    moments: Tensor,
    penalties: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The ``basis_equations`` of the change that pulls sums of sigmoids toward what a mixture expects.

    Args:
        levels: Soft ranks, shape ``(batch, time, feature)``. In a context, a missing one counts as the median.
        lengths: Frames in each utterance.
        table: The coefficients of the unadapted curves, shape ``(feature, term)``.
        slope: That of the sigmoids.
        projection: With ``scores`` and ``origin``, the arguments of :func:`context_means`.
        scores: Shape ``(gaussian, 2 context + 1)``.
        origin: Shape ``(1, context)``.
        moments: Each Gaussian's precisions, then its means times those, shape ``(gaussian, 2 feature)``.
        penalties: What holds each feature where it is, shape ``(feature,)``.
    """
    shape = int(Shape.SIGMOIDS)
    output = curve(fill_missing(levels), lengths, shape, table, slope)
    precision, pull = context_means(output, projection, scores, origin, moments).chunk(2, 2)
    weights, targets = precision + penalties, torch.addcmul(pull, precision, output, value=-1)
    return basis_equations(levels[:, None], None, weights, targets, lengths, shape, table.shape[1], slope)
