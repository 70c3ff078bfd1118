"""Smoothing of each feature over time."""

from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.functional.arma import MAX_ORDER, smooth


class ARMA(FeatureLayer):
    r"""Smooth each feature over time, with an autoregressive moving average.

    It belongs after normalization, in training and in testing alike.

    .. math:: y_t = (y_{t-M} + \dots + y_{t-1} + x_t + \dots + x_{t+M}) / (2M + 1)

    Each utterance's first and last :math:`M` frames are left as they are. To its neighbours, a NaN counts as
    the utterance's mean, and an infinity as its extreme finite value.

    Args:
        order: :math:`M`, from 1 to 20.

    Example:
        >>> ARMA(1)(torch.tensor([[0.0], [9.0], [0.0], [0.0]])).flatten()
        tensor([0., 3., 1., 0.])
    """

    def __init__(self, order: int = 2) -> None:
        super().__init__()
        self.order = check_choice("order", check_integer("order", order), range(1, MAX_ORDER + 1))

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return smooth(features, lengths, self.order)

    def _look_ahead(self) -> int:
        return self.order

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        return stream.slide(self._transform, features, lengths, self.order, self.order, recursive=True)
