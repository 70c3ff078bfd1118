"""Reference curves: what value belongs at a level between 0 and 1.

Levels have shape ``(..., feature)``, or ``(..., 1)`` when all features share them. A basis adds a last axis.
"""

import math

import torch
from torch import Tensor


def normal_quantile(levels: Tensor) -> Tensor:
    """The inverse CDF of the standard normal, kept finite at 0 and 1."""
    limit = 1 - torch.finfo(levels.dtype).eps
    return (2 * levels - 1).clamp(-limit, limit).erfinv() * math.sqrt(2)


def midpoints(count: int) -> Tensor:
    """The levels (k + 1/2) / count, in float64."""
    return (torch.arange(count, dtype=torch.float64) + 0.5) / count


def sigmoid_basis(levels: Tensor, num_sigmoids: int, slope: float) -> Tensor:
    """A basis for a constant and ``num_sigmoids`` sigmoids centred evenly on [0, 1].

    The sigmoids themselves are too nearly collinear for float32. The differences between neighbours span the
    same curves, and are bumps that sum to 1: a coefficient is roughly the curve's height at its bump.
    """
    centres = torch.linspace(0, slope, num_sigmoids, dtype=levels.dtype, device=levels.device)
    steps = (slope * levels - centres.view(-1, *[1] * levels.ndim)).sigmoid()
    return torch.cat([1 - steps[:1], steps[:-1] - steps[1:], steps[-1:]]).movedim(0, -1)


def polynomial_basis(levels: Tensor, degree: int) -> Tensor:
    """Legendre polynomials on [0, 1]. Plain powers span the same curves but cancel badly in float32."""
    x = 2 * levels - 1
    terms = [torch.ones_like(x), x]
    for n in range(1, degree):
        terms.append((2 * n + 1) / (n + 1) * x * terms[n] - n / (n + 1) * terms[n - 1])
    return torch.stack(terms).movedim(0, -1)


def combine(basis: Tensor, coefficients: Tensor) -> Tensor:
    """Weigh a ``(..., feature or 1, term)`` basis by ``(feature, term)`` coefficients."""
    coefficients = coefficients.to(basis)
    if basis.shape[-2] == 1:
        return basis[..., 0, :] @ coefficients.T
    return (basis * coefficients).sum(-1)


def read_table(levels: Tensor, table: Tensor, *, steps: bool = False) -> Tensor:
    """Read a ``(feature, bin)`` table whose entries stand at :func:`midpoints`; it is flat beyond them.

    With ``steps``, return the entry of the bin that holds the level. The levels then get the gradient of
    the interpolated table, since the steps have none.
    """
    table = table.to(levels)
    width, bins = table.shape
    entries, columns = table.T.contiguous(), torch.arange(width, device=levels.device)

    def read(index: Tensor) -> Tensor:
        if levels.shape[-1] == 1:
            return torch.nn.functional.embedding(index[..., 0], entries)
        return entries.flatten()[index * width + columns]

    position = (levels * bins - 0.5).clamp(0, bins - 1)
    lower = position.detach().long().clamp(max=bins - 2)
    low, high = read(lower), read(lower + 1)
    if not steps:
        return torch.lerp(low, high, position - lower)
    # Ranks often fall exactly on an edge. The margin sends them upward whatever their rounding error.
    nearest = ((levels.detach() + 2e-7) * bins).long().clamp(max=bins - 1)
    return read(nearest) + (high - low).detach() * (position - position.detach())


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Like ``numpy.interp`` for each feature, with sorted ``knots`` and ``values`` of ``(feature, knot)``."""
    knots, values = knots.to(x), values.to(x)
    width, count = knots.shape
    points = x.expand(*x.shape[:-1], width).reshape(-1, width).T.contiguous()
    lower = (torch.searchsorted(knots.contiguous(), points.detach()) - 1).clamp(0, count - 2)
    start, stop = knots.gather(1, lower), knots.gather(1, lower + 1)
    share = ((points - start) / torch.where(stop > start, stop - start, 1)).clamp(0, 1)
    share = torch.where(points > stop, 1, share)
    result = torch.lerp(values.gather(1, lower), values.gather(1, lower + 1), share)
    return result.T.reshape(*x.shape[:-1], width)
