"""The one Gaussian mixture model: diagonal covariances, trained by EM."""

import math

import torch
from torch import Tensor

from torchheq._component import Component, check_integer
from torchheq.statistics.frames import Frames, Tensors
from torchheq.statistics.kmeans import spread_points
from torchheq.statistics.moments import floor_variance, mean_and_variance

_SAMPLE_SIZE = 1 << 16
_VARIANCE_FLOOR = 0.01  # As a share of the feature's overall variance, as is usual with HTK.
_SCHEDULE = [_SAMPLE_SIZE // 4] * 12 + [_SAMPLE_SIZE] * 8  # Sampled frames in each early EM step.
_ROWS = 2048  # Frames whose posteriors are held at a time.


def log_joint(frames: Tensor, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Return log weight + log density, ``(..., frame, gaussian)``, by two matrix products.

    ``weights`` is ``(..., gaussian)``; ``means`` and ``variances`` are ``(..., gaussian, feature)``, so each
    utterance may have a mixture of its own.
    """
    origin = (weights[..., None] * means).sum(-2, keepdim=True).detach()  # Limits cancellation in float32.
    frames, means, precisions = frames - origin, means - origin, variances.reciprocal()
    penalty = (means.square() * precisions + (2 * math.pi * variances).log()).sum(-1)
    constant = weights.clamp(min=1e-30).log() - 0.5 * penalty
    slopes = torch.cat([means * precisions, -0.5 * precisions], -1)
    return torch.cat([frames, frames.square()], -1) @ slopes.mT + constant[..., None, :]


def posteriors(frames: Tensor, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Normalize :func:`log_joint`. Negligible values become 0, because subnormal numbers are slow."""
    return torch.threshold(log_joint(frames, weights, means, variances).softmax(-1), 1e-20, 0.0)


def weighted_sums(shares: Tensor, frames: Tensor) -> Tensors:
    """The statistics of an M step: each Gaussian's count, sum and sum of squares."""
    return shares.sum(0)[:, None], shares.T @ frames, shares.T @ frames.square()


class GMM(Component):
    """A mixture with buffers ``weights`` (gaussian), ``means`` and ``variances`` (gaussian, feature)."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(self, num_features: int, num_gaussians: int) -> None:
        super().__init__()
        self.num_features = check_integer("num_features", num_features)
        self.num_gaussians = check_integer("num_gaussians", num_gaussians)
        self.register_buffer("weights", torch.full((num_gaussians,), 1 / num_gaussians))
        self.register_buffer("means", torch.zeros(num_gaussians, num_features))
        self.register_buffer("variances", torch.ones(num_gaussians, num_features))

    def forward(self, frames: Tensor) -> Tensor:
        """Return the posterior of each Gaussian, ``(..., time, gaussian)``, for finite frames."""
        return posteriors(frames, self.weights.to(frames), self.means.to(frames), self.variances.to(frames))

    def _fit(self, frames: Frames, seed: int) -> tuple[Tensor, Tensor]:
        """Run EM on a sample, then one step on all frames. Return their overall mean and variance.

        No step makes a hard choice, so data that differs by rounding gives a model that does too.
        """
        frames = frames.finite()
        sample = frames.sample(_SAMPLE_SIZE)[0].double()
        variance = floor_variance(sample.mean(0), sample.var(0, correction=0))
        start = sample[: _SCHEDULE[0]]
        means = start[spread_points(start * variance.rsqrt(), self.num_gaussians, seed)]
        model: Tensors = torch.full_like(means[:, 0], 1 / len(means)), means, 0.5 * variance.expand_as(means)

        def expect(chunk: Tensor) -> Tensors:
            parts = [weighted_sums(posteriors(rows, *model), rows) for rows in chunk.double().split(_ROWS)]
            return tuple(torch.stack(part).sum(0) for part in zip(*parts, strict=True))

        for size in _SCHEDULE:
            model = _maximize(*expect(sample[:size]))
        return self._update(*frames.total(expect))

    def _update(self, counts: Tensor, sums: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Set the mixture from totals of :func:`weighted_sums`. Return the overall mean and variance."""
        state = self.weights, self.means, self.variances
        for buffer, value in zip(state, _maximize(counts, sums, squares), strict=True):
            buffer.copy_(value)
        return _overall(counts, sums, squares)


def _overall(counts: Tensor, sums: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = mean_and_variance(counts.sum(), sums.sum(0), squares.sum(0))
    return mean, floor_variance(mean, variance)


def _maximize(counts: Tensor, sums: Tensor, squares: Tensor) -> Tensors:
    """The M step. A trace of the overall distribution gives an empty Gaussian a place and a width."""
    mean, variance = _overall(counts, sums, squares)
    trace = 1e-6
    counts = counts + trace
    means, variances = mean_and_variance(counts, sums + trace * mean, squares + trace * (variance + mean**2))
    return counts[:, 0] / counts.sum(), means, torch.maximum(variances, _VARIANCE_FLOOR * variance)
