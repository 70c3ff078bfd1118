"""The sums of an E step: some values of the frames, totalled under each Gaussian's posteriors."""

from functools import reduce

import torch
from torch import Tensor

from torchheq.functional.mixtures import odds, pieces
from torchheq.functional.products import matmul


def posterior_totals(frames: Tensor, matrix: Tensor, origin: Tensor, values: Tensor) -> Tensor:
    """Return ``posteriors.mT @ values``, without keeping the posteriors.

    ``values`` is ``(batch, time, column)``. The mixture's batch may be 1.
    """
    scores = (odds(part, matrix, origin) for part in pieces(frames, matrix))
    pairs = zip(scores, pieces(values, matrix), strict=True)
    return reduce(
        torch.add, (matmul(rows.mT / item.sum(-2, keepdim=True), item.mT) for item, rows in pairs)
    ).mT
