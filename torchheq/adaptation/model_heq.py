"""HEQ of a Gaussian model to each utterance."""

import math
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchheq.adaptation._model import check_gaussians
from torchheq.backends.devices import send
from torchheq.core.arguments import check_choice, check_integer, check_number
from torchheq.core.fittable import Fittable
from torchheq.core.training_data import TrainingData
from torchheq.functional.curves import interpolate
from torchheq.functional.fixed_shape import pin_if_traced
from torchheq.functional.masks import Lengths, as_batch, frame_mask, full_precision, is_surely_finite
from torchheq.functional.moments import center
from torchheq.functional.pieces import map_utterances
from torchheq.functional.sort import sort_frames
from torchheq.statistics.gmm import Scorer
from torchheq.statistics.moments import floor_variance, mean_and_variance, power_sums, require_values
from torchheq.statistics.quantiles import cumulative_histogram

_MIN_RATIO = 0.01  # No variance shrinks further, so that a constant or a single frame gives a usable model.
_EM_STEPS = 2
_PRIOR_FRAMES = 10  # So many frames vote for the trained variances in each EM step.


class ModelHEQ(Fittable):
    r"""Move a clean model's Gaussians to where each utterance's features lie.

    This is the method of "Histogram equalization to model adaptation for robust speech recognition" (2010). With
    :math:`C_X` the CDF of the training data and :math:`C_Y` that of the utterance, a mean :math:`\mu` becomes
    :math:`C_Y^{-1}(C_X(\mu))`. All the variances of a feature are then multiplied by one factor. The paper's is

    .. math:: 1 - \beta + \beta \, \sigma_Y^2 / \sigma_X^2, \qquad
        \beta = \mathrm{clip}(0.9 - 0.028 \, \mathrm{SNR}, 0, 1),

    with the variances of the utterance and of the training data. That rule narrows even the Gaussians that noise
    has widened, so by default the factor is instead the one that makes the utterance most likely, with the
    adapted Gaussians taken as one mixture of equal weights.

    ``fit`` takes the features on which the model was trained. Values that are not finite are left out, and a
    feature with none leaves the model as it is. Gradients reach the model and the features.

    Args:
        num_features: Size of the last axis.
        num_bins: Bins of the training histogram :math:`C_X`.
        variance_rule: ``"likelihood"`` takes two EM steps, each of which scores every frame under every
            Gaussian. ``"snr"`` is the paper's rule, and costs almost nothing. ``"none"`` adapts the means alone.
        energy_scale: Natural-log frame energy per unit of feature 0, for the SNR estimate. The default,
            2 / 23, suits the c0 of :class:`MFCC`; pass 1 for ``MFCC(energy=True)``.
        noise_frames: Frames at the start that the SNR estimate takes for noise.

    Example:
        >>> adapter = ModelHEQ(13).fit([torch.randn(500, 13)])
        >>> means, variances = torch.randn(40, 4, 13), torch.ones(40, 4, 13)
        >>> means, variances = adapter(means, variances, torch.randn(2, 90, 13), torch.tensor([90, 60]))
        >>> means.shape
        torch.Size([2, 40, 4, 13])
    """

    num_features: int
    edges: Tensor
    levels: Tensor
    variance: Tensor

    def __init__(
        self,
        num_features: int,
        num_bins: int = 64,
        *,
        variance_rule: Literal["likelihood", "snr", "none"] = "likelihood",
        energy_scale: float = 2 / 23,
        noise_frames: int = 10,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.num_bins = check_integer("num_bins", num_bins, 2)
        self.variance_rule = check_choice("variance_rule", variance_rule, ("likelihood", "snr", "none"))
        self.energy_scale = check_number("energy_scale", energy_scale, positive=True)
        self.noise_frames = check_integer("noise_frames", noise_frames)
        self.register_state("edges", torch.zeros(num_features, num_bins + 1))
        self.register_state("levels", torch.zeros(num_features, num_bins + 1))
        self.register_state("variance", torch.ones(num_features))

    def forward(
        self,
        means: Tensor,
        variances: Tensor,
        features: Tensor,
        lengths: Lengths = None,
        *,
        snr: Tensor | float | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Adapt the model to each utterance on its own.

        Args:
            means: Shape ``(..., feature)``, such as ``(state, gaussian, feature)``.
            variances: Diagonal covariances, of the same shape.
            features: Shape ``(batch, time, feature)`` or ``(time, feature)``.
            lengths: Frames in each utterance, shape ``(batch,)``.
            snr: The signal-to-noise ratio in dB for the ``"snr"`` rule, either one for all utterances or one
                for each. By default it comes from :meth:`estimate_snr`.

        Returns:
            Means and variances in the model's dtype, shape ``(batch, ..., feature)``; no batch axis if
            ``features`` has none.
        """
        batch, checked = as_batch(features, lengths, self.num_features)
        check_gaussians(means, variances, self.num_features)
        if snr is not None and self.variance_rule != "snr":
            raise TypeError(
                f'variance_rule="{self.variance_rule}" has no use for snr=. Leave it out, or use "snr".'
            )
        self._require_fit()
        with full_precision(batch.device.type):
            batch = batch.to(torch.promote_types(batch.dtype, means.dtype))
            flat = pin_if_traced(means).reshape(-1, self.num_features).to(batch.dtype)
            spread, probabilities = (
                variances.reshape(flat.shape).to(flat),
                interpolate(flat, self.edges, self.levels),
            )
            adapt = partial(self._adapt, flat, spread, probabilities)
            moved, factors = map_utterances(adapt, batch, checked, len(flat) // 4 + 1)
            if self.variance_rule == "snr":
                seen = _finite(batch, checked).any(1, keepdim=True)
                factors = torch.where(seen, self._snr_factors(batch, checked, snr), 1)
        shape = *features.shape[:-2], *means.shape
        return moved.reshape(shape).to(means.dtype), (factors * spread).reshape(shape).to(variances.dtype)

    def _adapt(
        self, means: Tensor, variances: Tensor, probabilities: Tensor, features: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each utterance's means, and the likeliest factors on its variances, or 1 under the other rules."""
        finite = _finite(features, lengths)
        moved = torch.where(finite.any(1, keepdim=True), _quantiles(features, finite, probabilities), means)
        if self.variance_rule == "likelihood":
            return moved, _likeliest_factors(moved, variances, features, finite.all(2))
        return moved, torch.ones_like(moved[:, :1])

    def estimate_snr(self, features: Tensor, lengths: Lengths = None) -> Tensor:
        """Return each utterance's mean frame energy over that of its first ``noise_frames``, in dB (0 if empty)."""
        batch, checked = as_batch(features, lengths, self.num_features)
        finite = frame_mask(checked, batch.shape[1]) & batch[..., 0].isfinite()
        energies = self.energy_scale * batch[..., 0]

        def log_mean(chosen: Tensor) -> Tensor:
            return (
                torch.where(chosen, energies, -1e30).logsumexp(1) - chosen.sum(1).clamp(min=1).to(batch).log()
            )

        ratio = log_mean(finite) - log_mean(finite & (finite.cumsum(1) <= self.noise_frames))
        return (10 / math.log(10) * ratio).reshape(features.shape[:-2])

    def _snr_factors(self, features: Tensor, lengths: Tensor, snr: Tensor | float | None) -> Tensor:
        """Equation 12: what multiplies the variances, ``(batch, 1, feature)``."""
        if snr is None:
            snr = self.estimate_snr(features, lengths)
        if isinstance(snr, int | float):
            snr = features.new_full((), snr)
        elif not isinstance(snr, Tensor):
            snr = torch.as_tensor(snr, dtype=features.dtype, device="cpu")
        snr = send(snr, features.device, features.dtype, "snr")
        if snr.ndim > 1 or snr.numel() not in (1, len(features)):
            raise ValueError(
                f"snr must hold one value or one for each of the {len(features)} utterances, but has shape "
                f"{tuple(snr.shape)}."
            )
        deviations, weights = center(features, lengths)
        ratio = (deviations * weights * deviations).sum(1, keepdim=True) / self.variance.to(features)
        share = (0.9 - 0.028 * snr).clamp(0, 1).reshape(-1, 1, 1)
        return (1 - share + share * ratio).clamp(min=_MIN_RATIO)

    def learn(self, data: TrainingData) -> None:
        count, edges, probabilities = cumulative_histogram(data.frames(), self.num_bins)
        require_values(count)
        self.edges.copy_(edges)
        self.levels.copy_(probabilities)
        self.variance.copy_(floor_variance(*mean_and_variance(*data.frames().total(power_sums))))


def _finite(features: Tensor, lengths: Tensor) -> Tensor:
    valid = frame_mask(lengths, features.shape[1])[..., None]
    return valid if is_surely_finite(features) else valid & features.isfinite()


def _quantiles(features: Tensor, finite: Tensor, probabilities: Tensor) -> Tensor:
    """Equation 8: read each utterance's sorted values at ``(point, feature)`` probabilities.

    Level m / N falls on the value of rank m + 1. Beyond the last value, the line through the last two goes on.
    """
    count = finite.sum(1, keepdim=True)
    ordered = sort_frames(torch.where(finite, features, 0), finite).nan_to_num(posinf=0.0)
    position = probabilities * count
    lower = torch.minimum(position.detach().long(), count - 2).clamp(min=0)
    upper = torch.minimum(lower + 1, count - 1).clamp(min=0)
    return torch.lerp(ordered.gather(1, lower), ordered.gather(1, upper), position - lower)


def _likeliest_factors(means: Tensor, variances: Tensor, features: Tensor, usable: Tensor) -> Tensor:
    """The ``(batch, 1, feature)`` factors on the variances, by EM from 1, for each utterance's ``means``."""
    size = means.shape[1]
    origin = means.detach().mean(1, keepdim=True)  # Limits cancellation in float32.
    usable, means = usable[..., None], means - origin
    values = torch.where(usable, features - origin, 0)
    powers = torch.cat([usable.to(values.dtype), values, values.square()], 2)
    means, variances = (item.mT.contiguous().mT for item in (means, variances))  # The layout of the totals.
    weights, factors = means.new_full((size,), 1 / size), torch.ones_like(origin)
    for _ in range(_EM_STEPS):
        totals = Scorer(weights, means, factors * variances).total(values, powers)
        counts, (sums, squares) = totals[..., :1], totals[..., 1:].chunk(2, 2)
        errors = ((squares - means * (2 * sums - counts * means)) / variances).sum(1, keepdim=True)
        factors = ((errors + _PRIOR_FRAMES) / (usable.sum(1, keepdim=True) + _PRIOR_FRAMES)).clamp(
            min=_MIN_RATIO
        )
    return factors
