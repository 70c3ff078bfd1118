"""Exact ranks and a reference curve as one operator, so that a back end can make one pass of them."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.curve import curve
from torchheq.functional.curves import normal_quantile
from torchheq.functional.ranks import cdf, counted, is_counted


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    for formula in source.formulas():
        yield *source.features(), *formula, 0.1


@operator(_examples)
def equalize(
    features: Tensor, lengths: Tensor, shape: int, table: Tensor | None, slope: float, temperature: float
) -> Tensor:
    """Evaluate a ``Formula`` at the exact levels of a checked batch. ``temperature`` is for the gradient."""
    if table is None and is_counted(features):  # This curve carries NaN by itself, so one mask will do.
        levels, padding = counted(features, lengths)
        return normal_quantile(levels).masked_fill_(padding, 0).contiguous()
    return curve(cdf(features, lengths, None, temperature, exact=True), lengths, shape, table, slope)
