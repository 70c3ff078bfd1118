"""A linear map from the ranks of neighbouring frames."""

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.frames import Tensors
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.core.training_data import TrainingData
from torchheq.functional.context import splice_frames
from torchheq.functional.masks import fill_missing, finish
from torchheq.functional.products import matmul
from torchheq.functional.solve import solve_ridge
from torchheq.layers.cdf import CDF, check_cdf


class SpatioTemporalHEQ(FeatureLayer):
    r"""Restore each frame from the CDF values of all its features and those of its neighbours.

    Computes :math:`y_t = W [u_{t-K}; \dots; u_{t+K}] + b`, where :math:`u_t` holds the CDF values of frame
    :math:`t`. This is the STHEQ of Chen, Lin and Chen (2008). ``fit`` finds the least-squares map to the training
    features. The first and last frames repeat beyond the ends, and a NaN counts as the median for its neighbours.
    The paper applies it to the static features: follow it with :class:`Deltas`.

    Args:
        num_features: Size of the last axis.
        context: Frames on each side, :math:`K`.
        bias: Whether to fit :math:`b`. The paper has none.
        cdf: How a frame's CDF value :math:`u_t` is found; :class:`Rank` by default.
        trainable: Make :math:`W`, and :math:`b` if there is one, parameters, which ``fit`` fills.

    Example:
        >>> layer = SpatioTemporalHEQ(1, context=0).fit([torch.arange(101.0)[:, None]])
        >>> layer(torch.tensor([[0.3], [0.1]])).flatten()
        tensor([75.2500, 24.7500])
    """

    weight: Tensor
    offset: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self,
        num_features: int,
        context: int = 2,
        *,
        bias: bool = True,
        cdf: CDF | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.context = check_integer("context", context, 0)
        self.bias = check_choice("bias", bias, (False, True))
        self.cdf = check_cdf(cdf, num_features)
        self.trainable = check_choice("trainable", trainable, (False, True))
        weight = torch.zeros(num_features, (2 * context + 1) * num_features)
        self.register_state("weight", weight, trainable=trainable)
        self.register_state("offset", torch.zeros(num_features), trainable=trainable and bias)

    def _spliced(self, features: Tensor, lengths: Tensor) -> Tensor:
        return splice_frames(fill_missing(self.cdf._locate(features, lengths)), lengths, self.context)

    def _restore(self, probabilities: Tensor, lengths: Tensor) -> Tensor:
        spliced = splice_frames(fill_missing(probabilities), lengths, self.context)
        return matmul(spliced, self.weight.to(spliced).T) + self.offset.to(spliced)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return finish(self._restore(self.cdf._locate(features, lengths), lengths), features, lengths)

    def _look_ahead(self) -> int:
        return self.cdf._look_ahead_within() + self.context

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        probabilities, lengths = stream.through(self.cdf, features, lengths)
        return stream.slide(self._restore, probabilities, lengths, self.context, self.context)

    def learn(self, data: TrainingData) -> None:
        self.learn_inner(self.cdf, data)

        def statistic(spliced: Tensor, targets: Tensor) -> Tensors:
            inputs = torch.nn.functional.pad(spliced.double(), (0, 1), value=float(self.bias))
            return inputs.T @ inputs, inputs.T @ targets.double()

        frames = data.frames(lambda batch: (self._spliced(batch.features, batch.lengths), batch.features))
        gram, rhs = frames.finite().total(statistic)
        solution = solve_ridge(gram, rhs, 1e-6)
        self.weight.copy_(solution[:-1].T)
        self.offset.copy_(solution[-1])
