"""What the HEQ layers share: a CDF, followed by a reference curve for each feature."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.frames import Tensors
from torchheq.core.hooks import AllowsBaseFirst, is_outdated
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.core.training_data import TrainingData
from torchheq.functional import torchscript
from torchheq.functional.basis_equations import Basis
from torchheq.functional.curve import apply_curve
from torchheq.functional.curves import Curve, Formula, combine, midpoints, normal_quantile
from torchheq.functional.masks import fill_missing, full_precision, is_readable
from torchheq.functional.solve import normal_equations, solve_ridge
from torchheq.layers.cdf import CDF, check_cdf
from torchheq.statistics.moments import mean_and_variance, power_sums, require_values


def read_curve(layer: FeatureLayer, curve: Curve, probabilities: Tensor | Sequence[float]) -> Tensor:
    """What every ``reference_curve`` does: check its argument, and give ``curve`` a column for each feature."""
    layer._require_fit()
    values = torch.as_tensor(probabilities)
    if values.ndim != 1:
        raise ValueError(f"probabilities must have shape (n,), but has shape {tuple(values.shape)}.")
    if is_readable(values) and len(outside := values[~((values >= 0) & (values <= 1))]):
        raise ValueError(f"probabilities must be between 0 and 1, but one is {outside[0].item():g}.")
    values = values if values.dtype == torch.float64 else values.float()
    with full_precision(values.device.type):
        return curve(values[:, None].expand(-1, layer.num_features or 1))


class ReferenceHEQ(FeatureLayer, metaclass=AllowsBaseFirst):
    """The base of HEQ as ``curve(cdf(features))``. Masking, windows, streaming and gradients come from ``cdf``."""

    _hooks: ClassVar[tuple[str, ...]] = ("curve", "learn")

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_outdated(cls, "_formula", "_curve", "_basis"):
            cls._formula = ReferenceHEQ._formula  # type: ignore[method-assign]

    def __init__(
        self, num_features: int | None = None, cdf: CDF | None = None, *, needs_fit: bool | None = None
    ) -> None:
        cdf = check_cdf(cdf, num_features)
        super().__init__(cdf.num_features if num_features is None else num_features, needs_fit=needs_fit)
        self.cdf = cdf

    def curve(self, probabilities: Tensor) -> Tensor:
        """A subclass writes this to give finite quantiles at ``(..., feature)`` probabilities, 0 and 1 included.

        The last axis may also have size 1, and then stands for every feature.
        """
        raise NotImplementedError(f"{type(self).__name__} must define curve(probabilities).")

    _curve = curve

    def reference_curve(self, probabilities: Tensor) -> Tensor:
        """Return the ``(n, feature)`` values that frames at ``(n,)`` CDF values come out as.

        A layer that takes any number of features has one curve for them all, and gives ``(n, 1)``.
        """
        return read_curve(self, self._curve, probabilities)

    def _formula(self) -> Formula | None:
        """The same curve as operators take it, if it is of a kind that they know."""
        return None

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.cdf._equalize(self._formula() or self._curve, features, lengths)

    def _look_ahead(self) -> int:
        return self.cdf._look_ahead_within()

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        return self.cdf._equalize_chunk(self._formula() or self._curve, features, lengths, stream), lengths

    def _fit(self, data: TrainingData) -> None:
        self.learn_inner(self.cdf, data)
        self._learn(data)

    def _graph_curve(self, probabilities: Tensor) -> Tensor:
        raise NotImplementedError

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        probabilities = torchscript.fill_missing(self.cdf._graph(features, lengths))
        return torchscript.finish(self._graph_curve(probabilities), features, lengths)


class Adaptable(FeatureLayer):
    """A layer whose output is linear in its coefficients, which is what ``MLAdaptedHEQ`` needs."""

    num_features: int
    reference_curve: Callable[[Tensor], Tensor]
    _has_own_transform = False  # Which `_expand` knows nothing of.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._has_own_transform = is_outdated(cls, "_expand", "_transform")

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        """Return the output, which is finite everywhere and 0 in the padding, and its basis."""
        raise NotImplementedError


class BasisHEQ(ReferenceHEQ, Adaptable):
    """The base of HEQ to a least-squares sum of fixed functions, which can be trained and given to `MLAdaptedHEQ`.

    The constructor calls ``basis``, so set what that needs first.
    """

    _hooks: ClassVar[tuple[str, ...]] = ("basis", "learn")
    num_features: int
    coefficients: Tensor

    def __init__(self, num_features: int, cdf: CDF | None = None, trainable: bool = False) -> None:
        super().__init__(check_integer("num_features", num_features), cdf, needs_fit=not trainable)
        self.trainable = check_choice("trainable", trainable, (False, True))
        # A subclass that writes the first release's `_basis` calls `_start` itself.
        if type(self).basis is not BasisHEQ.basis or type(self)._basis is BasisHEQ._basis:
            self._start()

    def basis(self, probabilities: Tensor) -> Tensor:
        """A subclass writes this to give each function's value at the probabilities, on a new last axis."""
        raise NotImplementedError(f"{type(self).__name__} must define basis(probabilities).")

    _basis = basis

    def _start(self) -> None:
        normal = self._normal_coefficients()[1].expand(self.num_features, -1)
        self.register_state("coefficients", normal, trainable=self.trainable)

    def _normal_coefficients(self) -> Tensor:
        """The coefficients that best give the constant 1 (row 0) and the standard normal (row 1)."""
        probabilities = midpoints(1000)
        basis = self._basis(probabilities)
        targets = torch.stack([torch.ones_like(probabilities), normal_quantile(probabilities)], 1)
        return solve_ridge(basis.T @ basis, basis.T @ targets).T

    def curve(self, probabilities: Tensor) -> Tensor:
        return combine(self._basis(probabilities), self.coefficients)

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        probabilities, formula = self.cdf._locate(features, lengths), self._formula()
        output = apply_curve(formula or self._curve, fill_missing(probabilities), lengths)
        return output, Basis(probabilities[:, None], None, formula or self._basis)

    def _fit(self, data: TrainingData) -> None:
        self.learn_inner(self.cdf, data)
        self._fit_coefficients(data)
        self._learn(data)

    def _fit_coefficients(self, data: TrainingData) -> None:
        def statistic(values: Tensor, probabilities: Tensor) -> Tensors:
            finite = values.isfinite()
            targets = torch.where(finite, values.double(), 0)
            # With time contiguous, for the normal equations.
            basis = self._basis(fill_missing(probabilities.double()).mT.contiguous()).transpose(-3, -2)
            return *normal_equations(basis, finite.double(), targets), *power_sums(values)

        frames = data.frames(lambda batch: (batch.features, self.cdf(batch.features, batch.lengths)))
        gram, rhs, *sums = frames.total(statistic)
        require_values(sums[0])
        # Where the data has no frames, as with very short utterances, stay near a normal with its moments.
        mean, variance = mean_and_variance(*sums)
        prior = torch.stack([mean, variance.sqrt()], 1) @ self._normal_coefficients().to(gram)
        self.coefficients.copy_(prior + solve_ridge(gram, rhs - gram @ prior[..., None], 1e-6)[..., 0])
