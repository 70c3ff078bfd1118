"""Vocal tract length normalization of log-mels, with no transcript."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchheq.backends.constants import MAX_LOG_ODDS
from torchheq.core.arguments import check_integer, check_number
from torchheq.core.layer import FeatureLayer
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional.cepstra import dct_matrix
from torchheq.functional.masks import finish, frame_mask, sanitize
from torchheq.functional.normalize import normalize
from torchheq.functional.pieces import map_groups, split_if_long
from torchheq.functional.products import einsum, matmul
from torchheq.statistics.gmm import GMM

_FACTORS = np.exp(np.linspace(-0.15, 0.15, 11))
_NUM_CEPSTRA = 13
_NUM_ROUNDS = 3
_FRAMES_PER_VOTE = 30  # Neighbouring frames are not independent, so this many count as one.


class VTLN(FeatureLayer):
    r"""Stretch each utterance's frequency axis, so that all speakers' log-mels look more alike.

    This is vocal tract length normalization, with no transcript and no speaker labels. Each of 11 factors
    :math:`a`, from 0.86 to 1.16, is a matrix :math:`W_a` that reads every band at :math:`a` times its frequency,
    by linear interpolation. With :math:`c_t(a)` the first 13 cepstra of :math:`x_t W_a` after CMVN, and :math:`p`
    a GMM,

    .. math:: y_t = x_t \sum_a q_a W_a, \qquad q_a \propto \prod_t p(c_t(a))^{1/30}.

    The factors are mixed and not chosen, so gradients are exact. ``fit`` trains ``.gmm`` in three rounds, each on
    the speech as the round before normalized it. The input is log mel energies with no deltas; put the layer
    before any other normalization. To the other bands, a NaN counts as its band's mean in the utterance.

    Args:
        num_features: Number of mel bands.
        num_gaussians: Size of the GMM.
        low_frequency: Lower edge of the filter bank, in Hz.
        high_frequency: Its upper edge. The defaults are those of Kaldi's filter bank at 16 kHz.

    Example:
        >>> layer = VTLN(80, 4).fit([torch.randn(200, 80) for _ in range(5)])
        >>> layer(torch.randn(2, 90, 80), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 80])
    """

    num_features: int
    _maps: Tensor
    _dct: Tensor

    def __init__(
        self,
        num_features: int,
        num_gaussians: int = 32,
        *,
        low_frequency: float = 20.0,
        high_frequency: float = 8000.0,
    ) -> None:
        super().__init__(check_integer("num_features", num_features, 2), needs_fit=True)
        self.low_frequency = check_number("low_frequency", low_frequency)
        self.high_frequency = check_number("high_frequency", high_frequency)
        if low_frequency >= high_frequency:
            raise ValueError(
                f"low_frequency must be below high_frequency, {high_frequency}, but got {low_frequency}."
            )
        self.gmm = GMM(min(_NUM_CEPSTRA, num_features), num_gaussians)
        self.num_gaussians = self.gmm.num_gaussians
        self.register_constant(
            "_maps", lambda: band_maps(_FACTORS, num_features, low_frequency, high_frequency)
        )
        self.register_constant("_dct", lambda: dct_matrix(self.gmm.num_features, num_features).T)

    def learn(self, data: TrainingData) -> None:
        def select(batch: Batch, is_first: bool) -> tuple[Tensor]:
            features = batch.features if is_first else self._transform(batch.features, batch.lengths)
            cepstra = matmul(sanitize(features, batch.lengths)[0], self._dct.to(features))
            return (normalize(cepstra, batch.lengths, True),)

        for done in range(_NUM_ROUNDS):
            self.gmm._fit(data.frames(partial(select, is_first=not done)), data.seed)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return map_groups(self._stretch, features, lengths, 2 * self.num_gaussians)

    def _stretch(self, features: Tensor, lengths: Tensor) -> Tensor:
        values, maps = sanitize(features, lengths)[0], self._maps.to(features)
        to_cepstra = matmul(maps, self._dct.to(values)).transpose(0, 1).flatten(1)
        cepstra = normalize(matmul(values, to_cepstra), lengths, True)
        scores = torch.cat([self._log_likelihoods(stretch) for stretch in split_if_long(cepstra)], 2)
        # Only differences between factors matter, and they sum with less rounding.
        scores = (scores - scores[:, :1]) * frame_mask(lengths, values.shape[1])[:, None]
        posteriors = (scores.sum(2) / _FRAMES_PER_VOTE).softmax(1)
        return finish(matmul(values, einsum("bf,fij->bij", posteriors, maps)), features, lengths)

    def _log_likelihoods(self, cepstra: Tensor) -> Tensor:
        """Score frames that hold the cepstra of every factor. The result is ``(batch, factor, time)``."""
        candidates = cepstra.unflatten(2, (len(_FACTORS), self.gmm.num_features)).transpose(1, 2)
        joint = self.gmm.scorer(cepstra).log_joint(candidates)
        # As in `mixtures.odds`: logsumexp is several times slower.
        top = joint.detach().amax(-2, keepdim=True)
        odds = (joint - top).clamp_min_(-MAX_LOG_ODDS).mul_(1 / math.log(2)).exp2_()
        return odds.sum(-2).log() + top[:, :, 0]


def band_maps(factors: np.ndarray, num_mels: int, low_frequency: float, high_frequency: float) -> Tensor:
    """Matrices ``(factor, input, output)`` that read mel bands at scaled frequencies. The outer bands repeat."""
    low, high = np.log1p(np.array([low_frequency, high_frequency]) / 700)
    centers, bands = np.linspace(low, high, num_mels + 2)[1:-1], np.arange(num_mels)
    sources = np.interp(np.log1p(factors[:, None] * np.expm1(centers)), centers, bands)
    return torch.tensor((1 - np.abs(bands[:, None] - sources[:, None])).clip(min=0))
