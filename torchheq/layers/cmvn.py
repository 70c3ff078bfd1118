"""The baselines: mean, and mean and variance, normalization of each utterance."""

from torch import Tensor

from torchheq.functional.normalize import normalize
from torchheq.layers.base import FeatureLayer


class CMN(FeatureLayer):
    """Subtract each utterance's mean from each feature.

    An infinity stays out of the mean, and comes out as the utterance's extreme finite value does.

    Example:
        >>> CMN()(torch.tensor([[1.0], [5.0]])).flatten()
        tensor([-2.,  2.])
    """

    def __init__(self) -> None:
        super().__init__()

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return normalize(features, lengths, False)


class CMVN(FeatureLayer):
    """Give each feature of each utterance mean 0 and population variance 1.

    A constant comes out as 0 and gets no gradient. An infinity stays out of the mean and the variance, and
    comes out as the utterance's extreme finite value does.

    Example:
        >>> CMVN()(torch.tensor([[1.0], [5.0]])).flatten()
        tensor([-1.,  1.])
    """

    def __init__(self) -> None:
        super().__init__()

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return normalize(features, lengths, True)
