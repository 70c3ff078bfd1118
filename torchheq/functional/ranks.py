"""Where each frame stands in its utterance, and the choice between the two ways to compute it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.function import once_differentiable

from torchheq.functional import portable
from torchheq.functional.curves import Curve, Formula
from torchheq.functional.masks import (
    Lengths,
    as_batch,
    finish,
    frame_mask,
    full_precision,
    is_readable,
    is_surely_finite,
    like_input,
    min_mass,
    min_variance,
)
from torchheq.kernels import operators

_portable_blocks: list[None] = []  # One entry for each open block: those of two threads need not nest.


def rank_cdf(
    features: Tensor,
    lengths: Lengths = None,
    temperature: float | Tensor = 0.1,
    *,
    weights: Tensor | None = None,
) -> Tensor:
    r"""Locate each frame within its own utterance, one feature at a time.

    Computes :math:`u_t = (r_t - 1/2) / T`, where :math:`r_t` is the rank of frame :math:`t`, counted from 1.
    Ties share their mean rank, so a constant gives 0.5. Infinities rank at the ends. A NaN stays NaN, and the
    other frames are ranked without it.

    Exact ranks have no useful derivative, so the features get the gradient of :func:`soft_rank_cdf`.

    Args:
        features: Shape ``(batch, time, feature)`` or ``(time, feature)``.
        lengths: Frames in each utterance, shape ``(batch,)``. By default nothing is padding.
        temperature: Softness of the backward pass; the values do not depend on it. 0 passes no gradient.
        weights: Non-negative mass of each frame, shape ``(batch, time)`` or ``(time,)``. Then :math:`u_t` is
            the mass below frame :math:`t` plus half the mass tied with it, over the total; 0.5 if that is 0.
            The weights get their exact gradient.

    Returns:
        Levels between 0 and 1, and 0 in the padding, with the shape and dtype of ``features``.

    Example:
        >>> rank_cdf(torch.tensor([[4.0], [1.0], [1.0], [9.0]])).flatten()
        tensor([0.6250, 0.2500, 0.2500, 0.8750])
    """
    return _checked_cdf(features, lengths, temperature, weights, exact=True)


def soft_rank_cdf(
    features: Tensor,
    lengths: Lengths = None,
    temperature: float | Tensor = 0.1,
    *,
    weights: Tensor | None = None,
) -> Tensor:
    r"""A smooth :func:`rank_cdf` with an exact gradient, for the cost of a sort and in :math:`O(T)` memory.

    Computes :math:`u_t = \sum_s w_s L((x_t - x_s) / h) / \sum_s w_s`, where :math:`L` is the standard Laplace
    CDF and :math:`h` is ``temperature`` times the unweighted standard deviation of that feature in that
    utterance. So a temperature means the same at any scale and length. The kernel is that of LapSum
    (arXiv 2503.06242). Constants and infinities get no gradient, and there is no second derivative.

    Args:
        features: Shape ``(batch, time, feature)`` or ``(time, feature)``.
        lengths: Frames in each utterance, shape ``(batch,)``. By default nothing is padding.
        temperature: At least 0, which gives exact ranks. A tensor may hold one value or one per feature,
            and gets a gradient.
        weights: Non-negative mass of each frame, shape ``(batch, time)`` or ``(time,)``; gets a gradient.

    Returns:
        Levels between 0 and 1, and 0 in the padding, with the shape and dtype of ``features``.

    Example:
        >>> soft_rank_cdf(torch.tensor([[4.0], [1.0], [1.0], [9.0]]), temperature=0.5).flatten()
        tensor([0.5910, 0.2709, 0.2709, 0.8673])
    """
    return _checked_cdf(features, lengths, temperature, weights, exact=False)


@contextmanager
def portable_path() -> Iterator[None]:
    """Make the whole process rank CPU tensors with the plain torch code that other devices use."""
    _portable_blocks.append(None)
    try:
        yield
    finally:
        _portable_blocks.pop()


def uses_kernels(features: Tensor) -> bool:
    """Whether ``features`` takes the CPU fast path. An exported graph must hold standard operators only."""
    exporting = torch.compiler.is_exporting() or torch.jit.is_tracing()
    return features.is_cpu and not _portable_blocks and not exporting


def is_inference(features: Tensor, *others: Tensor | None) -> bool:
    """Whether a CPU operator that has no gradient may stand in for the torch code of an eager call."""
    if not (is_readable(features) and uses_kernels(features)):
        return False
    if not all(tensor is None or is_readable(tensor) for tensor in others):
        return False
    recording = torch.is_grad_enabled()
    return not any(
        (recording and tensor.requires_grad) or unpack_dual(tensor).tangent is not None
        for tensor in (features, *others)
        if tensor is not None
    )


def cdf(
    features: Tensor, lengths: Tensor, weights: Tensor | None, temperature: float | Tensor, *, exact: bool
) -> Tensor:
    """:func:`rank_cdf` or :func:`soft_rank_cdf` on a checked batch, with weights of the same dtype."""
    if isinstance(temperature, Tensor):
        softness = temperature.to(features).expand(features.shape[2])
    else:
        softness = features.new_full((features.shape[2],), temperature)
    if torch.is_grad_enabled() and any(
        x is not None and x.requires_grad for x in (features, weights, softness)
    ):
        return _CDF.apply(features, lengths, weights, softness, exact)
    return _forward(features, lengths, weights, None if exact else softness, keep_order=False)[0]


def apply_curve(curve: Curve, formula: Formula | None, levels: Tensor, lengths: Tensor) -> Tensor:
    """Evaluate a reference curve at a CDF's output, keeping its NaNs and the zeros of its padding."""
    if formula is not None and is_inference(levels, formula.table):
        return operators.equalize(levels, lengths, False, *formula)
    return finish(curve(fill_missing(levels)), levels, lengths)


def equalize(
    curve: Curve, formula: Formula | None, features: Tensor, lengths: Tensor, temperature: float
) -> Tensor:
    """Evaluate a reference curve at the exact levels of a checked batch, in one pass where possible."""
    if formula is not None and is_inference(features, formula.table):
        return operators.equalize(features, lengths, True, *formula)
    return apply_curve(curve, None, cdf(features, lengths, None, temperature, exact=True), lengths)


def fill_missing(levels: Tensor) -> Tensor:
    """Put missing frames at the median, so that indices stay in range and gradients finite."""
    return levels if is_surely_finite(levels) else torch.where(levels.isnan(), 0.5, levels)


def check_weights(weights: Tensor | None, features: Tensor, batch: Tensor, lengths: Tensor) -> Tensor | None:
    """Check the weights that came with ``features``, and return them to match its ``batch`` form."""
    if weights is None:
        return None
    if not isinstance(weights, Tensor):
        raise TypeError(f"weights must be a torch.Tensor, but got {type(weights).__name__}.")
    if weights.shape != features.shape[:-1]:
        raise ValueError(
            f"weights must have one entry per frame, shape {tuple(features.shape[:-1])}, "
            f"but has shape {tuple(weights.shape)}."
        )
    weights = as_batch(weights[..., None].to(batch), None)[0][..., 0]
    weights = torch.where(frame_mask(lengths, batch.shape[1]), weights, 0)
    if is_readable(weights) and (weights < 0).any():
        raise ValueError(f"weights must not be negative, but the smallest is {weights.min().item():g}.")
    return weights


def _checked_cdf(
    features: Tensor, lengths: Lengths, temperature: float | Tensor, weights: Tensor | None, *, exact: bool
) -> Tensor:
    batch, checked = as_batch(features, lengths)
    weights = check_weights(weights, features, batch, checked)
    if not isinstance(temperature, Tensor):
        valid = 0 <= temperature < torch.inf
    elif temperature.ndim > 1 or temperature.numel() not in (1, batch.shape[2]):
        raise ValueError(
            f"temperature must hold one value or one for each of the {batch.shape[2]} features, "
            f"but has shape {tuple(temperature.shape)}."
        )
    else:
        valid = not is_readable(temperature) or bool(((temperature >= 0) & temperature.isfinite()).all())
    if not valid:
        raise ValueError(f"temperature must be finite and at least 0, but got {temperature}.")
    with full_precision(batch.device.type):
        return like_input(cdf(batch, checked, weights, temperature, exact=exact), features)


def _forward(
    features: Tensor, lengths: Tensor, weights: Tensor | None, temperature: Tensor | None, keep_order: bool
) -> tuple[Tensor, Tensor]:
    if uses_kernels(features):
        return operators.cdf(features, lengths, weights, temperature, keep_order, min_variance(), min_mass())
    return portable.cdf(features, lengths, weights, temperature)


class _CDF(torch.autograd.Function):
    """The backward pass is written out, so that only the input and its order are kept for it."""

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, lengths: Tensor, weights: Tensor | None, temperature: Tensor, exact: bool
    ) -> Tensor:
        levels, order = _forward(features, lengths, weights, None if exact else temperature, keep_order=True)
        ctx.save_for_backward(features, lengths, weights, temperature, order)
        ctx.exact, ctx.kernels = exact, uses_kernels(features)
        return levels

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        features, lengths, weights, temperature, order = ctx.saved_tensors
        weights_need_grad = ctx.needs_input_grad[2]

        def gradients(softness: Tensor, with_weights: bool) -> tuple[Tensor, Tensor, Tensor]:
            arguments = grad, features, lengths, weights, softness, order
            if ctx.kernels:
                return operators.cdf_backward(*arguments, with_weights, min_variance(), min_mass())
            return portable.cdf_backward(*arguments)

        to_features, to_weights, to_log_temperature = gradients(
            temperature, weights_need_grad and not ctx.exact
        )
        if weights_need_grad and ctx.exact:
            to_weights = gradients(torch.zeros_like(temperature), True)[1]
        to_temperature = (
            None if ctx.exact else torch.where(temperature > 0, to_log_temperature / temperature, 0)
        )
        return to_features, None, to_weights if weights_need_grad else None, to_temperature, None
