"""The layer for neural models: HEQ that is trained with the model, in place of CMVN."""

import torch
from torch import Tensor, nn

from torchheq._component import check_number
from torchheq.functional import ranks
from torchheq.functional.masks import finish
from torchheq.functional.moments import standardize
from torchheq.layers.base import FeatureLayer

_MAX_CURVATURE = 20.0  # The gradient of the reference's scale, about exp(-3 c), must fit float32.
_MIN_CURVATURE = 0.02  # Within 1% of a straight line, which the formula reaches only as a limit.
_PACE = 3.0  # These few parameters must move further than a network's weights, at the same learning rate.
_NUM_LEVELS = 64  # The reference's mean and variance are taken over this many even levels.


class LearnableHEQ(FeatureLayer):
    r"""A trainable blend of soft HEQ and CMVN, to use in place of CMVN. It needs no ``fit``.

    With :math:`u_t` a frame's :class:`SoftRank` and :math:`z_t` its :class:`CMVN` output, computes

    .. math:: y_t = b \, r(u_t) + (1 - b) \, z_t, \qquad r(u) = (e^{c u} - m) / s,

    where :math:`m` and :math:`s` give the reference :math:`r` mean 0 and variance 1 and make it rise. Each
    feature learns its own temperature, curvature :math:`c` and blend :math:`b`, and its output rises with
    its input whatever they become. The default reference is nearly flat over the lower half of the ranks,
    which in log filter-bank energies is where noise lies, and spreads out the peaks, which noise spares.

    The parameters hold changes from the arguments and start at 0, so weight decay pulls toward the arguments.

    Args:
        num_features: Size of the last axis.
        temperature: Starting softness of the ranks, in standard deviations of the utterance.
        curvature: Starting :math:`c`, at most 20. 0 is a straight line, which favours neither end.
        blend: Starting :math:`b`. 0 is CMVN and 1 is HEQ alone; those two stay fixed in training.

    Example:
        >>> LearnableHEQ(80)(torch.randn(2, 90, 80), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 80])
        >>> LearnableHEQ(1, blend=0)(torch.tensor([[1.0], [5.0]])).detach().flatten()
        tensor([-1.,  1.])
    """

    def __init__(
        self, num_features: int, *, temperature: float = 0.2, curvature: float = 7.0, blend: float = 0.8
    ) -> None:
        super().__init__(num_features)
        self.temperature = check_number("temperature", temperature, positive=True)
        self.curvature = check_number("curvature", curvature)
        self.blend = check_number("blend", blend)
        if self.curvature > _MAX_CURVATURE:
            raise ValueError(f"curvature must be at most {_MAX_CURVATURE:g}, but got {curvature}.")
        if self.blend > 1:
            raise ValueError(f"blend must be between 0 (CMVN) and 1 (HEQ), but got {blend}.")
        for name in "temperature_change", "curvature_change", "blend_change":
            self._register_state(name, torch.zeros(num_features), trainable=True)

    temperature_change: nn.Parameter
    curvature_change: nn.Parameter
    blend_change: nn.Parameter

    @property
    def temperatures(self) -> Tensor:
        """Each feature's present temperature, shape ``(feature,)``."""
        return self.temperature * (_PACE * self.temperature_change).clamp(-7, 7).exp()

    @property
    def curvatures(self) -> Tensor:
        """Each feature's present curvature. It may become negative, which flattens the upper end instead."""
        return (self.curvature + 2 * _PACE * self.curvature_change).clamp(-_MAX_CURVATURE, _MAX_CURVATURE)

    @property
    def blends(self) -> Tensor:
        """Each feature's present share of HEQ."""
        odds = self.blend * (_PACE * self.blend_change).clamp(-20, 20).exp()
        return odds / (odds + (1 - self.blend))

    def _levels(self, features: Tensor, lengths: Tensor) -> Tensor:
        return ranks.cdf(features, lengths, None, self.temperatures, exact=False)

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        curvature, blend = self.curvatures.to(features), self.blends.to(features)
        nudge = torch.where(curvature.abs() < _MIN_CURVATURE, _MIN_CURVATURE - curvature, 0)
        curvature = curvature + nudge.detach()
        grid = (torch.arange(_NUM_LEVELS, device=features.device).to(features) + 0.5) / _NUM_LEVELS
        curve = (grid[:, None] * curvature).exp()
        mean = curve.mean(0)
        gain = blend * curvature.sign() * (curve - mean).square().mean(0).rsqrt()

        # All else is folded into per-feature constants: each pass over the frames adds to a training step.
        output = torch.addcmul(-gain * mean, 1 - blend, standardize(features, lengths))
        levels = ranks.fill_missing(self._levels(features, lengths))
        return finish(torch.addcmul(output, gain, (levels * curvature).exp()), features, lengths)
