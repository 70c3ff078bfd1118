"""``functional.context_equations`` on a GPU: the curve's and the equations' kernels, with torch's products between.

Autograd would take twice as many launches. Here each step writes its result in the layout that the next one reads.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.backends.constants import CONTEXT_FRAMES, CONTEXT_REACH, CONTEXT_STEP, Shape
from torchheq.backends.devices import rounds_products
from torchheq.backends.triton import basis_equations, curve
from torchheq.compat.torch_names import softmax_gradient

GRADIENTS = ("levels", "table", "scores", "moments", "penalties")

_SIGMOIDS = int(Shape.SIGMOIDS)
_MARGINS = 0, 0, CONTEXT_REACH, CONTEXT_REACH


def _product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for a matrix ``right``, out of reach of TF32 and, by ``out=``, of autocast."""
    rows = left.flatten(0, -2)
    if rounds_products(left):
        product = torch.mm(rows.double(), right.double()).float()
    else:
        product = torch.mm(rows, right, out=rows.new_empty(len(rows), right.shape[1]))
    return product.unflatten(0, left.shape[:-1])


def _powers(components: Tensor, origin: Tensor) -> Tensor:
    """``[d, d * d, 1]``, where ``d`` is each frame's context less the origin."""
    windows = pad(components, _MARGINS).unfold(1, 2 * CONTEXT_REACH + 1, 1)[..., ::CONTEXT_STEP].mT
    size, parts = origin.shape[1], windows.shape[2:]
    powers = components.new_empty(*components.shape[:2], 2 * size + 1)
    centred, squares, ones = powers.split(size, 2)
    torch.sub(windows, origin.reshape(parts), out=centred.unflatten(2, parts))
    torch.mul(centred, centred, out=squares)
    ones.fill_(1)
    return powers


def _to_components(to_powers: Tensor, powers: Tensor) -> Tensor:
    """The gradient of :func:`_powers`. A frame collects its part from each context that holds it."""
    (batch, time, _), size = powers.shape, powers.shape[2] // 2
    to_context = torch.addcmul(to_powers[..., :size], to_powers[..., size:-1], powers[..., :size], value=2)
    padded, count = pad(to_context, _MARGINS).contiguous(), size // CONTEXT_FRAMES
    # It is the last part of the earliest such context, and one part sooner in each that follows.
    strides = (time + 2 * CONTEXT_REACH) * size, size, CONTEXT_STEP * size - count, 1
    return padded.as_strided((batch, time, CONTEXT_FRAMES, count), strides, size - count).sum(2)


def _inputs(by_feature: Tensor, lengths: Tensor, table: Tensor, slope: float) -> tuple[Any, ...]:
    """The arguments of ``basis_equations``, from the levels, weights and targets with time last."""
    levels, weights, targets = by_feature.mT
    return levels[:, None], None, weights, targets, lengths, _SIGMOIDS, table.shape[1], slope


def forward(
    levels: Tensor, lengths: Tensor, table: Tensor, slope: float, *mixture: Tensor, keep: bool
) -> list[Tensor]:
    (projection, scores, origin, moments, penalties), (batch, time, width) = mixture, levels.shape
    filled = levels.nan_to_num(0.5)
    output = curve.forward(filled, lengths, _SIGMOIDS, table, slope)
    powers = _powers(_product(output, projection), origin)
    posteriors = _product(powers, scores.T).softmax(2)
    expected = _product(posteriors, moments)
    (precision, pull), by_feature = expected.chunk(2, 2), levels.new_empty(3, batch, width, time)
    by_feature[0].copy_(levels.mT)
    torch.add(precision, penalties, out=by_feature[1].mT)
    torch.addcmul(pull, precision, output, value=-1, out=by_feature[2].mT)
    sums = basis_equations.forward(*_inputs(by_feature, lengths, table, slope))
    return [*sums, filled, output, powers, posteriors, expected, by_feature] if keep else sums


def kept(levels: Tensor, *others: Any) -> list[Tensor]:
    """The steps of ``forward``, in its order."""
    (batch, time, width), (count, size) = levels.shape, others[4].shape
    steps = [levels.new_empty(batch, time, last) for last in (width, width, size, count, 2 * width)]
    return [*steps, levels.new_empty(3, batch, width, time)]


def backward(
    grads: list[Tensor], kept: list[Tensor], needs: tuple[str, ...], levels: Tensor, *others: Any
) -> dict[str, Tensor]:
    lengths, table, slope, projection, scores, _, moments, _ = others
    filled, output, powers, posteriors, expected, by_feature = kept
    direct = basis_equations.backward(grads, [], (), *_inputs(by_feature, lengths, table, slope))
    to_expected, width = torch.empty_like(expected), levels.shape[2]
    to_pull = to_expected[..., width:].copy_(direct["targets"])
    torch.addcmul(direct["weights"], to_pull, output, value=-1, out=to_expected[..., :width])
    to_log_joint = softmax_gradient(_product(to_expected, moments.T), posteriors)
    through_context = _product(_to_components(_product(to_log_joint, scores), powers), projection.T)
    to_output = through_context.addcmul_(expected[..., :width], to_pull, value=-1)
    gradients = curve.basis_gradients(filled, lengths, _SIGMOIDS, table, slope, to_output, of_levels=True)
    # A level that was filled in differs from its NaN, and gets no gradient.
    torch.addcmul(direct["levels"][:, 0], gradients["levels"], filled == levels, out=gradients["levels"])
    return gradients | {
        "scores": _product(to_log_joint.flatten(0, 1).T, powers.flatten(0, 1)),
        "moments": _product(posteriors.flatten(0, 1).T, to_expected.flatten(0, 1)),
        "penalties": direct["weights"].sum((0, 1)),
    }
