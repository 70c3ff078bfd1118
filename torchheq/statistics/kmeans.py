"""k-means on points that fit in memory, such as a sample of frames. Scale them to choose the metric."""

import torch
from torch import Tensor


def spread_points(points: Tensor, count: int, seed: int) -> Tensor:
    """Pick the indices of ``count`` well-separated points (k-means++). They repeat if too few differ."""
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(count, dtype=torch.float64, generator=generator, device="cpu").to(points.device)
    distances = torch.ones_like(points[:, 0])
    chosen: list[Tensor] = []
    for draw in draws:
        cumulative = distances.cumsum(0)
        index = torch.searchsorted(cumulative, draw[None] * cumulative[-1]).clamp(max=len(points) - 1)
        latest = (points - points[index]).square().sum(1)
        distances = torch.minimum(distances, latest) if chosen else latest
        chosen.append(index)
    return torch.cat(chosen)


def nearest(points: Tensor, centroids: Tensor) -> Tensor:
    """The index of the centroid nearest to each of the ``(..., feature)`` points."""
    return (points @ centroids.T - 0.5 * centroids.square().sum(1)).argmax(-1)


def kmeans(points: Tensor, count: int, seed: int, iterations: int = 25) -> Tensor:
    """Return ``(count, feature)`` centroids. A cluster that loses all its points stays where it was."""
    centroids = points[spread_points(points, count, seed)]
    for _ in range(iterations):
        members = nearest(points, centroids)
        sizes = torch.bincount(members, minlength=count)[:, None]
        sums = torch.zeros_like(centroids).index_add(0, members, points)
        centroids = torch.where(sizes > 0, sums / sizes.clamp(min=1), centroids)
    return centroids
