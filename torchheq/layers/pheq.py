"""Parametric HEQ for neural models: sigmoids on soft ranks, trained with the model and adapted to each utterance."""

import math

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer, check_number
from torchheq.core.frames import Tensors
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional import ranks, torchscript
from torchheq.functional.adaptation_terms import adaptation_terms, trained_gaussians
from torchheq.functional.basis_equations import Basis
from torchheq.functional.context_equations import context_equations, context_means
from torchheq.functional.curve import apply_curve
from torchheq.functional.curves import Formula, Shape, combine, midpoints, normal_quantile, sigmoid_basis
from torchheq.functional.learned_sigmoids import curve_terms, learned_sigmoids
from torchheq.functional.masks import Lengths, fill_missing
from torchheq.functional.solve import solve_ridge
from torchheq.layers.adaptive import AdaptiveHEQ, Speakers, solve_equations
from torchheq.layers.reference import read_curve
from torchheq.statistics.context_mixture import ContextMixture
from torchheq.statistics.moments import mean_and_variance, power_sums

_SLOPE_PER_SIGMOID = 3.0  # Neighbouring sigmoids then overlap enough for their sum to have no steps.
_LEAST_VARIANCE = 1e-3  # A feature that is constant in the training data gets a gain of 1.


class PHEQ(AdaptiveHEQ):
    r"""Parametric HEQ, to use in place of CMVN before a neural model, and to train with it.

    With :math:`u_t` a frame's :class:`SoftRank` in its utterance, each feature comes out as a sum of sigmoids,

    .. math:: y_t = a_0 + \sum_m a_m \sigma(\gamma (u_t - \theta_m)),

    whose centres :math:`\theta_m` are spread evenly on [0, 1]. A new layer's output has a mean of about 0 and a
    variance of about 1, on any scale of input and whether or not it is fitted. Its curve is nearly flat over the lower
    ranks, which in log-mels is where noise lies, and spreads out the peaks. The model's loss then trains each
    feature's coefficients, temperature and overall gain. Training need not keep the curves monotone or the variance
    at 1.

    With ``adapt=True``, one batched ``torch.linalg.solve`` moves the coefficients for each utterance, toward what a
    Gaussian mixture expects of its frames. The equations are those of :class:`MLAdaptedHEQ`, but a frame's posteriors
    come from the principal components of it and of its neighbours. The loss trains the mixture and each feature's
    ``alpha`` through the solve, so adapt in training as well as in use. Train it in noise if it will meet noise.

    A pull toward the mixture's means narrows the output, so ``fit`` also finds a scale and an offset that give the
    training data back its unadapted mean and variance. ``adaptation`` reports on the curves before those two and the
    trained gain. Its log-likelihood is that of each Gaussian, averaged under the frame's posteriors.

    ``fit`` starts the mixture, for which a few hundred training utterances are enough. It never changes the curves,
    so it can be called again on a trained layer. Without ``adapt`` it has nothing to do.

    The parameters hold changes from the starting values, so weight decay pulls toward those, and they need no
    optimizer settings of their own.

    Args:
        num_features: Size of the last axis.
        adapt: Adapt the curves to each utterance, or with ``speakers=`` to each speaker. The layer then needs ``fit``.
        num_sigmoids: Number of sigmoids. Their slope :math:`\gamma` is 3 over the distance between their centres.
        temperature: Starting softness of the ranks, in standard deviations of the utterance.
        num_gaussians: Size of the mixture.
        alpha: Starting penalty on moving away from the unadapted output.

    Example:
        >>> features, lengths = 14 + 3 * torch.randn(2, 300, 80), torch.tensor([300, 200])
        >>> output = PHEQ(80)(features, lengths)[0]
        >>> abs(output.mean().item()) < 0.1, round(output.std().item(), 1)
        (True, 1.0)
        >>> layer = PHEQ(80, adapt=True, num_gaussians=4).fit((features, lengths))
        >>> layer.adaptation(features, lengths).coefficients.shape
        torch.Size([2, 80, 12])
    """

    __jit_unused_properties__ = (*AdaptiveHEQ.__jit_unused_properties__, "coefficients", "temperatures")
    _causal_alternative = "Train the model with LearnableHEQ(num_features, window=300)."

    _start: Tensor
    _pace: Tensor
    coefficient_change: Tensor
    log_factors: Tensor  # Row 0 moves the gains, and row 1 the temperatures.
    restoring_gain: Tensor
    restoring_offset: Tensor
    score_change: Tensor
    mean_change: Tensor
    log_precision_change: Tensor
    log_alpha_change: Tensor

    def __init__(
        self,
        num_features: int,
        *,
        adapt: bool = False,
        num_sigmoids: int = 11,
        temperature: float = 0.2,
        num_gaussians: int = 64,
        alpha: float = 0.5,
    ) -> None:
        self.adapt = check_choice("adapt", adapt, (False, True))
        super().__init__(check_integer("num_features", num_features), needs_fit=True if adapt else None)
        self.num_sigmoids = check_integer("num_sigmoids", num_sigmoids, 4)
        if num_sigmoids > 50:  # The back ends hold exp(slope / 2) in float32.
            raise ValueError(f"num_sigmoids must be at most 50, but got {num_sigmoids}.")
        self.temperature = check_number("temperature", temperature, positive=True)
        self.num_gaussians = check_integer("num_gaussians", num_gaussians)
        self.alpha = check_number("alpha", alpha, positive=True)
        self._slope = _SLOPE_PER_SIGMOID * (self.num_sigmoids - 1)
        self.register_constant(
            "_start", lambda: _starting_curve(self.num_sigmoids, self._slope, self.temperature)
        )
        self.register_constant("_pace", lambda: _pace(self.num_features))
        self.register_state("coefficient_change", torch.zeros(num_features, num_sigmoids + 1), trainable=True)
        self.register_state("log_factors", torch.zeros(2, num_features), trainable=True)
        if adapt:
            self.mixture = ContextMixture(self.num_features, self.num_gaussians)
            self.register_state("restoring_gain", torch.ones(num_features))
            self.register_state("restoring_offset", torch.zeros(num_features))
            self.register_state("score_change", torch.zeros(self.mixture.scores.shape), trainable=True)
            for name in "mean_change", "log_precision_change":
                self.register_state(name, torch.zeros(num_gaussians, num_features), trainable=True)
            self.register_state("log_alpha_change", torch.zeros(num_features), trainable=True)

    @property
    def coefficients(self) -> Tensor:
        """The present curves, shape ``(feature, num_sigmoids + 1)``. Entry m is :math:`a_0 + ... + a_m`."""
        table, gains, _ = self._terms(self._pace)
        return gains * table

    @property
    def temperatures(self) -> Tensor:
        """Each feature's present temperature, shape ``(feature,)``."""
        return self._terms(self._pace)[2]

    def reference_curve(self, probabilities: Tensor) -> Tensor:
        """Return the ``(n, feature)`` values that frames at ``(n,)`` soft ranks come out as, before adaptation."""

        def curve(values: Tensor) -> Tensor:
            return combine(sigmoid_basis(values, self.num_sigmoids, self._slope), self.coefficients)

        return read_curve(self, curve, probabilities)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self._adapt(features, lengths, None) if self.adapt else self._unadapted(features, lengths)

    def learn(self, data: TrainingData) -> None:
        if not self.adapt:
            return

        def equalize(batch: Batch) -> Batch:
            table, _, temperatures = self._terms(batch.features)
            return batch.with_features(self._equalize(batch.features, batch.lengths, table, temperatures))

        def before_and_after(batch: Batch) -> Tensors:
            gains = self._terms(batch.features)[1].T
            return equalize(batch).features, self._adapt(batch.features, batch.lengths, None) / gains

        self.mixture._fit(data.map(equalize))
        for change in self.score_change, self.mean_change, self.log_precision_change, self.log_alpha_change:
            change.zero_()
        self.restoring_gain.fill_(1)
        self.restoring_offset.zero_()
        sums = data.frames(before_and_after).total(lambda *outputs: power_sums(torch.stack(outputs, 1)))
        means, variances = mean_and_variance(*sums)
        self.restoring_gain.copy_(
            ((variances[0] + _LEAST_VARIANCE) / (variances[1] + _LEAST_VARIANCE)).sqrt()
        )
        self.restoring_offset.copy_(means[0] - self.restoring_gain.to(means) * means[1])

    def _unadapted(self, features: Tensor, lengths: Tensor) -> Tensor:
        return learned_sigmoids(features, lengths, *self._settings(features), self._slope)

    def _terms(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the coefficients before the trained gain, that gain as a column, and the temperatures."""
        return curve_terms(*self._settings(like))

    def _settings(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, float]:
        """The arguments of ``curve_terms``, in the dtype and on the device of ``like``."""
        changes = self.coefficient_change.to(like), self.log_factors.to(like)
        return self._start.to(like), self._pace.to(like), *changes, self.temperature

    def _equalize(self, features: Tensor, lengths: Tensor, table: Tensor, temperatures: Tensor) -> Tensor:
        probabilities = ranks.cdf(features, lengths, None, temperatures, exact=False)
        return apply_curve(Formula(Shape.SIGMOIDS, table, self._slope), probabilities, lengths)

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        pace = self._pace.to(features.device).type_as(features)
        factors = (self.log_factors.type_as(features) @ pace).exp()
        table = self._start.to(features.device).type_as(features) + pace @ self.coefficient_change.type_as(
            features
        )
        probabilities = torchscript.soft_ranks(features, lengths, self.temperature * factors[1])
        output = torchscript.sigmoids(torchscript.fill_missing(probabilities), table, self._slope)
        return torchscript.finish(factors[0] * output, features, lengths)

    def _check_call(
        self, features: Tensor, lengths: Lengths, speakers: Speakers
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if not self.adapt:
            raise ValueError(
                f"speakers= and adaptation() need a layer that adapts. Build PHEQ({self.num_features}, adapt=True)."
            )
        return super()._check_call(features, lengths, speakers)

    def _find_change(
        self, features: Tensor, lengths: Tensor, peers: Tensor | None
    ) -> tuple[Tensor, Basis, Tensor]:
        probabilities, table, _, change = self._solve(features, lengths, peers)
        formula = Formula(Shape.SIGMOIDS, table, self._slope)
        output = apply_curve(formula, fill_missing(probabilities), lengths)
        return output, Basis(probabilities[:, None], None, formula), change

    def _adapt(self, features: Tensor, lengths: Tensor, peers: Tensor | None) -> Tensor:
        probabilities, table, gains, change = self._solve(features, lengths, peers)
        # The terms of the basis add up to 1, so gains and offsets can act on the coefficients.
        offset, scale = self.restoring_offset.to(table)[:, None], self.restoring_gain.to(table)[:, None]
        table = gains * torch.addcmul(offset, table + change, scale)
        return apply_curve(Formula(Shape.SIGMOIDS, table, self._slope), probabilities, lengths)

    def _solve(self, features: Tensor, lengths: Tensor, peers: Tensor | None) -> tuple[Tensor, ...]:
        """Return the soft ranks, the first two of ``_terms``, and each utterance's change of the coefficients."""
        settings = *self._settings(features), *self._gaussian_settings(features)
        table, gains, temperatures, *pull = adaptation_terms(
            *settings, self.log_alpha_change.to(features), self.alpha
        )
        probabilities = ranks.cdf(features, lengths, None, temperatures, exact=False)
        sums = context_equations(probabilities, lengths, table, self._slope, *self._scorer(features), *pull)
        return probabilities, table, gains, solve_equations(sums, lengths, peers)

    def _gaussian_settings(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of ``trained_gaussians`` that follow the pace."""
        means, log_precisions = self.mixture.means.to(like), self.mixture.log_precisions.to(like)
        return means, self.mean_change.to(like), log_precisions, self.log_precision_change.to(like)

    def _scorer(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The trained mixture's projection, scores and origin."""
        scores = self.mixture.scores.to(like) + self.score_change.to(like)
        return self.mixture.projection.to(like), scores, self.mixture.origin.to(like)

    def _log_likelihoods(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        means, precisions = trained_gaussians(self._pace.to(before), *self._gaussian_settings(before))
        constants = (precisions / (2 * math.pi)).log() - means * means * precisions
        terms = torch.cat([-0.5 * precisions, means * precisions, 0.5 * constants], 1)
        square, linear, constant = context_means(before, *self._scorer(before), terms).chunk(3, 2)
        first, second = (((square * y + linear) * y + constant).sum(2) for y in (before, after))
        return first, second


def _starting_curve(num_sigmoids: int, slope: float, temperature: float) -> Tensor:
    """The coefficients of a curve like ``LearnableHEQ``'s, scaled to standardize the soft ranks of normal values."""
    probabilities = midpoints(1000)
    normal, exponential = normal_quantile(probabilities), (7 * probabilities).exp()
    wanted = 0.8 * exponential / exponential.std() + 0.2 * normal
    basis = sigmoid_basis(probabilities, num_sigmoids, slope)
    coefficients = solve_ridge(basis.T @ basis, basis.T @ wanted[:, None])[:, 0]
    # A soft rank is the mean of the Laplace CDF of the gaps. Every fifth value is enough for the others.
    gaps = (normal[:, None] - normal[2::5]) / temperature
    soft_ranks = (0.5 - 0.5 * gaps.sign() * (-gaps.abs()).expm1()).mean(1)
    output = sigmoid_basis(soft_ranks, num_sigmoids, slope) @ coefficients
    return (coefficients - output.mean()) / output.std()


def _pace(num_features: int) -> Tensor:
    """The symmetric matrix that turns each feature's parameters into changes.

    At a network's learning rate these few parameters would move too little. A larger step for each feature alone
    would mostly follow the noise of its gradient, so most of the step is shared with the features around it.
    """
    places = torch.arange(num_features, dtype=torch.float64) * (10 / num_features)
    shared = (-0.5 * (places[:, None] - places).square()).softmax(1)
    return 2 * torch.eye(num_features) + 4 * (shared + shared.T)
