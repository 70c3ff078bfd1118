"""``functional.blend`` in one call each way. On small batches, its dozens of torch calls cost more than ranking."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchheq.kernels import blocks
from torchheq.kernels.blocks import Span, Work, array
from torchheq.kernels.compiler import kernel
from torchheq.kernels.lanes import LANES, get, like, load, prefetch, store, where
from torchheq.kernels.maths import exp, is_finite
from torchheq.kernels.moments import standardize


def _settings(curvatures: Tensor, shares: Tensor, min_curvature: float, num_levels: int) -> ndarray:
    """Rows of c, the mean m, the scale 1 / s, the share, and the derivatives in c of m and of log(1 / s)."""
    c = array(curvatures).astype(np.float64)
    c[abs(c) < min_curvature] = min_curvature
    levels = (np.arange(num_levels) + 0.5) / num_levels
    curve, averages = (
        np.exp(levels[:, None] * c),
        np.stack([np.ones(num_levels), levels])[..., None] / num_levels,
    )
    (mean, slope), (squares, products) = (averages * curve).sum(1), (averages * (curve * curve)).sum(1)
    variance = squares - mean * mean
    scale, stretch = np.sign(c) / np.sqrt(variance), (mean * slope - products) / variance
    return np.array([c, mean, scale, array(shares), slope, stretch])


@kernel
def _mix(
    span: Span,
    work: Work,
    utterance: ndarray,
    levels: ndarray,
    output: ndarray,
    settings: ndarray,
    min_variance: float,
) -> None:
    length, start, stop = span
    standard = work[0][0]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, standard)
        standardize(standard, length, True, min_variance)
        c, mean, share = (
            like(load(settings, 0, first), levels),
            load(settings, 1, first),
            load(settings, 3, first),
        )
        gain = share * load(settings, 2, first)
        for t in range(length):
            prefetch(utterance, t, first + LANES)
            prefetch(levels, t, first + LANES)
            prefetch(output, t, first + LANES)
            equalized = (exp(c * load(levels, t, first)) - mean) * gain
            store(output, t, first, equalized + (1 - share) * get(standard, t))
        blocks.clear_padding(output, length, first)


@kernel
def _gradients(
    span: Span,
    work: Work,
    utterance: ndarray,
    levels: ndarray,
    incoming: ndarray,
    to_features: ndarray,
    to_levels: ndarray,
    to_settings: ndarray,
    settings: ndarray,
    min_variance: float,
) -> None:
    """``to_features`` is empty if it is not needed."""
    length, start, stop = span
    standard = work[0][0]
    for first in range(start, stop, LANES):
        blocks.read(utterance, length, first, standard)
        inverse, count = standardize(standard, length, True, min_variance)
        c, scale, share = (
            like(load(settings, 0, first), levels),
            load(settings, 2, first),
            load(settings, 3, first),
        )
        # Sums over the frames of the incoming gradient times 1, z, exp(c u) and u exp(c u).
        plain = by_standard = by_curve = by_slope = like(0, np.float64)
        for t in range(length):
            prefetch(utterance, t, first + LANES)
            prefetch(levels, t, first + LANES)
            prefetch(incoming, t, first + LANES)
            prefetch(to_levels, t, first + LANES)
            z = get(standard, t)
            present = z == z
            grad = like(where(present, load(incoming, t, first), 0), np.float64)
            level = where(present, load(levels, t, first), 0)
            product = grad * exp(c * level)
            plain, by_standard = plain + grad, by_standard + grad * where(present, z, 0)
            by_curve, by_slope = by_curve + product, by_slope + product * level
            store(to_levels, t, first, product * (share * scale * c))
        blocks.clear_padding(to_levels, length, first)
        centred = by_curve - load(settings, 1, first) * plain
        bend = by_slope - load(settings, 4, first) * plain + load(settings, 5, first) * centred
        store(to_settings, 0, first, share * scale * bend)
        store(to_settings, 1, first, scale * centred - by_standard)
        if len(to_features):
            plain, by_standard, gain = plain / count, by_standard / count, (1 - share) * inverse
            for t in range(length):
                prefetch(to_features, t, first + LANES)
                change = load(incoming, t, first) - (plain + get(standard, t) * by_standard)
                store(to_features, t, first, where(is_finite(load(utterance, t, first)), gain * change, 0))
            blocks.clear_padding(to_features, length, first)


def blend(
    features: Tensor,
    levels: Tensor,
    lengths: Tensor,
    curvatures: Tensor,
    shares: Tensor,
    min_curvature: float,
    num_levels: int,
    min_variance: float,
) -> Tensor:
    """Return the blend of the reference at ``levels`` and the standardized ``features``."""
    x, settings = array(features), _settings(curvatures, shares, min_curvature, num_levels)
    output = blocks.empty(x.shape, x.dtype)
    blocks.run(_mix, lengths, (x, array(levels), output), settings, min_variance, planes=1, effort=0.5)
    return torch.from_numpy(output)


def blend_backward(
    grad: Tensor,
    features: Tensor,
    levels: Tensor,
    lengths: Tensor,
    curvatures: Tensor,
    shares: Tensor,
    features_need_grad: bool,
    min_curvature: float,
    num_levels: int,
    min_variance: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients of the features (if needed), the levels, and the stacked curvatures and shares."""
    x, settings = array(features), _settings(curvatures, shares, min_curvature, num_levels)
    batch, time, width = x.shape
    to_features = blocks.empty((batch, time * features_need_grad, width), x.dtype)
    to_levels, to_settings = blocks.empty(x.shape, x.dtype), np.empty((batch, 2, width))
    batched = x, array(levels), array(grad), to_features, to_levels, to_settings
    blocks.run(_gradients, lengths, batched, settings, min_variance, planes=1, effort=0.5)
    total = to_settings.sum(0).astype(x.dtype)
    return torch.from_numpy(to_features), torch.from_numpy(to_levels), torch.from_numpy(total)
