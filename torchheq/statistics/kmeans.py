"""k-means on points that fit in memory, such as a sample of frames. Scale them to choose the metric."""

import torch
from torch import Tensor

from torchheq.functional.products import matmul


def spread_points(points: Tensor, count: int, seed: int) -> Tensor:
    """Pick the indices of ``count`` well-separated points (k-means++). They repeat if too few differ."""
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(count, dtype=torch.float64, generator=generator, device="cpu").tolist()
    # Nothing large is allocated in the loop, and nothing small outlives a turn. Otherwise glibc's malloc may put
    # the small in the hole that the large has left, and the heap grows by a copy of the points in every turn.
    distances, gaps = torch.ones_like(points[:, 0]), torch.empty_like(points)
    chosen = points.new_empty(count, dtype=torch.int64)
    for turn, draw in enumerate(draws):
        cumulative = distances.cumsum(0)
        index = torch.searchsorted(cumulative, draw * cumulative[-1:]).clamp(max=len(points) - 1)
        latest = torch.sub(points, points[index], out=gaps).square_().sum(1)
        distances = torch.minimum(distances, latest) if turn else latest
        chosen[turn : turn + 1] = index
    return chosen


def nearest(points: Tensor, centroids: Tensor) -> Tensor:
    """The index of the centroid nearest to each of the ``(..., feature)`` points."""
    return (matmul(points, centroids.T) - 0.5 * centroids.square().sum(1)).argmax(-1)


def kmeans(points: Tensor, count: int, seed: int, iterations: int = 25) -> Tensor:
    """Return ``(count, feature)`` centroids. A cluster that loses all its points stays where it was."""
    centroids = points[spread_points(points, count, seed)]
    for _ in range(iterations):
        members = nearest(points, centroids)
        sizes = torch.bincount(members, minlength=count)[:, None]
        sums = torch.zeros_like(centroids).index_add(0, members, points)
        centroids = torch.where(sizes > 0, sums / sizes.clamp(min=1), centroids)
    return centroids
