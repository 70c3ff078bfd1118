"""Incremental maximum-likelihood linear regression of a Gaussian model's means."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.adaptation._model import check_gaussians, check_means
from torchheq.core.arguments import check_integer, check_number
from torchheq.core.module import Module
from torchheq.functional.fixed_shape import pin_if_traced
from torchheq.functional.masks import Lengths, as_batch, frame_mask, full_precision, is_readable
from torchheq.functional.pieces import split_frames
from torchheq.functional.products import matmul
from torchheq.functional.solve import solve_ridge
from torchheq.statistics.kmeans import kmeans, nearest
from torchheq.statistics.moments import floor_variance

_OFFSET_PRIOR = 0.01  # An offset needs far fewer frames than a matrix, so it gets this share of the ridge.


class MLLR(Module):
    r"""Move a model's means by one affine map for each regression class, learned from the speech heard so far.

    This is maximum-likelihood linear regression, a baseline for :class:`ModelHEQ`.

    Let :math:`\xi_m` hold a 1 and then the mean of Gaussian :math:`m`, and let :math:`\gamma_{tm}` be that
    Gaussian's posterior in frame :math:`y_t`. Feature :math:`i` of the mean becomes
    :math:`\mu_{mi} + d_i^T \xi_m`, where :math:`d_i` solves this equation, summed over the Gaussians of its
    class:

    .. math:: \sum_{t,m} \gamma_{tm} \xi_m \xi_m^T d_i / \sigma_{mi}^2
        = \sum_{t,m} \gamma_{tm} (y_{ti} - \mu_{mi}) \xi_m / \sigma_{mi}^2.

    :meth:`update` adds to these sums, a call solves them, and :meth:`reset` forgets them. They are buffers, so
    ``save`` keeps a speaker's adaptation. Always pass the original model, never an adapted one.

    Classes are k-means clusters of the means. There is no regression tree. Instead, a ridge holds each class's
    map near the one that all classes share, and that one near the identity, until they have enough frames.

    Learning from the recognizer's own transcripts works only while most of them are right. In heavy noise it can
    do worse than no adaptation.

    Args:
        num_features: Size of the last axis.
        num_classes: Number of regression classes.
        prior_frames: The strength of the ridge, as a number of frames. A map's offset is held only a hundredth
            as firmly as its matrix. 0 gives the plain maximum-likelihood maps.

    Example:
        >>> means, variances = torch.tensor([[0.0], [4.0]]), torch.ones(2, 1)
        >>> adapter = MLLR(1, 1, prior_frames=0).update(means, variances, 2 * means + 1, torch.eye(2))
        >>> adapter(means).flatten().round(decimals=3)
        tensor([1., 9.])
    """

    origin: Tensor
    scale: Tensor
    centroids: Tensor
    counts: Tensor
    gram: Tensor
    targets: Tensor

    def __init__(self, num_features: int, num_classes: int = 8, *, prior_frames: float = 1000.0) -> None:
        super().__init__()
        self.num_features = size = check_integer("num_features", num_features)
        self.num_classes = check_integer("num_classes", num_classes)
        self.prior_frames = check_number("prior_frames", prior_frames)
        for name, shape in [
            ("origin", (size,)),
            ("scale", (size,)),
            ("centroids", (num_classes, size)),
            ("counts", (num_classes,)),
            ("gram", (num_classes, size, size + 1, size + 1)),
            ("targets", (num_classes, size, size + 1, 1)),
        ]:
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32))

    def forward(self, means: Tensor) -> Tensor:
        """Return the adapted means, of the same shape ``(..., feature)``. Before any update they are unchanged."""
        check_means(means, self.num_features)
        with full_precision(means.device.type):
            flat = (
                pin_if_traced(means)
                .reshape(-1, self.num_features)
                .to(torch.promote_types(means.dtype, self.gram.dtype))
            )
            gram, targets = self.gram.to(flat), self.targets.to(flat)
            pooled = gram.sum(0)
            ridge = self.prior_frames * pooled[:, :1, :1] / self.counts.sum().clamp(min=1e-30)
            ridge = ridge * pad(torch.ones_like(flat[0]), (1, 0), value=_OFFSET_PRIOR)
            shared = solve_ridge(pooled, targets.sum(0), ridge)
            maps = (shared + solve_ridge(gram, targets - matmul(gram, shared), ridge))[..., 0]
            points, members = self._locate(flat)
            moved = flat + matmul((members[..., None] * points[:, None]).flatten(1), maps.mT.flatten(0, 1))
        return moved.reshape(means.shape).to(means.dtype)

    @torch.no_grad()
    def update(
        self,
        means: Tensor,
        variances: Tensor,
        features: Tensor,
        posteriors: Tensor,
        lengths: Lengths = None,
        *,
        states: Tensor | None = None,
    ) -> Self:
        """Add the statistics of more speech. The first update also clusters the means into classes.

        Args:
            means: Shape ``(..., feature)``, such as ``(state, gaussian, feature)``.
            variances: Diagonal covariances, of the same shape.
            features: Shape ``(batch, time, feature)`` or ``(time, feature)``. A frame with a NaN or an
                infinity is left out.
            posteriors: Each Gaussian's posterior in each frame, ``(batch, time, ...)`` or ``(time, ...)``.
            lengths: Frames in each utterance, shape ``(batch,)``.
            states: An alignment: each frame's index into the first axis of ``means``, or -1 to leave the
                frame out. ``posteriors`` then lacks that axis, which suits a large model.

        Returns:
            This adapter.
        """
        batch, checked = as_batch(features, lengths, self.num_features)
        check_gaussians(means, variances, self.num_features)
        _check_alignment(means, features, posteriors, states)
        if not features.numel():
            return self
        with full_precision(batch.device.type):
            dtype = torch.promote_types(batch.dtype, self.gram.dtype)
            flat, spread = (item.reshape(-1, self.num_features).to(dtype) for item in (means, variances))
            usable = (frame_mask(checked, batch.shape[1]) & batch.isfinite().all(2)).flatten()
            states = None if states is None else torch.where(usable, states.flatten().long(), -1)
            usable = (usable if states is None else states >= 0)[:, None]
            shares = torch.where(usable, posteriors.reshape(len(usable), -1).to(dtype), 0)
            _check_values(shares, states, len(means))
            if not self.scale.any():
                self._cluster(flat)

            # A leading 1 makes the counts come with the sums.
            frames = pad(torch.where(usable, batch.flatten(0, 1) - self.origin, 0), (1, 0), value=1.0)
            if states is None:
                totals = matmul(shares.T, frames)
            else:
                totals = frames.new_zeros(len(means), shares.shape[1], frames.shape[1])
                columns = states.clamp(min=0)[:, None], shares, frames
                for index, own, rows in zip(
                    *(split_frames(item, totals[0].numel()) for item in columns), strict=True
                ):
                    totals.index_add_(0, index[:, 0], own[..., None] * rows[:, None])
                totals = totals.flatten(0, 1)
            counts, sums = totals[:, :1], totals[:, 1:]
            self._accumulate(flat, counts, counts / spread, (sums - counts * (flat - self.origin)) / spread)
        return self

    def reset(self) -> Self:
        """Forget all speech and the classes, as for a new speaker, environment or model."""
        for buffer in self.buffers():
            buffer.zero_()
        return self

    def _cluster(self, means: Tensor) -> None:
        self.origin.copy_(means.mean(0))
        self.scale.copy_(floor_variance(means.mean(0), means.var(0, correction=0)).rsqrt())
        self.centroids.copy_(kmeans((means - self.origin) * self.scale, self.num_classes, seed=0))

    def _locate(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """The standardized means after a leading 1, and their one-hot classes."""
        points = (means - self.origin.to(means)) * self.scale.to(means)
        classes = nearest(points.detach(), self.centroids.to(means))
        members = classes[:, None] == torch.arange(self.num_classes, device=means.device)
        return pad(points, (1, 0), value=1.0), members.to(means.dtype)

    def _accumulate(self, means: Tensor, counts: Tensor, weights: Tensor, pulls: Tensor) -> None:
        points, members = self._locate(means)
        self.counts += (members * counts).sum(0)
        for index, member in enumerate(members.T):
            chosen = member * counts[:, 0] > 0
            z = points[chosen]
            self.gram[index] += matmul(weights[chosen].T[:, None] * z.T, z)
            self.targets[index] += matmul(pulls[chosen].T, z)[..., None]


def _check_alignment(means: Tensor, features: Tensor, posteriors: Tensor, states: Tensor | None) -> None:
    frames = tuple(features.shape[:-1])
    expected = {"posteriors": (posteriors, (*frames, *means.shape[states is not None : -1]))}
    if states is not None:
        expected["states"] = states, frames
    for name, (value, shape) in expected.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a torch.Tensor, but got {type(value).__name__}.")
        if value.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape} for features of shape {tuple(features.shape)} and means of "
                f"shape {tuple(means.shape)}, but has {tuple(value.shape)}."
            )
    if states is not None and (states.is_floating_point() or means.ndim < 2):
        raise TypeError("states must be integers that index the first axis of (state, ..., feature) means.")


def _check_values(shares: Tensor, states: Tensor | None, num_states: int) -> None:
    if is_readable(shares) and not ((shares >= 0) & shares.isfinite()).all():
        raise ValueError(
            "posteriors must be finite and not negative. Pass probabilities, not their logarithms."
        )
    if states is not None and is_readable(states) and states.max() >= num_states:
        raise ValueError(f"states holds {int(states.max())}, but means has only {num_states} states.")
