"""Smoothing of each feature over time."""

from torch import Tensor

from torchheq._component import check_choice, check_integer
from torchheq.functional.arma import feedback_stages, smooth
from torchheq.functional.masks import finish, is_surely_finite, sanitize
from torchheq.functional.ranks import is_inference
from torchheq.layers.base import FeatureLayer

_MAX_ORDER = 20  # Half a second of frames is averaged by then.


class ARMA(FeatureLayer):
    r"""Smooth each feature over time. It belongs after normalization, in training and in testing alike.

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
        self.order = check_choice("order", check_integer("order", order), range(1, _MAX_ORDER + 1))
        self._stages = feedback_stages(self.order)

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        if is_inference(features) and is_surely_finite(features):
            return smooth(features, lengths, self.order, self._stages)
        values, _ = sanitize(features, lengths)
        return finish(smooth(values, lengths, self.order, self._stages), features, lengths)
