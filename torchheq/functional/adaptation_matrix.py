"""The ridge that holds back an adaptation, as one operator, since a GPU waits for each call of the host."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.constants import CLASS_RIDGE, CURVE_RIDGE
from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.solve import add_ridge


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    batch = source.size[0]
    for size, has_classes in (5, False), (70, True):
        gram = source.fractions(batch, 2, size, size)
        gram[0, 0, 1, 1] = gram[0, 0, -1, -1] = 2  # These share the gradient of the largest entry.
        yield gram, source.fractions(batch, 2), source.lengths(), has_classes


@operator(_examples)
def adaptation_matrix(gram: Tensor, total_weight: Tensor, num_frames: Tensor, has_classes: bool) -> Tensor:
    """Add a ridge to the diagonal of each ``(batch, feature, term, term)`` matrix of ``basis_equations``.

    ``total_weight`` is ``(batch, feature)``, and ``num_frames`` holds ``(batch,)`` integers.
    """
    # With fewer than two frames for each term, a ridge of `enough / count - 1` frames' weight holds the curve back.
    enough = 2 * gram.shape[-1]
    count = num_frames.clamp(1, enough)[:, None]
    ridge = total_weight * (enough - count) / (count * count)
    if has_classes:
        ridge = ridge.add(total_weight, alpha=CLASS_RIDGE)
    else:
        ridge = ridge.add(gram.diagonal(dim1=-2, dim2=-1).amax(-1), alpha=CURVE_RIDGE)
    return add_ridge(gram, ridge[..., None, None])
