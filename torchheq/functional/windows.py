r"""Ranks within a sliding window: each frame gets what ``rank_cdf`` would give it in its window alone.

The backward pass is that of the soft rank, with each window's own standard deviation. With :math:`\ell` the
Laplace density, frame :math:`t` and a frame :math:`s` of its window pull on each other with

.. math:: p_{ts} = g_t w_s \ell((x_t - x_s) / h_t) / (h_t W_t),

and :math:`\ln h_t` gets the gradient :math:`-\sum_s p_{ts} (x_t - x_s)`. The portable path visits a few
places of every window at a time, so its memory does not depend on the window.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torchheq.functional.masks import finish, frame_mask, min_mass, min_variance
from torchheq.functional.ranks import uses_kernels
from torchheq.kernels import window_operators

_BLOCK_VALUES = 1 << 22  # Small inputs take many places at a time, to launch few kernels.
_TRACED_BLOCK = 32  # A traced graph cannot choose by the size of its input.


class Window(NamedTuple):
    """Which frames are ranked against which. The first ``skip`` frames are context, and have no output."""

    size: int
    center: bool
    skip: int


def window_cdf(
    features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window, temperature: float
) -> Tensor:
    """Exact levels of a checked batch. ``lengths`` and ``weights`` cover the skipped frames too."""
    if torch.is_grad_enabled() and (
        features.requires_grad or (weights is not None and weights.requires_grad)
    ):
        return _WindowCDF.apply(features, lengths, weights, *window, temperature)
    return _forward(features, lengths, weights, window)


def _forward(features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window) -> Tensor:
    if uses_kernels(features):
        return window_operators.cdf(features, lengths, weights, *window, min_mass())
    own = features[:, window.skip :]
    below, total = _masses(features, lengths, weights, window)
    levels = torch.where(total <= min_mass(), 0.5, (below / total).clamp(max=1))
    return finish(levels, own, lengths - window.skip)


def _neighbours(
    features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield blocks of places: their rows in the flattened batch, then values, presence and mass.

    The rows are ``(batch, time, place)``, and the others ``(batch, time, place, feature)``.
    """
    batch, time, width = features.shape
    frames, ends = torch.arange(window.skip, time, device=features.device), lengths[:, None]
    if window.center:
        start = torch.minimum(frames - window.size // 2, ends - window.size).clamp(min=0)
        stop = torch.minimum(start + window.size, ends)
    else:
        start, stop = (frames - window.size + 1).clamp(min=0)[None], torch.minimum(frames + 1, ends)
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        size, step = window.size, _TRACED_BLOCK
    else:
        size, step = min(window.size, time), max(1, _BLOCK_VALUES // max(1, batch * len(frames) * width))
    origins = torch.arange(batch, device=features.device)[:, None, None] * time
    for first in range(0, size, step):
        places = start[..., None] + torch.arange(first, min(first + step, size), device=features.device)
        rows = origins + places.clamp(max=time - 1)
        values = torch.nn.functional.embedding(rows, features.flatten(0, 1))
        present = (places < stop[..., None])[..., None] & ~values.isnan()
        mass = present.to(values.dtype)
        yield rows, values, present, mass if weights is None else mass * weights.flatten()[rows][..., None]


def _steps(own: Tensor, values: Tensor) -> Tensor:
    return torch.where(values == own[:, :, None], 0.5, (values < own[:, :, None]).to(own.dtype))


def _masses(
    features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window
) -> tuple[Tensor, Tensor]:
    """The mass below each frame plus half that tied with it, and the mass of its window."""
    own = features[:, window.skip :]
    below = total = torch.zeros_like(own)
    for _, values, _, mass in _neighbours(features, lengths, weights, window):
        below, total = below + (mass * _steps(own, values)).sum(2), total + mass.sum(2)
    return below, total


def _to_weights(grad: Tensor, features: Tensor, lengths: Tensor, weights: Tensor, window: Window) -> Tensor:
    own = features[:, window.skip :]
    below, total = _masses(features, lengths, weights, window)
    counted = frame_mask(lengths - window.skip, own.shape[1])[..., None] & ~own.isnan() & (total > min_mass())
    scaled, levels = (torch.where(counted, item / total, 0)[:, :, None] for item in (grad, below))
    sums = torch.zeros_like(weights.flatten())
    for rows, values, present, _ in _neighbours(features, lengths, None, window):
        sums = sums.index_add(
            0, rows.flatten(), (scaled * present * (_steps(own, values) - levels)).sum(3).flatten()
        )
    return sums.view_as(weights)


def _to_features(
    grad: Tensor,
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    window: Window,
    temperature: float,
) -> Tensor:
    own = features[:, window.skip :]
    live = frame_mask(lengths - window.skip, own.shape[1])[..., None] & own.isfinite()

    def gaps() -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        for rows, values, present, mass in _neighbours(features, lengths, weights, window):
            finite = present & values.isfinite() & live[:, :, None]
            yield rows, torch.where(finite, own[:, :, None] - values, 0), finite, mass

    total = count = mean = squares = torch.zeros_like(own)
    for _, gap, finite, mass in gaps():
        total, count = total + mass.sum(2), count + finite.sum(2)
        mean, squares = mean + gap.sum(2), squares + gap.square().sum(2)
    count = count.clamp(min=1)
    mean = mean / count
    variance = squares / count - mean.square()
    live = live & (variance > min_variance()) & (total > min_mass())
    sharpness = torch.where(live, variance.rsqrt() / temperature, 0)
    scale = torch.where(live, 0.5 * sharpness * grad / total, 0)

    sums, pulled, moment = (
        torch.zeros_like(features.flatten(0, 1)),
        torch.zeros_like(own),
        torch.zeros_like(own),
    )
    for rows, gap, finite, mass in gaps():
        pulls = scale[:, :, None] * mass * finite * (gap.abs() * -sharpness[:, :, None]).clamp(min=-60).exp()
        sums = sums.index_add(0, rows.flatten(), -pulls.flatten(0, 2))
        pulled, moment = pulled + pulls.sum(2), moment + (pulls * gap).sum(2)
    stretch = torch.where(live, moment / (count * variance), 0)
    for rows, gap, finite, _ in gaps():
        sums = sums.index_add(
            0, rows.flatten(), (stretch[:, :, None] * finite * (gap - mean[:, :, None])).flatten(0, 2)
        )
    return sums.view(features.shape) + pad(pulled, (0, 0, window.skip, 0))


class _WindowCDF(torch.autograd.Function):
    """The backward pass is written out, so that only the input is kept for it."""

    @staticmethod
    def forward(
        ctx: Any,
        features: Tensor,
        lengths: Tensor,
        weights: Tensor | None,
        size: int,
        center: bool,
        skip: int,
        temperature: float,
    ) -> Tensor:
        ctx.save_for_backward(features, lengths, weights)
        ctx.window, ctx.temperature, ctx.kernels = (size, center, skip), temperature, uses_kernels(features)
        return _forward(features, lengths, weights, Window(size, center, skip))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        features, lengths, weights = ctx.saved_tensors
        arguments, window = (grad, features, lengths, weights), Window(*ctx.window)
        to_weights = _to_weights(*arguments, window) if ctx.needs_input_grad[2] else None
        if not (ctx.needs_input_grad[0] and ctx.temperature):
            to_features = torch.zeros_like(features)
        elif ctx.kernels:
            to_features = window_operators.cdf_backward(
                *arguments, *window, min_mass(), ctx.temperature, min_variance()
            )
        else:
            to_features = _to_features(*arguments, window, ctx.temperature)
        return to_features, None, to_weights, None, None, None, None
