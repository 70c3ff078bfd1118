"""Exact ranks under several sets of weights, which can share one sort."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.ranks import cdf


def for_each_class(
    function: Callable[[Tensor, Tensor, Tensor], Tensor], features: Tensor, lengths: Tensor, weights: Tensor
) -> Tensor:
    """Call ``function(features, lengths, weights)`` once, on a batch with each utterance once for each class.

    ``weights`` is ``(batch, time, class)``, and the result ``(batch, class, time, feature)``.
    """
    batch, _, count = weights.shape
    copies = features[:, None].expand(-1, count, -1, -1).flatten(0, 1)
    ends = lengths[:, None].expand(-1, count).flatten()
    return function(copies, ends, weights.mT.flatten(0, 1)).unflatten(0, (batch, count))


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield *source.features(), source.fractions(*source.size[:2], 2), 0.1


@operator(_examples, shapes=lambda x, _, weights, __: [(x.shape[0], weights.shape[2], *x.shape[1:])])
def class_ranks(features: Tensor, lengths: Tensor, weights: Tensor, temperature: float) -> Tensor:
    """The exact levels of a checked batch within each class. See :func:`for_each_class` for the shapes."""
    return for_each_class(lambda x, n, w: cdf(x, n, w, temperature, exact=True), features, lengths, weights)
