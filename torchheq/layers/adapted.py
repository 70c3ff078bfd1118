"""Maximum-likelihood adaptation of HEQ to each utterance."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_number
from torchheq.core.fittable import Fittable
from torchheq.core.training_data import TrainingData
from torchheq.functional.basis_equations import Basis
from torchheq.functional.mixture_pull import mixture_pull
from torchheq.layers.adaptive import AdaptiveHEQ, solve_equations
from torchheq.layers.reference import Adaptable
from torchheq.statistics.gmm import GMM, Scorer

_KEEP_BASE = "keep_base"  # Among the keywords of the training data, it tells `learn` to leave the base alone.


class MLAdaptedHEQ(AdaptiveHEQ):
    r"""Adjust a layer's curves to each utterance, so that its output is more likely under a GMM of clean speech.

    Let :math:`y_t` be the output of ``base``, and :math:`z_t` the values of the functions that its curve is a sum of.
    Let :math:`g_{ct}` be the posterior of the GMM's Gaussian :math:`c` given :math:`y_t`, and :math:`v` the variance of
    :math:`y` in training. Each feature then comes out as :math:`y_t + d^T z_t`, where :math:`d` solves

    .. math::
        \Big[\sum_t (P_t + 2\alpha / v) z_t z_t^T + \lambda I\Big] d = \sum_t (Q_t - P_t y_t) z_t, \quad
        P_t = \sum_c g_{ct} / \sigma_c^2, \quad Q_t = \sum_c g_{ct} \mu_c / \sigma_c^2.

    This is one EM step on equation 12 of the attribute-based HEQ paper (paper 1 in docs/results.md), whose equation 14
    drops the :math:`1 / v`. All utterances and features share one batched solve, and gradients pass through it. The
    ridge :math:`\lambda` is negligible unless an utterance has fewer than two frames per coefficient, or so many
    ties that its frames do not decide the curve. Then it holds the output near that of ``base``.

    The output has the scale of the training features, as that of a fitted ``base`` has. Before a neural model, use
    :class:`PHEQ`, or put :class:`CMVN` first.

    If the layer trains with a neural model, adapt in training as well as in use. If the recognizer is trained on
    fixed features, as a GMM-HMM is, train it on the output of ``.base`` and adapt only the test speech.

    Args:
        base: A layer that is linear in its coefficients: :class:`SigmoidHEQ`, :class:`PolynomialHEQ` or
            :class:`AttributeHEQ`. ``fit`` fits it, and then ``.gmm`` on its output.
        num_gaussians: Size of ``.gmm``, which has ``weights``, ``means`` and ``variances``.
        alpha: Penalty on moving away from the output of ``base``.
        trainable: Let the model's loss train the mixture and each feature's ``alpha`` through the solve. The
            parameters hold changes from ``.gmm`` and ``alpha``, so weight decay pulls toward those, and a fit sets
            them to 0. The base has a ``trainable`` of its own.

    Example:
        >>> clean = [torch.randn(200, 13) for _ in range(5)]
        >>> layer = MLAdaptedHEQ(torchheq.SigmoidHEQ(13), num_gaussians=8).fit(clean)
        >>> layer(torch.randn(2, 90, 13), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 13])
    """

    _causal_alternative = "Use its base alone, with cdf=WindowRank(300, center=False)."
    _later_arguments = ("trainable",)
    trainable = False

    base_variance: Tensor
    log_weight_change: Tensor
    mean_change: Tensor
    log_variance_change: Tensor
    log_alpha_change: Tensor

    def __init__(
        self, base: Adaptable, num_gaussians: int = 128, alpha: float = 3.0, *, trainable: bool = False
    ) -> None:
        if not isinstance(base, Adaptable):
            raise TypeError(
                "base must be a layer that is linear in its coefficients (SigmoidHEQ, PolynomialHEQ or "
                f"AttributeHEQ), but got {type(base).__name__}."
            )
        super().__init__(base.num_features, needs_fit=True)
        self.base = base
        self.gmm = GMM(base.num_features, num_gaussians)
        self.num_gaussians = self.gmm.num_gaussians
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.alpha = check_number("alpha", alpha, positive=self.trainable)
        self.register_state("base_variance", torch.ones(base.num_features))
        if trainable:
            self.register_state("log_weight_change", torch.zeros(num_gaussians), trainable=True)
            for name in "mean_change", "log_variance_change":
                self.register_state(name, torch.zeros(num_gaussians, base.num_features), trainable=True)
            self.register_state("log_alpha_change", torch.zeros(base.num_features), trainable=True)

    @property
    def fit_keywords(self) -> frozenset[str]:
        return self.base._fit_keywords

    @property
    def _trains_mixture(self) -> bool:
        """A subclass that was written before ``trainable`` may use that name for something else."""
        return "mean_change" in self._state_names

    def reference_curve(self, probabilities: Tensor) -> Tensor:
        """Return the ``(n, feature)`` values of the base's curves at ``(n,)`` probabilities, before adaptation."""
        return self.base.reference_curve(probabilities)

    def fit_mixture(self, data: Iterable[Any], *, seed: int = 0, distributed: bool = True) -> Self:
        """Fit the mixture to the output of ``base`` as it is now, so that trained curves are kept.

        The arguments are those of ``fit``, which would fit the base as well.
        """
        self.base._require_fit()
        _MixtureOf(self).fit(data, seed=seed, distributed=distributed)
        return self

    def learn(self, data: TrainingData) -> None:
        if _KEEP_BASE not in data.keywords:
            self.learn_inner(self.base, data)
        outputs = data.frames(lambda batch: (self.base(batch.features, batch.lengths),))
        self.base_variance.copy_(self.gmm._fit(outputs, data.seed)[1])
        if self._trains_mixture:
            for change in (
                self.log_weight_change,
                self.mean_change,
                self.log_variance_change,
                self.log_alpha_change,
            ):
                change.zero_()

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        # Hooks come first, since they may set the coefficients, as pruning does.
        is_custom = self.base._is_customized() or self.base._has_own_transform
        called = self.base(features, lengths) if is_custom else None
        output, basis = self.base._expand(features, lengths)
        return output if called is None else torch.where(called.isfinite(), called, output), basis

    def _find_change(
        self, features: Tensor, lengths: Tensor, peers: Tensor | None
    ) -> tuple[Tensor, Basis, Tensor]:
        output, basis = self._expand(features, lengths)
        sums = basis.equations(*self._pull(output, lengths), lengths)
        return output, basis, solve_equations(sums, lengths, peers, has_classes=basis.levels.shape[1] > 1)

    def _pull(self, output: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return each value's weight in the least squares, and that weight times the change that is wanted."""
        # Both sides of the equation are multiplied by v, to suit float32.
        scorer, scale = self._scorer(output), self.base_variance.to(output)
        if not self._trains_mixture:
            return mixture_pull(output, lengths, scorer.matrix, scorer.origin, scale, 2 * self.alpha)
        weights, targets = mixture_pull(output, lengths, scorer.matrix, scorer.origin, scale, 0.0)
        return weights + 2 * self.alpha * self.log_alpha_change.to(output).exp(), targets

    def _log_likelihoods(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        scorer = self._scorer(before)
        return scorer.log_joint(before).logsumexp(1), scorer.log_joint(after).logsumexp(1)

    def _scorer(self, like: Tensor) -> Scorer:
        if not self._trains_mixture:
            return self.gmm.scorer(like)
        weights = (self.gmm.weights.to(like).log() + self.log_weight_change.to(like)).softmax(0)
        # Means move in standard deviations, so that one learning rate suits features of any scale.
        spread = self.base_variance.to(like).sqrt()
        means = torch.addcmul(self.gmm.means.to(like), self.mean_change.to(like), spread)
        return Scorer(weights, means, self.gmm.variances.to(like) * self.log_variance_change.to(like).exp())


class _MixtureOf(Fittable):
    """Gives ``fit_mixture`` the checks of ``fit``, and its promise that a failure changes nothing."""

    def __init__(self, layer: MLAdaptedHEQ) -> None:
        super().__init__(layer.num_features)
        self.layer = layer

    def learn(self, data: TrainingData) -> None:
        self.learn_inner(self.layer, replace(data, keywords=data.keywords | {_KEEP_BASE}))
