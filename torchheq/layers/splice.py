"""Offsets learned from paired clean and noisy recordings."""

from functools import partial

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice
from torchheq.core.frames import Tensors
from torchheq.core.training_data import TrainingData
from torchheq.functional.masks import finish
from torchheq.functional.pieces import map_frames
from torchheq.layers.compensation import PairedCompensation, fill_from_mixture
from torchheq.statistics.gmm import GMM, weighted_sums


class SPLICE(PairedCompensation):
    r"""Add to each noisy frame the correction that frames like it needed in training.

    This is stereo-based piecewise linear compensation, where "stereo" means paired noisy and clean recordings.
    ``fit(noisy, clean=clean)`` trains ``.gmm`` on the noisy frames :math:`y`, and ``.offsets`` on their
    differences from the clean ones :math:`x`:

    .. math:: \hat x = y + \sum_m p(m|y) r_m, \qquad r_m = \sum_t p(m|y_t) (x_t - y_t) / \sum_t p(m|y_t).

    A Gaussian with no frames has an offset of 0. A frame's result depends on that frame alone, so the layer can
    ``stream``. In the posteriors a NaN counts as the training mean. An infinity counts as the furthest value that
    lies within four standard deviations of any Gaussian.

    Args:
        num_features: Size of the last axis.
        num_gaussians: Size of the mixture.
        trainable: Make the offsets a parameter, which ``fit`` fills. The mixture stays fixed.

    Example:
        >>> clean = torch.randn(500, 1)
        >>> layer = SPLICE(1, 4).fit([clean + 3], clean=[clean])
        >>> layer(torch.tensor([[4.0]])).round(decimals=3)
        tensor([[1.]])
    """

    offsets: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(self, num_features: int, num_gaussians: int = 256, *, trainable: bool = False) -> None:
        super().__init__(num_features, num_gaussians)
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.gmm = GMM(num_features, num_gaussians)
        self.register_state("offsets", torch.zeros(num_gaussians, num_features), trainable=trainable)

    def learn(self, data: TrainingData) -> None:
        self.gmm._fit(data.frames(), data.seed)

        def statistic(noisy: Tensor, clean: Tensor) -> Tensors:
            return weighted_sums(self.gmm(noisy.double()), clean.double() - noisy)[:2]

        pairs = data.frames(lambda batch: (batch.features, batch.extras["clean"])).finite()
        counts, sums = pairs.total(statistic)
        self.offsets.copy_(sums / counts.clamp(min=1e-3))

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        mixture = (state.to(features) for state in (self.gmm.weights, self.gmm.means, self.gmm.variances))
        values = fill_from_mixture(features, lengths, *mixture)
        expect = partial(self.gmm.scorer(values).expect, values=self.offsets.to(values))
        return finish(values + map_frames(expect, values, lengths, self.num_gaussians), features, lengths)
