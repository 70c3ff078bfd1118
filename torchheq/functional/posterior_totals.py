"""The sums of an E step: some values of the frames, totalled under each Gaussian's posteriors."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.mixtures import odds, pieces
from torchheq.functional.products import matmul


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    for count in 1, source.size[0]:
        yield source.random(*source.size), *source.mixtures(count), source.random(*source.size[:2], 2)


@operator(_examples, shapes=lambda x, matrix, _, values: [(x.shape[0], matrix.shape[1], values.shape[2])])
def posterior_totals(frames: Tensor, matrix: Tensor, origin: Tensor, values: Tensor) -> Tensor:
    """Return ``posteriors.mT @ values``, without keeping the posteriors.

    ``values`` is ``(batch, time, column)``. The mixture's batch may be 1.
    """
    scores = (odds(part, matrix, origin) for part in pieces(frames, matrix))
    pairs = zip(scores, pieces(values, matrix), strict=True)
    return reduce(
        torch.add, (matmul(rows.mT / item.sum(-2, keepdim=True), item.mT) for item, rows in pairs)
    ).mT
