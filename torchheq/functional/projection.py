"""A linear map of each frame and its neighbours."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.context import splice_frames
from torchheq.functional.masks import finish, sanitize
from torchheq.functional.products import matmul


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    width = 3 * source.size[2]
    yield source.random(*source.size), source.lengths(), source.random(width), source.random(4, width), 1


@operator(_examples, shapes=lambda x, _, mean, weight, __: [(*x.shape[:2], weight.shape[0])])
def project(features: Tensor, lengths: Tensor, mean: Tensor, weight: Tensor, context: int) -> Tensor:
    """Return ``(splice_frames(...) - mean) @ weight.T``. A NaN marks its frame, and is the mean to its neighbours."""
    missing = features.isnan()
    values = torch.where(missing, mean[: features.shape[2]], sanitize(features, lengths)[0])
    output = matmul(splice_frames(values, lengths, context) - mean, weight.T)
    return finish(output, torch.where(missing.any(-1, keepdim=True), torch.nan, 0), lengths)
