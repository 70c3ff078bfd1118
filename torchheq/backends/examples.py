"""Small, awkward inputs, on which a back end proves itself against plain torch before its first use."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchheq.backends.constants import Shape


class Examples:
    """A source of tensors of one dtype, on the CPU. It leaves the global random state alone."""

    def __init__(self, dtype: torch.dtype, size: tuple[int, int, int] | None = None) -> None:
        self._dtype, self._generator = dtype, torch.Generator().manual_seed(0)
        self.size = size or (4, 140, 3)

    def random(self, *shape: int) -> Tensor:
        """Normal values."""
        return torch.randn(shape, dtype=self._dtype, device="cpu", generator=self._generator)

    def fractions(self, *shape: int) -> Tensor:
        """Values between 0 and 1."""
        return self.random(*shape).sigmoid()

    def lengths(self) -> Tensor:
        """A whole row, an empty one, a single frame and one in between."""
        return torch.tensor([self.size[1], 0, 1, self.size[1] - 11], device="cpu")

    def features(self) -> tuple[Tensor, Tensor]:
        """A batch with ties, a missing value, infinities, a constant and NaN in its padding, and its lengths."""
        features = (8 * self.random(*self.size)).round() / 8
        features[0, 5:7, 1], features[3, 2, 0], features[3, :, 2] = -torch.inf, torch.inf, 3
        return self._padded(features, torch.nan), self.lengths()

    def levels(self) -> tuple[Tensor, Tensor]:
        """What a CDF might give for such a batch."""
        return self._padded(self.fractions(*self.size), 0), self.lengths()

    def formulas(self, *lead: int) -> list[tuple[int, Tensor | None, float]]:
        """A shape, table and slope for each kind of curve. ``lead`` is the tables' first axis, if any."""
        rows = *lead, self.size[2]
        knots = torch.cat([self.fractions(*rows, 6).sort().values, self.random(*rows, 6)], -1)
        sizes = {Shape.SIGMOIDS: 6, Shape.LEGENDRE: 6, Shape.LINES: self.size[1], Shape.STEPS: 6}
        others = [(int(shape), self.random(*rows, size), 30.0) for shape, size in sizes.items()]
        return [(int(Shape.NORMAL), None, 0.0), *others, (int(Shape.KNOTS), knots, 0.0)]

    def mixtures(self, count: int) -> tuple[Tensor, Tensor]:
        """The matrices and origins of so many mixtures of five Gaussians. See ``functional.mixtures``."""
        width = self.size[2]
        parts = self.random(count, 5, width), -self.fractions(count, 5, width), self.random(count, 5, 1)
        return torch.cat(parts, -1), self.random(count, 1, width)

    def _padded(self, values: Tensor, filler: float) -> Tensor:
        values[0, 3, 0] = torch.nan
        for row, length in zip(values, self.lengths().tolist(), strict=True):
            row[length:] = filler
        return values


def assert_agree(operator: str, actual: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
    """Raise unless the tensors have the same NaNs, and are otherwise equal to a thousandth of their size."""
    for ours, theirs in zip(actual, expected, strict=True):
        limit = 1e-3 * float(theirs.nan_to_num(0).abs().max()) + 1e-6
        if ours.shape != theirs.shape or not ours.cpu().allclose(theirs, 0, limit, equal_nan=True):
            raise ArithmeticError(f"its operator {operator!r} disagrees with plain torch on a small example")
