"""HEQ of the sums and differences of neighbouring cepstra."""

import copy
from functools import partial

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional.masks import finish
from torchheq.layers.cdf import CDF
from torchheq.layers.table import TableHEQ


class SubbandHEQ(FeatureLayer):
    r"""Equalize, split the cepstra into two bands, equalize each band, and add them.

    Let :math:`c_d` be cepstrum :math:`d` after a :class:`TableHEQ`. The two bands are :math:`(c_d + c_{d-1}) / 2`
    and :math:`(c_d - c_{d-1}) / 2`, where :math:`c_{-1} = 0`. Each is equalized to its own training distribution,
    which corrects some of the change that noise makes to the correlation of neighbours. Beside a NaN, a feature
    gets the first equalization only.

    The fitted curve returns features on the scale of the training data, and not standardized ones. Before a neural
    model, use :class:`PHEQ`, or put :class:`CMVN` first.

    Args:
        num_features: Size of the last axis.
        num_bins: Resolution of the tables.
        cdf: How a frame's CDF value is found, in both steps; :class:`Rank` by default.
        trainable: Make the two bands' tables parameters, which ``fit`` fills.

    Example:
        >>> layer = SubbandHEQ(13).fit([torch.randn(200, 13) for _ in range(5)])
        >>> layer(torch.randn(2, 90, 13), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 13])
    """

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self, num_features: int, num_bins: int = 1000, *, cdf: CDF | None = None, trainable: bool = False
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.global_heq = TableHEQ(num_features, num_bins, cdf=cdf)
        self.sum_heq = TableHEQ(num_features, num_bins, cdf=copy.deepcopy(cdf), trainable=trainable)
        self.difference_heq = TableHEQ(num_features, num_bins, cdf=copy.deepcopy(cdf), trainable=trainable)
        self.num_bins = self.global_heq.num_bins

    @property
    def cdf(self) -> CDF:
        """The ``cdf`` argument."""
        return self.global_heq.cdf

    def reference_curve(self, probabilities: Tensor) -> Tensor:
        """Return the ``(n, feature)`` values of the global curves, which come first, at ``(n,)`` CDF values."""
        return self.global_heq.reference_curve(probabilities)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        equalized = self.global_heq._run_within(features, lengths)
        sums = self.sum_heq._run_within(_band(equalized, 1), lengths)
        output = sums + self.difference_heq._run_within(_band(equalized, -1), lengths)
        return finish(torch.where(output.isnan(), equalized, output), features, lengths)

    def _look_ahead(self) -> int:
        return self.cdf._look_ahead_within()

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        equalized = self.global_heq._step(features, lengths, stream)[0]
        sums = self.sum_heq._step(_band(equalized, 1), lengths, stream)[0]
        differences = self.difference_heq._step(_band(equalized, -1), lengths, stream)[0]
        return torch.where(sums.isnan(), equalized, sums + differences), lengths

    def learn(self, data: TrainingData) -> None:
        def split(batch: Batch, sign: int) -> Batch:
            return batch.with_features(_band(self.global_heq(batch.features, batch.lengths), sign))

        self.learn_inner(self.global_heq, data)
        self.learn_inner(self.sum_heq, data.map(partial(split, sign=1)))
        self.learn_inner(self.difference_heq, data.map(partial(split, sign=-1)))


def _band(cepstra: Tensor, sign: int) -> Tensor:
    return (cepstra + sign * torch.nn.functional.pad(cepstra[..., :-1], (1, 0))) / 2
