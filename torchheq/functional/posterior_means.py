"""The mean of some values of the Gaussians under each frame's posteriors."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.dispatch import takes_shortcuts
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.mixtures import odds, pieces
from torchheq.functional.products import matmul


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    for count in 1, source.size[0]:
        yield source.random(*source.size), *source.mixtures(count), source.random(count, 5, 2)


@operator(_examples, shapes=lambda x, _, __, values: [(x.shape[0], values.shape[2], x.shape[1])])
def posterior_means(frames: Tensor, matrix: Tensor, origin: Tensor, values: Tensor) -> Tensor:
    """Return ``(posteriors @ values).mT``, without keeping the posteriors.

    ``values`` is ``(batch, gaussian, column)``. Its batch and the mixture's may be 1.
    """
    if not takes_shortcuts(frames):
        return matmul(values.mT, odds(frames, matrix, origin))
    rows = torch.nn.functional.pad(values, (0, 1), value=1.0).mT  # The last gives the sum of the odds.
    sums = (matmul(rows, odds(part, matrix, origin)) for part in pieces(frames, matrix))
    parts = [item[..., :-1, :] * item[..., -1:, :].reciprocal() for item in sums]
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]
