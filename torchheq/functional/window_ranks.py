r"""Ranks within a sliding window: each frame gets what ``rank_cdf`` would give it in its window alone.

The backward pass is that of the soft rank, with each window's own standard deviation. With :math:`\ell` the
Laplace density, frame :math:`t` and a frame :math:`s` of its window pull on each other with

.. math:: p_{ts} = g_t w_s \ell((x_t - x_s) / h_t) / (h_t W_t),

and :math:`\ln h_t` gets the gradient :math:`-\sum_s p_{ts} (x_t - x_s)`. This code visits a few
places of every window at a time, so its memory does not depend on the window.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.dispatch import is_captured, is_differentiated
from torchheq.backends.examples import Examples
from torchheq.backends.operators import Version, operator
from torchheq.functional.masks import finish, frame_mask, min_mass, min_variance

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
    return window_ranks(features, lengths, weights, *window, temperature)


def _levels(features: Tensor, lengths: Tensor, weights: Tensor | None, *settings: Any) -> Tensor:
    window = Window(*settings[:3])
    below, total = _masses(features, lengths, weights, window)
    empty = total <= min_mass()
    levels = torch.where(empty, 0.5, below / torch.where(empty, 1, total))
    return finish(levels.clamp(max=1), features[:, window.skip :], lengths - window.skip)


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
    if is_captured():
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


def _gaps(
    features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Like :func:`_neighbours`, with how far each frame stands above them, and whether both are finite."""
    own = features[:, window.skip :]
    live = frame_mask(lengths - window.skip, own.shape[1])[..., None] & own.isfinite()
    for rows, values, present, mass in _neighbours(features, lengths, weights, window):
        finite = present & values.isfinite() & live[:, :, None]
        yield rows, torch.where(finite, own[:, :, None] - values, 0), finite, mass


def _moments(features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window) -> tuple[Tensor, ...]:
    """Each window's mass, the count, mean and variance of its gaps, and whether its frame has a gradient."""
    total = count = mean = squares = torch.zeros_like(features[:, window.skip :])
    for _, gap, finite, mass in _gaps(features, lengths, weights, window):
        total, count = total + mass.sum(2), count + finite.sum(2)
        mean, squares = mean + gap.sum(2), squares + gap.square().sum(2)
    count = count.clamp(min=1)
    mean = mean / count
    variance = squares / count - mean.square()
    return total, count, mean, variance, (variance > min_variance()) & (total > min_mass())


def _spill(
    features: Tensor, lengths: Tensor, weights: Tensor | None, window: Window, temperature: float
) -> Tensor:
    """The part of the soft ranks that moves with the features, in a form that autograd can differentiate freely."""
    total, _, _, variance, live = _moments(features, lengths, weights, window)
    sharpness, spilt = torch.where(live, variance, 1).rsqrt() / temperature, torch.zeros_like(total)
    for _, gap, finite, mass in _gaps(features, lengths, weights, window):
        side = torch.where(gap < 0, 1, -1)
        spilt = spilt + (
            mass * finite * side * (side * gap * sharpness[:, :, None]).clamp(min=-60).exp()
        ).sum(2)
    return spilt / (2 * torch.where(live, total, torch.inf))


def _to_features(
    grad: Tensor,
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    window: Window,
    temperature: float,
) -> Tensor:
    own = features[:, window.skip :]
    gaps = partial(_gaps, features, lengths, weights, window)
    total, count, mean, variance, live = _moments(features, lengths, weights, window)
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


def _backward(
    grads: list[Tensor], _: list[Tensor], needs: tuple[str, ...], *inputs: Any
) -> dict[str, Tensor]:
    """Written out, so that only the input is kept for it."""
    features, lengths, weights, size, center, skip, temperature = inputs
    arguments, gradients = (grads[0], features, lengths, weights, Window(size, center, skip)), {}
    if "weights" in needs:
        gradients["weights"] = _to_weights(*arguments)
    if "features" in needs:
        gradients["features"] = (
            _to_features(*arguments, temperature) if temperature else torch.zeros_like(features)
        )
    return gradients


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    yield *source.features(), None, 20, True, 0, 0.3
    yield *source.features(), source.fractions(*source.size[:2]), 9, False, 4, 0.3


@operator(
    _examples,
    shapes=lambda x, lengths, weights, size, center, skip, _: [(x.shape[0], x.shape[1] - skip, x.shape[2])],
    in_torch=Version(_levels, _backward),
)
def window_ranks(
    features: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
    size: int,
    center: bool,
    skip: int,
    temperature: float,
) -> Tensor:
    """:func:`window_cdf`, with the fields of its window."""
    levels, window = (
        _levels(features.detach(), lengths, weights, size, center, skip),
        Window(size, center, skip),
    )
    if not (temperature and is_differentiated(features)):
        return levels
    # This adds 0, with every derivative that the soft ranks have in the features.
    moving, fixed = (_spill(x, lengths, weights, window, temperature) for x in (features, features.detach()))
    return levels + (moving - fixed)
