"""HEQ to a table of the training distribution."""

from typing import Literal

import torch
from torch import Tensor

from torchheq.backends.devices import float64_device
from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.frames import Frames
from torchheq.core.training_data import TrainingData
from torchheq.functional import torchscript
from torchheq.functional.curves import Formula, Shape, interpolate, midpoints, normal_quantile, read_table
from torchheq.layers.cdf import CDF
from torchheq.layers.reference import ReferenceHEQ
from torchheq.statistics.moments import require_values
from torchheq.statistics.quantiles import cumulative_histogram, distribution

TableKind = Literal["quantiles", "histogram", "bin_means"]


class TableHEQ(ReferenceHEQ):
    """Give each feature of each utterance the distribution that it has in the pooled training data.

    A fitted table never decreases, so the frames keep their order. A constant comes out as the training
    median, and nothing comes out beyond the training range.

    The fitted curve returns features on the scale of the training data, and not standardized ones. Before a neural
    model, use :class:`PHEQ`, or put :class:`CMVN` first.

    Args:
        num_features: Size of the last axis.
        num_bins: Resolution of the table.
        table: ``"quantiles"`` interpolates between the quantiles at (k + 1/2) / ``num_bins``.
            ``"histogram"`` interpolates a cumulative histogram with bins of equal width, as the class-based
            HEQ paper does with 64. ``"bin_means"`` gives the mean of the equally probable bin that holds the
            frame, as Chen, Lin and Chen (2008) describe; its input gets the gradient of a smooth table.
        cdf: How a frame's CDF value is found; :class:`Rank` by default.
        trainable: Make the table a parameter, which starts as the standard normal's. Training does not
            keep it monotone.

    Example:
        >>> layer = TableHEQ(1).fit([torch.arange(101.0)[:, None]])
        >>> layer(torch.tensor([[0.3], [0.1]])).flatten()
        tensor([75.2500, 24.7500])
    """

    num_features: int
    values: Tensor
    levels: Tensor

    def __init__(
        self,
        num_features: int,
        num_bins: int = 1000,
        *,
        table: TableKind = "quantiles",
        cdf: CDF | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), cdf, needs_fit=not trainable)
        self.num_bins = check_integer("num_bins", num_bins, 2)
        self.table = check_choice("table", table, ("quantiles", "histogram", "bin_means"))
        self.trainable = check_choice("trainable", trainable, (False, True))
        if table == "histogram":
            normal = torch.linspace(-4, 4, num_bins + 1, dtype=torch.float64, device=float64_device())
            self.register_state("levels", torch.special.ndtr(normal).expand(num_features, -1))
        else:
            normal = normal_quantile(midpoints(num_bins))
        self.register_state("values", normal.expand(num_features, -1), trainable=trainable)

    def curve(self, probabilities: Tensor) -> Tensor:
        if self.table == "histogram":
            return interpolate(probabilities, self.levels, self.values)
        return read_table(probabilities, self.values, steps=self.table == "bin_means")

    def _formula(self) -> Formula:
        if self.table == "histogram":
            return Formula(Shape.KNOTS, torch.cat([self.levels, self.values], 1))
        return Formula(Shape.STEPS if self.table == "bin_means" else Shape.LINES, self.values)

    def learn(self, data: TrainingData) -> None:
        require_values(self._fit_table(data.frames()))

    def _fit_table(self, frames: Frames) -> Tensor:
        """Fill the table from the finite values of ``frames``, and return their number for each feature."""
        if self.table == "histogram":
            count, values, probabilities = cumulative_histogram(frames, self.num_bins)
            self.levels.copy_(probabilities)
        else:
            summary = distribution(frames)
            count = summary.counts
            means = self.table == "bin_means"
            values = (
                summary.bin_means(self.num_bins) if means else summary.quantiles(midpoints(self.num_bins))
            )
        self.values.copy_(values)
        return count

    def _graph_curve(self, probabilities: Tensor) -> Tensor:
        if hasattr(self, "levels"):
            return torchscript.interpolate(probabilities, self.levels, self.values)
        return torchscript.read_table(probabilities, self.values, self.table == "bin_means")
