"""HEQ learned from paired clean and noisy recordings."""

from typing import Literal

import torch
from torch import Tensor

from torchheq._component import check_choice
from torchheq.functional.masks import finish
from torchheq.layers.compensation import REACH, PairedCompensation, fill_from_mixture
from torchheq.statistics.data import TrainingData
from torchheq.statistics.gmm import GMM, log_joint, posteriors

_BLOCK = 8  # Gaussians whose maps are held at a time.


class StereoHEQ(PairedCompensation):
    r"""Equalize each noisy frame to clean speech, within the Gaussians of a joint mixture of the two.

    The method of Al-Wakeel et al. (2015). ``fit(noisy, clean=clean)`` trains ``.gmm`` on frames that hold the
    clean features :math:`x` and then the noisy ones :math:`y`. Gaussian :math:`m` maps each feature by

    .. math:: \hat x_m = \mu_{x,m} + \sigma_{x,m} \, \mathrm{clip}((y - \mu_{y,m}) / \sigma_{y,m}, -4, 4).

    This is what the paper's two tables of one sigmoid CDF give, without their rounding to 100 bins. No ranks
    are taken, so a frame's result depends on that frame alone and the layer can ``stream``. A NaN counts as
    the training mean when its frame's Gaussians are chosen, and an infinity as the mixture's end.

    Args:
        num_features: Size of the last axis.
        num_gaussians: Size of the mixture.
        decision: ``"soft"`` averages the maps by the posteriors :math:`p(m|y)`. ``"hard"`` takes the map
            with the highest :math:`p(y|m)`; that choice passes no gradient.

    Example:
        >>> clean = torch.randn(500, 1)
        >>> layer = StereoHEQ(1, 1).fit([0.5 * clean + 3], clean=[clean])
        >>> layer(torch.tensor([[3.5]])).round(decimals=3)
        tensor([[1.]])
    """

    def __init__(
        self, num_features: int, num_gaussians: int = 64, decision: Literal["soft", "hard"] = "soft"
    ) -> None:
        super().__init__(num_features, num_gaussians)
        self.decision = check_choice("decision", decision, ("soft", "hard"))
        self.gmm = GMM(2 * self.num_features, num_gaussians)

    def _fit(self, data: TrainingData) -> None:
        joint = data.frames(lambda batch: (torch.cat([batch.extras["clean"], batch.features], 2),))
        self.gmm._fit(joint, data.seed)

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        weights = self.gmm.weights.to(features)
        clean_means, means = self.gmm.means.to(features).chunk(2, 1)
        clean_variances, variances = self.gmm.variances.to(features).chunk(2, 1)
        slopes, reach = (clean_variances / variances).sqrt(), REACH * clean_variances.sqrt()
        values = fill_from_mixture(features, lengths, weights, means, variances)

        def steps(frames: Tensor, chosen: Tensor | slice) -> Tensor:
            return ((frames - means[chosen]) * slopes[chosen]).clamp(-reach[chosen], reach[chosen])

        if self.decision == "hard":
            equal = torch.full_like(weights, 1 / self.num_gaussians)
            best = log_joint(values.detach(), equal, means, variances).argmax(-1)
            return finish(clean_means[best] + steps(values, best), features, lengths)

        shares = posteriors(values, weights, means, variances)
        output = shares @ clean_means
        for first in range(0, self.num_gaussians, _BLOCK):
            block = slice(first, first + _BLOCK)
            output = output + (shares[..., block, None] * steps(values[..., None, :], block)).sum(-2)
        return finish(output, features, lengths)
