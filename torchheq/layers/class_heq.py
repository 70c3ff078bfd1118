"""HEQ for each k-means class."""

import math

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.frames import Tensors
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional.curves import interpolate
from torchheq.functional.products import matmul
from torchheq.layers.cdf import CDF
from torchheq.layers.class_wise import ClassWiseHEQ, own_levels
from torchheq.layers.table import TableHEQ
from torchheq.statistics.kmeans import kmeans, nearest
from torchheq.statistics.moments import floor_variance
from torchheq.statistics.quantiles import cumulative_histogram

_SAMPLE_SIZE = 1 << 16
_TYING_STARTS = 30


class ClassHEQ(ClassWiseHEQ):
    """Equalize the frames of each acoustic class among themselves, to that class's training histogram.

    This is the class-based HEQ of EURASIP JASP 2007, article 67870 (equations 11 to 14). All frames are first
    equalized together by ``.global_heq``, a :class:`TableHEQ`. Each then goes to the nearest of ``num_clusters``
    k-means centroids, which a second k-means has tied into ``num_classes`` classes. It needs no labels. The paper
    does not say which covariance its Mahalanobis distance uses; ours is the diagonal one of all equalized
    training frames.

    The choice of class passes no gradient; the ranks within a class do.

    The fitted curve returns features on the scale of the training data, and not standardized ones. Before a neural
    model, use :class:`PHEQ`, or put :class:`CMVN` first.

    Args:
        num_features: Size of the last axis.
        num_classes: Number of tied classes, each with its own histograms.
        num_clusters: Number of centroids. If it equals ``num_classes``, each centroid is a class.
        num_bins: Bins of equal width in each cumulative histogram.
        min_frames: A class with fewer frames in the utterance gets global HEQ.
        cdf: How a frame's CDF value is found, globally and within a class; :class:`Rank` by default.
        trainable: Make the classes' tables a parameter, which ``fit`` fills. The choice of class stays fixed.

    Example:
        >>> layer = ClassHEQ(13).fit([torch.randn(200, 13) for _ in range(5)])
        >>> layer(torch.randn(2, 90, 13), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 13])
    """

    mean: Tensor
    scale: Tensor
    centroids: Tensor
    classes: Tensor
    levels: Tensor  # The CDF value of each entry of `values`.
    values: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self,
        num_features: int,
        num_classes: int = 6,
        num_clusters: int = 60,
        *,
        num_bins: int = 64,
        min_frames: int = 5,
        cdf: CDF | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.num_classes = check_integer("num_classes", num_classes)
        self.num_clusters = check_integer("num_clusters", num_clusters, self.num_classes)
        self.min_frames = check_integer("min_frames", min_frames)
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.global_heq = TableHEQ(num_features, num_bins, table="histogram", cdf=cdf)
        self.num_bins = self.global_heq.num_bins
        self.register_state("mean", torch.zeros(num_features))
        self.register_state("scale", torch.ones(num_features))
        self.register_state("centroids", torch.zeros(num_clusters, num_features))  # In standard deviations.
        self.register_state("classes", torch.zeros(num_clusters))
        shape = num_classes, num_features, num_bins + 1
        self.register_state("levels", torch.zeros(shape))
        self.register_state("values", torch.zeros(shape), trainable=trainable)

    def _weigh(self, equalized: Tensor) -> Tensor:
        points = ((equalized.detach() - self.mean.to(equalized)) * self.scale.to(equalized)).nan_to_num()
        classes = self.classes.to(points).round()[nearest(points, self.centroids.to(points))]
        return (classes[..., None] == torch.arange(self.num_classes, device=classes.device)).to(equalized)

    def _mix(
        self, equalized: Tensor, weights: Tensor, counts: Tensor, probabilities: Tensor, lengths: Tensor
    ) -> Tensor:
        # Class j's probabilities move to [2j, 2j + 1], so that one table per feature serves all classes.
        starts = 2 * torch.arange(self.num_classes, dtype=weights.dtype, device=weights.device)
        moved = self.levels.to(weights) + starts[:, None, None]
        knots, values = (table.transpose(0, 1).flatten(1) for table in (moved, self.values))
        output = interpolate(
            own_levels(weights, probabilities) + matmul(weights, starts[:, None]), knots, values
        )
        return torch.where((weights * counts).sum(-1, keepdim=True) >= self.min_frames, output, equalized)

    def learn(self, data: TrainingData) -> None:
        self.learn_inner(self.global_heq, data)
        frames = data.frames(lambda batch: (self.global_heq(batch.features, batch.lengths),))
        sample = frames.finite().sample(_SAMPLE_SIZE)[0].double()
        mean = sample.mean(0)
        scale = floor_variance(mean, sample.var(0, correction=0)).rsqrt()
        centroids = kmeans((sample - mean) * scale, self.num_clusters, data.seed)
        self.mean.copy_(mean)
        self.scale.copy_(scale)
        self.centroids.copy_(centroids)
        self.classes.copy_(_tie(centroids, self.num_classes, data.seed))

        def select(batch: Batch) -> Tensors:
            """Give each class its own columns, in which the frames of other classes are missing."""
            members = self._weigh(self.global_heq(batch.features, batch.lengths)).bool()
            return (torch.where(members[..., None], batch.features[:, :, None], torch.nan).flatten(2),)

        count, values, probabilities = cumulative_histogram(data.frames(select), self.num_bins)
        seen = count.view(self.num_classes, -1, 1) > 0
        for name, table in ("levels", probabilities), ("values", values):
            state, fallback = getattr(self, name), getattr(self.global_heq, name)
            state.copy_(torch.where(seen, table.view(state.shape), fallback.to(table)))


def _tie(centroids: Tensor, num_classes: int, seed: int) -> Tensor:
    """Group the centroids. k-means on so few points often sticks, so keep the best of many starts."""
    best, lowest = centroids, math.inf
    for start in range(_TYING_STARTS):
        centres = kmeans(centroids, num_classes, (seed * _TYING_STARTS + start) % 2**63, iterations=10)
        distortion = float((centroids - centres[nearest(centroids, centres)]).square().sum())
        if distortion < lowest - 1e-6:  # Rounding must not choose between two numberings of one grouping.
            best, lowest = centres, distortion
    return nearest(centroids, best)
