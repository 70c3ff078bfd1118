"""What the HEQ layers share: a CDF, followed by a reference curve for each feature."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchheq._component import check_choice, check_integer
from torchheq.functional import torchscript
from torchheq.functional.basis_equations import Basis
from torchheq.functional.curve import apply_curve
from torchheq.functional.curves import Formula, combine, midpoints, normal_quantile
from torchheq.functional.masks import fill_missing
from torchheq.functional.solve import normal_equations, solve_ridge
from torchheq.layers.base import FeatureLayer, State, is_outdated
from torchheq.layers.cdf import CDF, check_cdf
from torchheq.statistics.data import TrainingData
from torchheq.statistics.frames import Tensors
from torchheq.statistics.moments import mean_and_variance, power_sums, require_values


class ReferenceHEQ(FeatureLayer):
    """HEQ as ``_curve(cdf(features))``."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_outdated(cls, "_formula", "_curve", "_basis"):
            cls._formula = ReferenceHEQ._formula  # type: ignore[method-assign]
        own, inherited = vars(cls), {name for base in cls.__mro__[1:] for name in vars(base)}
        if not own.keys() & {"forward", "_transform", "_curve", "_basis"}:
            for name, base in ("curve", "ReferenceHEQ"), ("basis", "BasisHEQ"):
                if callable(own.get(name)) and name not in inherited:
                    warnings.warn(
                        f"{cls.__name__}.{name} will not change the layer's output: only a subclass of "
                        f"torchheq.extend.{base} has that method called.",
                        stacklevel=2,
                    )

    def __init__(self, num_features: int | None, cdf: CDF | None, *, needs_fit: bool | None = None) -> None:
        super().__init__(num_features, needs_fit=needs_fit)
        self.cdf = check_cdf(cdf, num_features)
        self.num_features = self.num_features or self.cdf.num_features

    def _curve(self, levels: Tensor) -> Tensor:
        """The reference's quantiles at finite levels of shape ``(..., feature)`` or ``(..., 1)``."""
        raise NotImplementedError

    def _formula(self) -> Formula | None:
        """The same curve as operators take it, if it is of a kind that they know."""
        return None

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.cdf._equalize(self._formula() or self._curve, features, lengths)

    def _look_ahead(self) -> int:
        return self.cdf._look_ahead_within()

    def _stream(self, features: Tensor, lengths: Tensor, state: list[Tensor] | None) -> tuple[Tensor, State]:
        return self.cdf._equalize_stream(self._formula() or self._curve, features, lengths, state)

    def _fit(self, data: TrainingData) -> None:
        self.cdf._fit_on(data)

    def _graph_curve(self, levels: Tensor) -> Tensor:
        raise NotImplementedError

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        levels = torchscript.fill_missing(self.cdf._graph(features, lengths))
        return torchscript.finish(self._graph_curve(levels), features, lengths)


class Adaptable(FeatureLayer):
    """A layer whose output is linear in its coefficients, which is what ``MLAdaptedHEQ`` needs."""

    num_features: int
    _has_own_transform = False  # Which `_expand` knows nothing of.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._has_own_transform = is_outdated(cls, "_expand", "_transform")

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        """Return the output, which is finite everywhere and 0 in the padding, and its basis."""
        raise NotImplementedError


class BasisHEQ(ReferenceHEQ, Adaptable):
    """A reference that is a weighted sum of fixed functions of the CDF value, fitted by least squares.

    A subclass sets what ``_basis`` needs, then calls ``_start``.
    """

    num_features: int
    coefficients: Tensor

    def __init__(self, num_features: int, cdf: CDF | None, trainable: bool) -> None:
        super().__init__(check_integer("num_features", num_features), cdf, needs_fit=not trainable)
        self.trainable = check_choice("trainable", trainable, (False, True))

    def _basis(self, levels: Tensor) -> Tensor:
        raise NotImplementedError

    def _start(self) -> None:
        normal = self._normal_coefficients()[1].expand(self.num_features, -1)
        self._register_state("coefficients", normal, trainable=self.trainable)

    def _normal_coefficients(self) -> Tensor:
        """The coefficients that best give the constant 1 (row 0) and the standard normal (row 1)."""
        levels = midpoints(1000)
        basis = self._basis(levels)
        targets = torch.stack([torch.ones_like(levels), normal_quantile(levels)], 1)
        return solve_ridge(basis.T @ basis, basis.T @ targets).T

    def _curve(self, levels: Tensor) -> Tensor:
        return combine(self._basis(levels), self.coefficients)

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        levels, formula = self.cdf._locate(features, lengths), self._formula()
        output = apply_curve(formula or self._curve, fill_missing(levels), lengths)
        return output, Basis(levels[:, None], None, formula or self._basis)

    def _fit(self, data: TrainingData) -> None:
        super()._fit(data)

        def statistic(values: Tensor, levels: Tensor) -> Tensors:
            finite = values.isfinite()
            targets = torch.where(finite, values.double(), 0)
            # With time contiguous, for the normal equations.
            basis = self._basis(fill_missing(levels.double()).mT.contiguous()).transpose(-3, -2)
            return *normal_equations(basis, finite.double(), targets), *power_sums(values)

        frames = data.frames(lambda batch: (batch.features, self.cdf(batch.features, batch.lengths)))
        gram, rhs, *sums = frames.total(statistic)
        require_values(sums[0])
        # Where the data has no frames, as with very short utterances, stay near a normal with its moments.
        mean, variance = mean_and_variance(*sums)
        prior = torch.stack([mean, variance.sqrt()], 1) @ self._normal_coefficients().to(gram)
        self.coefficients.copy_(prior + solve_ridge(gram, rhs - gram @ prior[..., None], 1e-6)[..., 0])
