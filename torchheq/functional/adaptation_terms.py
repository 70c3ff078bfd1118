"""From the parameters of an adapting ``PHEQ`` to the numbers that it works with, as one operator."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.learned_sigmoids import curve_terms
from torchheq.functional.products import precisely


def trained_gaussians(
    pace: Tensor, means: Tensor, mean_change: Tensor, log_precisions: Tensor, log_precision_change: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the present means and precisions. All but ``pace`` are ``(gaussian, feature)``."""
    return (
        precisely(torch.addmm, means, mean_change, pace),
        precisely(torch.addmm, log_precisions, log_precision_change, pace).exp(),
    )


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    width, size, count = source.size[2], 18, 19
    half = source.random(width, width) / (2 * width)
    curves = source.random(size), half + half.T, source.random(width, size), source.random(2, width), 0.2
    yield *curves, *(source.random(count, width) for _ in range(4)), source.random(width), 0.7


def _shapes(*arguments: Any) -> list[tuple[int, ...]]:
    (width, size), count = arguments[2].shape, arguments[5].shape[0]
    return [(width, size), (width, 1), (width,), (count, 2 * width), (width,)]


@operator(_examples, shapes=_shapes)
def adaptation_terms(
    start: Tensor,
    pace: Tensor,
    coefficient_change: Tensor,
    log_factors: Tensor,
    temperature: float,
    means: Tensor,
    mean_change: Tensor,
    log_precisions: Tensor,
    log_precision_change: Tensor,
    log_alpha_change: Tensor,
    alpha: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return what ``curve_terms`` does, then the ``moments`` and the ``penalties`` of ``context_equations``.

    ``pace`` must be symmetric.
    """
    means, precisions = trained_gaussians(pace, means, mean_change, log_precisions, log_precision_change)
    return (
        *curve_terms(start, pace, coefficient_change, log_factors, temperature),
        torch.cat([precisions, means * precisions], 1),
        2 * alpha * precisely(torch.mv, pace, log_alpha_change).exp(),
    )
