"""Least squares on each utterance's curves, in a form that need not hold the basis at every value."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional import curves
from torchheq.functional.curve import curve
from torchheq.functional.curves import Curve, Formula, Shape
from torchheq.functional.masks import fill_missing, finish, frame_mask
from torchheq.functional.solve import normal_equations


class Basis(NamedTuple):
    """The terms that a layer's output is linear in: for each class, its share times a basis at its levels.

    Attributes:
        levels: Shape ``(batch, class, time, feature)``, as a CDF gives them.
        shares: Shape ``(batch, class, time)``, or None for a single class with all of every frame.
        terms: A sum of sigmoids or a polynomial, or any function that adds an axis of terms to levels.
    """

    levels: Tensor
    shares: Tensor | None
    terms: Formula | Curve

    def equations(self, weights: Tensor, targets: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """See :func:`basis_equations`."""
        arguments = self.levels, self.shares, weights, targets, lengths
        if not isinstance(self.terms, Formula):
            return _equations(self.terms, *arguments)
        shape, table, slope = self.terms
        return basis_equations(*arguments, int(shape), cast(Tensor, table).shape[-1], slope)

    def combine(self, coefficients: Tensor, lengths: Tensor) -> Tensor:
        """Weigh the terms by ``(batch, class, feature, term)`` coefficients. Missing values come out as NaN."""
        batch, count = self.levels.shape[:2]
        if self.shares is None:
            return self._curves(self.levels[:, 0], lengths, coefficients[:, 0])
        ends = lengths[:, None].expand(-1, count).flatten()
        parts = self._curves(fill_missing(self.levels).flatten(0, 1), ends, coefficients.flatten(0, 1))
        output = (parts.unflatten(0, (batch, count)) * self.shares[..., None]).sum(1)
        return finish(output, self.levels[:, 0], lengths)

    def _curves(self, levels: Tensor, lengths: Tensor, coefficients: Tensor) -> Tensor:
        if isinstance(self.terms, Formula):
            return curve(levels, lengths, int(self.terms.shape), coefficients, self.terms.slope)
        return finish((self.terms(fill_missing(levels)) * coefficients[:, None]).sum(-1), levels, lengths)


def _equations(
    terms: Curve, levels: Tensor, shares: Tensor | None, weights: Tensor, targets: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    present = frame_mask(lengths, weights.shape[1])[..., None] & ~levels[:, 0].isnan()
    weights, targets = torch.where(present, weights, 0), torch.where(present, targets, 0)
    basis = terms(fill_missing(levels).mT.contiguous()).movedim(-1, -2)  # (batch, class, feature, term, time)
    if shares is not None:  # The products of smaller terms would be subnormal, which is slow.
        basis = torch.nn.functional.hardshrink(basis * shares[:, :, None, None], 1e-15)
    gram, rhs = normal_equations(basis.transpose(1, 2).flatten(2, 3).movedim(-1, 1), weights, targets)
    return gram, rhs, weights.sum(1)


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    batch, time, _ = source.size
    for shape, count in (Shape.SIGMOIDS, 1), (Shape.LEGENDRE, 1), (Shape.SIGMOIDS, 2):
        levels = torch.stack([source.levels()[0] for _ in range(count)], 1)
        shares = source.fractions(batch, count, time) if count > 1 else None
        values = source.fractions(*source.size), source.random(*source.size)
        yield levels, shares, *values, source.lengths(), int(shape), 1 + 4 * count, 30.0


def _shapes(levels: Tensor, *arguments: Any) -> list[tuple[int, ...]]:
    batch, classes, _, width = levels.shape
    size = classes * arguments[5]
    return [(batch, width, size, size), (batch, width, size, 1), (batch, width)]


@operator(_examples, shapes=_shapes)
def basis_equations(
    levels: Tensor,
    shares: Tensor | None,
    weights: Tensor,
    targets: Tensor,
    lengths: Tensor,
    shape: int,
    count: int,
    slope: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Sum ``weights * z z'``, ``targets * z`` and ``weights`` over each utterance's frames, for each feature.

    ``z`` is a :class:`Basis` with ``count`` terms of a ``Shape`` for each class in turn. ``weights`` and ``targets``
    are ``(batch, time, feature)``. Padding, and values whose level is NaN, are left out.
    """
    return _equations(
        lambda u: curves.basis(u, shape, count, slope), levels, shares, weights, targets, lengths
    )
