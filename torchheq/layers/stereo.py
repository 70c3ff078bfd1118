"""HEQ learned from paired clean and noisy recordings."""

from typing import Literal

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice
from torchheq.core.training_data import TrainingData
from torchheq.functional.masks import finish
from torchheq.functional.pieces import map_frames
from torchheq.functional.products import matmul
from torchheq.layers.compensation import REACH, PairedCompensation, fill_from_mixture
from torchheq.statistics.gmm import GMM, Scorer

_BLOCK = 8  # Gaussians whose maps are held at a time.


class StereoHEQ(PairedCompensation):
    r"""Equalize each noisy frame to clean speech, within the Gaussians of a joint mixture of the two.

    This is the method of Al-Wakeel et al. (2015), where "stereo" means paired noisy and clean recordings.
    ``fit(noisy, clean=clean)`` trains ``.gmm`` on frames that hold the clean features :math:`x` and then the
    noisy ones :math:`y`. Gaussian :math:`m` maps each feature by

    .. math:: \hat x_m = \mu_{x,m} + \sigma_{x,m} \, \mathrm{clip}((y - \mu_{y,m}) / \sigma_{y,m}, -4, 4).

    This is what the paper's two tables of one sigmoid CDF give, without their rounding to 100 bins. No ranks are
    taken, so a frame's result depends on that frame alone and the layer can ``stream``. A NaN counts as the
    training mean when its frame's Gaussians are chosen. An infinity counts as the furthest value that lies within
    four standard deviations of any Gaussian.

    Args:
        num_features: Size of the last axis.
        num_gaussians: Size of the mixture.
        decision: ``"soft"`` averages the maps by the posteriors :math:`p(m|y)`. ``"hard"`` takes the map
            with the highest :math:`p(y|m)`; that choice passes no gradient.
        trainable: Learn a shift of each :math:`\mu_{x,m}`, in units of :math:`\sigma_{x,m}`, and the log of a factor on
            each :math:`\sigma_{x,m}`. They are the two rows of ``.changes``, which ``fit`` sets to 0.

    Example:
        >>> clean = torch.randn(500, 1)
        >>> layer = StereoHEQ(1, 1).fit([0.5 * clean + 3], clean=[clean])
        >>> layer(torch.tensor([[3.5]])).round(decimals=3)
        tensor([[1.]])
    """

    changes: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self,
        num_features: int,
        num_gaussians: int = 64,
        decision: Literal["soft", "hard"] = "soft",
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__(num_features, num_gaussians)
        self.decision = check_choice("decision", decision, ("soft", "hard"))
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.gmm = GMM(2 * self.num_features, num_gaussians)
        if trainable:
            self.register_state("changes", torch.zeros(2, num_gaussians, num_features), trainable=True)

    def learn(self, data: TrainingData) -> None:
        joint = data.frames(lambda batch: (torch.cat([batch.extras["clean"], batch.features], 2),))
        self.gmm._fit(joint, data.seed)
        if self.trainable:
            self.changes.zero_()

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        weights = self.gmm.weights.to(features)
        clean_means, means = self.gmm.means.to(features).chunk(2, 1)
        clean_variances, variances = self.gmm.variances.to(features).chunk(2, 1)
        scales, spreads = variances.rsqrt(), clean_variances.sqrt()
        if self.trainable:
            shifts, log_factors = self.changes.to(features)
            clean_means, spreads = clean_means + spreads * shifts, spreads * log_factors.exp()
        values = fill_from_mixture(features, lengths, weights, means, variances)

        hard = self.decision == "hard"
        scorer = Scorer(
            torch.full_like(weights, 1 / self.num_gaussians) if hard else weights, means, variances
        )

        def take_best(frames: Tensor) -> Tensor:
            best = scorer.log_joint(frames.detach()).max(-2).indices
            return clean_means[best] + spreads[best] * ((frames - means[best]) * scales[best]).clamp(
                -REACH, REACH
            )

        def average(frames: Tensor) -> Tensor:
            """In arrays of ``(..., feature, gaussian, time)``: with time last, the passes use SIMD."""
            odds, columns = scorer.odds(frames), frames.mT.contiguous()[..., None, :]
            total = matmul(clean_means.T, odds)
            for first in range(0, self.num_gaussians, _BLOCK):
                block = slice(first, first + _BLOCK)
                mean, scale, spread = (item[block].T.contiguous() for item in (means, scales, spreads))
                scores = (columns - mean[..., None]).mul_(scale[..., None]).clamp_(-REACH, REACH)
                total = total + matmul(spread[:, None], scores.mul_(odds[..., None, block, :]))[..., 0, :]
            return (total / odds.sum(-2, keepdim=True)).mT

        width = self.num_gaussians if hard else _BLOCK * self.num_features
        output = map_frames(take_best if hard else average, values, lengths, width)
        return finish(output.contiguous(), features, lengths)
