"""Mean, or mean and variance, normalization of each utterance."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.masks import finish
from torchheq.functional.moments import center, standardize


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    for variance_too in True, False:
        yield *source.features(), variance_too


@operator(_examples)
def normalize(features: Tensor, lengths: Tensor, variance_too: bool) -> Tensor:
    """Return a checked batch after CMN, or with ``variance_too`` after CMVN."""
    output = standardize(features, lengths) if variance_too else center(features, lengths)[0]
    return finish(output, features, lengths)
