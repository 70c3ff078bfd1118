"""HEQ to a fitted sum of sigmoids."""

from torch import Tensor

from torchheq.core.arguments import check_integer, check_number
from torchheq.functional import torchscript
from torchheq.functional.curves import Formula, Shape, sigmoid_basis
from torchheq.layers.cdf import CDF
from torchheq.layers.reference import BasisHEQ

_MAX_FAST_SLOPE = 170  # The back ends hold exp(slope / 2) in float32.


class SigmoidHEQ(BasisHEQ):
    r"""Map each frame's CDF value through a sum of sigmoids.

    Computes :math:`y_t = a_0 + \sum_m a_m \sigma(\gamma (u_t - \theta_m))`, with the centres :math:`\theta_m`
    spread evenly on [0, 1]. This is the "global PHEQ" in equations 2, 3 and 9 of the attribute-based HEQ paper
    (paper 1 in docs/results.md).

    ``fit`` finds the least-squares map from the training frames' CDF values, each within its own utterance, to
    their values. The curve is not forced to be monotone. What is stored is the running sums of the
    :math:`a_m`, which are better conditioned.

    The fitted curve returns features on the scale of the training data, and not standardized ones. Before a neural
    model, use :class:`PHEQ`, or put :class:`CMVN` first.

    Args:
        num_features: Size of the last axis.
        num_sigmoids: Number of sigmoids.
        slope: Their steepness, :math:`\gamma`.
        cdf: How a frame's CDF value :math:`u_t` is found; :class:`Rank` by default.
        trainable: Make the coefficients a parameter, which starts as the best fit to the standard normal.

    Example:
        >>> layer = SigmoidHEQ(1).fit([torch.arange(101.0)[:, None]])
        >>> layer(torch.tensor([[0.3], [0.1]])).flatten().round()
        tensor([75., 25.])
    """

    def __init__(
        self,
        num_features: int,
        num_sigmoids: int = 11,
        slope: float = 30.0,
        *,
        cdf: CDF | None = None,
        trainable: bool = False,
    ) -> None:
        self.num_sigmoids = check_integer("num_sigmoids", num_sigmoids, 2)
        self.slope = check_number("slope", slope, positive=True)
        super().__init__(num_features, cdf, trainable)

    def basis(self, probabilities: Tensor) -> Tensor:
        return sigmoid_basis(probabilities, self.num_sigmoids, self.slope)

    def _formula(self) -> Formula | None:
        return (
            Formula(Shape.SIGMOIDS, self.coefficients, self.slope) if self.slope <= _MAX_FAST_SLOPE else None
        )

    def _graph_curve(self, probabilities: Tensor) -> Tensor:
        return torchscript.sigmoids(probabilities, self.coefficients, self.slope)
