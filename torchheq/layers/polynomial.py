"""HEQ to a fitted polynomial."""

from torch import Tensor

from torchheq.core.arguments import check_integer
from torchheq.functional import torchscript
from torchheq.functional.curves import Formula, Shape, polynomial_basis
from torchheq.layers.cdf import CDF
from torchheq.layers.reference import BasisHEQ


class PolynomialHEQ(BasisHEQ):
    r"""Map each frame's CDF value through a polynomial: :math:`y_t = \sum_m a_m u_t^m`.

    Chen, Lin and Chen (2008) call this "PHEQ", but it is not our :class:`PHEQ`. ``fit`` ranks each training
    utterance by itself, and finds the least-squares map from those CDF values :math:`u_t` to the features. The
    curve is not forced to be monotone. It is stored as Legendre coefficients, which float32 holds better than
    those of the powers.

    The fitted curve returns features on the scale of the training data, and not standardized ones. Before a neural
    model, use :class:`PHEQ`, or put :class:`CMVN` first.

    Args:
        num_features: Size of the last axis.
        degree: Highest power.
        cdf: How a frame's CDF value :math:`u_t` is found; :class:`Rank` by default.
        trainable: Make the coefficients a parameter, which starts as the best fit to the standard normal.

    Example:
        >>> layer = PolynomialHEQ(1).fit([torch.arange(101.0)[:, None]])
        >>> layer(torch.tensor([[0.3], [0.1]])).flatten()
        tensor([75.2500, 24.7500])
    """

    def __init__(
        self, num_features: int, degree: int = 7, *, cdf: CDF | None = None, trainable: bool = False
    ) -> None:
        self.degree = check_integer("degree", degree)
        super().__init__(num_features, cdf, trainable)

    def basis(self, probabilities: Tensor) -> Tensor:
        return polynomial_basis(probabilities, self.degree)

    def _formula(self) -> Formula:
        return Formula(Shape.LEGENDRE, self.coefficients)

    def _graph_curve(self, probabilities: Tensor) -> Tensor:
        return torchscript.polynomial(probabilities, self.coefficients)
