"""Exact ranks on a GPU, with a reference curve evaluated while they are still sorted."""

from torch import Tensor

from torchheq.backends.triton.parts import sorting


def forward(
    features: Tensor, lengths: Tensor, shape: int, table: Tensor | None, slope: float, _: float
) -> Tensor:
    rows = sorting.sort(features, lengths, None, with_moments=False)
    return sorting.levels(rows, lengths, None, shape, table, slope)
