"""The one Gaussian mixture model: diagonal covariances, trained by EM."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from torchheq._component import Component, check_integer
from torchheq.functional.pieces import split_frames
from torchheq.functional.ranks import is_inference
from torchheq.kernels import layer_operators
from torchheq.statistics.frames import Frames, Tensors
from torchheq.statistics.kmeans import spread_points
from torchheq.statistics.moments import floor_variance, mean_and_variance

_SAMPLE_SIZE = 1 << 16
_VARIANCE_FLOOR = 0.01  # As a share of the feature's overall variance, as is usual with HTK.
_SCHEDULE = [_SAMPLE_SIZE // 4] * 12 + [_SAMPLE_SIZE] * 8  # Sampled frames in each early EM step.
_ROWS = 2048  # Frames whose posteriors are held at a time.


class Scorer:
    """A mixture in the form that scores frames by one matrix product.

    ``weights`` is ``(..., gaussian)``; ``means`` and ``variances`` are ``(..., gaussian, feature)``, so each
    utterance may have a mixture of its own. Frames are finite, ``(..., time, feature)``.
    """

    def __init__(self, weights: Tensor, means: Tensor, variances: Tensor) -> None:
        self.origin = (weights[..., None, :] @ means).detach()  # Limits cancellation in float32.
        means, precisions = (means - self.origin).mT, variances.mT.reciprocal()
        slopes = means * precisions
        penalty = torch.addcmul((2 * math.pi * variances.mT).log(), means, slopes).sum(-2, keepdim=True)
        constant = weights[..., None, :].clamp(min=1e-30).log() - 0.5 * penalty
        self.matrix = torch.cat([slopes, -0.5 * precisions, constant], -2).mT.contiguous()

    def log_joint(self, frames: Tensor) -> Tensor:
        """Return log weight + log density, ``(..., gaussian, time)``: with time last, the passes use SIMD."""
        columns = (frames.mT - self.origin.mT).contiguous()
        return self.matrix @ torch.cat([columns, columns * columns, torch.ones_like(columns[..., :1, :])], -2)

    def odds(self, frames: Tensor) -> Tensor:
        """The posteriors times some factor for each frame, ``(..., gaussian, time)``.

        They stop at 2e-22 of the highest. On speech many would otherwise be subnormal, which is ten times as slow.
        """
        scores = self.log_joint(frames)
        scores = scores.sub_(scores.detach().amax(-2, keepdim=True)).clamp_min_(-50)
        # The gradient of softmax is exactly 0 where one Gaussian takes all. That of a quotient is rounding error.
        if scores.requires_grad:
            return scores.softmax(-2)
        return scores.mul_(1 / math.log(2)).exp2_()  # On AMD processors, torch's exp is far slower than this.

    def posteriors(self, frames: Tensor) -> Tensor:
        """Shape ``(..., time, gaussian)``. Negligible values become 0, so that no product is subnormal."""
        odds = self.odds(frames)
        return threshold(odds * odds.sum(-2, keepdim=True).reciprocal(), 1e-20, 0.0, inplace=True).mT

    def expect(self, frames: Tensor, values: Tensor) -> Tensor:
        """Return ``posteriors(frames) @ values``, without keeping the posteriors."""
        if self._suits_kernel(frames, values):
            return self._by_kernel(layer_operators.expect, frames, values).mT
        rows = pad(values, (0, 1), value=1.0).mT  # The last gives the sum of the odds.
        sums = (rows @ self.odds(part) for part in self._split(frames))
        parts = [item[..., :-1, :] * item[..., -1:, :].reciprocal() for item in sums]
        return (torch.cat(parts, -1) if len(parts) > 1 else parts[0]).mT

    def total(self, frames: Tensor, values: Tensor) -> Tensor:
        """Return ``posteriors(frames).mT @ values``, the sums of an E step, likewise."""
        if self._suits_kernel(frames, values):
            return self._by_kernel(layer_operators.total, frames, values)
        pairs = zip(map(self.odds, self._split(frames)), self._split(values), strict=True)
        return reduce(
            Tensor.add_, ((rows.mT / odds.sum(-2, keepdim=True)) @ odds.mT for odds, rows in pairs)
        ).mT

    def _suits_kernel(self, frames: Tensor, values: Tensor) -> bool:
        return is_inference(frames, values, self.matrix) and frames.numel() > 0

    def _by_kernel(self, operator: Callable[..., Tensor], frames: Tensor, values: Tensor) -> Tensor:
        matrices, origins, batch, values = (
            item.reshape(-1, *item.shape[-2:]) for item in (self.matrix, self.origin, frames, values)
        )
        result = operator(matrices, origins[:, 0], batch, values)
        return result.view(*frames.shape[:-2], *result.shape[1:])

    def _split(self, frames: Tensor) -> tuple[Tensor, ...]:
        return split_frames(frames, self.matrix.numel() // self.matrix.shape[-1])


def log_joint(frames: Tensor, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Return log weight + log density, ``(..., time, gaussian)``. See :class:`Scorer` for the arguments."""
    return Scorer(weights, means, variances).log_joint(frames).mT


def posteriors(frames: Tensor, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Normalize :func:`log_joint`."""
    return Scorer(weights, means, variances).posteriors(frames)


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
        self._register_state("weights", torch.full((num_gaussians,), 1 / num_gaussians))
        self._register_state("means", torch.zeros(num_gaussians, num_features))
        self._register_state("variances", torch.ones(num_gaussians, num_features))

    def forward(self, frames: Tensor) -> Tensor:
        """Return the posterior of each Gaussian, ``(..., time, gaussian)``, for finite frames."""
        return self.scorer(frames).posteriors(frames)

    def scorer(self, like: Tensor) -> Scorer:
        """The mixture in the dtype and on the device of ``like``."""
        return Scorer(self.weights.to(like), self.means.to(like), self.variances.to(like))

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
            scorer = Scorer(*model)
            parts = [weighted_sums(scorer.posteriors(rows), rows) for rows in chunk.double().split(_ROWS)]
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
