"""The mixture that ``PHEQ`` adapts to, whose posteriors also see the frames around each frame."""

import math

import torch
from torch import Tensor

from torchheq.backends.constants import CONTEXT_FRAMES
from torchheq.core.frames import Tensors
from torchheq.core.module import Module
from torchheq.core.training_data import TrainingData
from torchheq.functional import mixtures
from torchheq.functional.context_equations import context
from torchheq.statistics.gmm import GMM, Scorer, weighted_sums
from torchheq.statistics.moments import mean_and_variance

_COMPONENTS = 16  # Principal components of a frame. Those of log-mels are close to their first cepstra.
_SHARPNESS = 0.4  # Scores are multiplied by this, since neighbouring frames repeat much of the same evidence.
_VARIANCE_FLOOR = 0.05  # Features have a variance of about 1.


class ContextMixture(Module):
    """Diagonal Gaussians over standardized frames, and a second set that tells which of them a frame belongs to.

    Diagonal Gaussians tell log-mels apart badly, since neighbouring bands move together. So the posteriors come from
    the leading principal components of a frame and of its neighbours, which are called its context.

    Attributes:
        projection: From a frame to its principal components, shape ``(feature, component)``.
        scores: Gives each Gaussian's score of a context. With ``origin``, it is a mixture of ``functional.mixtures``.
        means: Shape ``(gaussian, feature)``, as is ``log_precisions``.
    """

    projection: Tensor
    origin: Tensor
    scores: Tensor
    means: Tensor
    log_precisions: Tensor

    def __init__(self, num_features: int, num_gaussians: int) -> None:
        super().__init__()
        self.num_features, self.num_gaussians = num_features, num_gaussians
        components = min(_COMPONENTS, num_features)
        self.register_state("projection", torch.zeros(num_features, components))
        size = components * CONTEXT_FRAMES
        self.register_state("origin", torch.zeros(1, size))
        self.register_state("scores", torch.zeros(num_gaussians, 2 * size + 1))
        self.register_state("means", torch.zeros(num_gaussians, num_features))
        self.register_state("log_precisions", torch.zeros(num_gaussians, num_features))

    def _fit(self, data: TrainingData) -> None:
        """Fit on standardized features that are 0 in the padding. Frames with a NaN are left out."""
        count, total, products = data.frames().finite().total(_second_moments)
        self.projection.copy_(
            _whitening(products / count - torch.outer(total, total) / count**2, self.projection)
        )

        def contexts(frames: Tensor) -> Tensor:
            found = context(frames.nan_to_num(0), self.projection.to(frames))
            return found.masked_fill(frames.isnan().any(2, keepdim=True), math.nan)

        with torch.device(total.device):
            gmm = GMM(self.origin.shape[1], self.num_gaussians).double()
        gmm._fit(data.frames(lambda batch: (contexts(batch.features),)), data.seed)
        scorer = Scorer(gmm.weights, gmm.means, gmm.variances)
        scores = _SHARPNESS * scorer.matrix

        def statistic(around: Tensor, frames: Tensor) -> Tensors:
            posteriors = mixtures.log_joint(around.double(), scores, scorer.origin).softmax(0).T
            return weighted_sums(posteriors, frames.double())

        pairs = data.frames(lambda batch: (contexts(batch.features), batch.features)).finite()
        means, variances = mean_and_variance(*pairs.total(statistic))
        self.origin.copy_(scorer.origin)
        self.scores.copy_(scores)
        self.means.copy_(means)
        self.log_precisions.copy_(-variances.clamp(min=_VARIANCE_FLOOR).log())


def _second_moments(frames: Tensor) -> Tensors:
    frames = frames.double()
    return frames.new_tensor(len(frames)), frames.sum(0), frames.T @ frames


def _whitening(covariance: Tensor, like: Tensor) -> Tensor:
    """The leading eigenvectors, each scaled to give a variance of 1."""
    variances, vectors = (item[..., -like.shape[1] :] for item in torch.linalg.eigh(covariance))
    # An eigenvector's sign is arbitrary, and every process must choose the same.
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return vectors * signs * variances.clamp(min=_VARIANCE_FLOOR).rsqrt()
