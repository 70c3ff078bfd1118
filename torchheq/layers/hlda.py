"""A discriminant projection of spliced frames."""

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional.context import splice_frames
from torchheq.functional.projection import project
from torchheq.statistics.discriminant import class_moments, hlda


class HLDA(FeatureLayer):
    r"""Project each frame and its neighbours onto the directions that best tell classes apart.

    Computes :math:`y_t = A ([x_{t-K}; \dots; x_{t+K}] - m)`. ``fit(data, labels=...)`` needs a class for each
    frame, such as its HMM state, and leaves out frames with a negative label. It starts :math:`A` from linear
    discriminant analysis (LDA), and updates it row by row to raise the likelihood of one diagonal Gaussian per
    class, which makes it heteroscedastic LDA. Each output has mean 0 and variance 1 on the training data.

    It does not normalize an utterance, so the baseline of Chen, Lin and Chen (2008) is
    ``Sequential(HLDA(...), CMVN())``. The first and last frames repeat beyond the ends. A NaN makes its whole
    frame NaN, and counts as the training mean for its neighbours.

    Args:
        num_features: Size of the last axis.
        num_outputs: Features to keep; by default ``num_features``.
        context: Frames on each side, :math:`K`.
        num_iterations: Passes over the rows, which do not read the data. 0 gives LDA.
        trainable: Make :math:`A` a parameter, which ``fit`` fills.

    Example:
        >>> clean = [torch.randn(200, 13) for _ in range(5)]
        >>> layer = HLDA(13, 20, context=2).fit(clean, labels=[torch.randint(30, (200,)) for _ in clean])
        >>> layer(torch.randn(90, 13)).shape
        torch.Size([90, 20])
    """

    num_features: int
    mean: Tensor
    weight: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self,
        num_features: int,
        num_outputs: int | None = None,
        *,
        context: int = 1,
        num_iterations: int = 20,
        trainable: bool = False,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.num_outputs = check_integer("num_outputs", num_features if num_outputs is None else num_outputs)
        self.context = check_integer("context", context, 0)
        self.num_iterations = check_integer("num_iterations", num_iterations, 0)
        self.trainable = check_choice("trainable", trainable, (False, True))
        width = (2 * context + 1) * num_features
        if self.num_outputs > width:
            raise ValueError(
                f"num_outputs must be at most (2 * context + 1) * num_features, {width}, but got {num_outputs}."
            )
        self.register_state("mean", torch.zeros(width))
        self.register_state("weight", torch.zeros(self.num_outputs, width), trainable=trainable)

    fit_keywords = ("labels",)

    def output_size(self, num_features: int) -> int:
        return self.num_outputs

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return project(features, lengths, self.mean.to(features), self.weight.to(features), self.context)

    def _look_ahead(self) -> int:
        return self.context

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        return stream.slide(self._transform, features, lengths, self.context, self.context)

    def learn(self, data: TrainingData) -> None:
        if "labels" not in data.keywords:
            raise TypeError("HLDA.fit needs labels=: a class for each frame, such as its phone or HMM state.")

        def select(batch: Batch) -> tuple[Tensor, Tensor]:
            return splice_frames(batch.features, batch.lengths, self.context), batch.extras["labels"]

        moments = class_moments(data.frames(select).finite())
        mean, weight = hlda(moments, self.num_outputs, self.num_iterations)
        self.mean.copy_(mean)
        self.weight.copy_(weight)
