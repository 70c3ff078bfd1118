"""What every module promises of its derivatives: each way to take one gives what ``backward`` does.

They are taken in float64, with respect to the first input and every parameter, and along fixed directions.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, func
from torch.autograd import forward_ad

from torchheq.extend._contract.subject import Subject, first, noise

_STEP = 1e-8  # Of a finite difference, relative to the point. Few kinks lie so near.


class _Problem:
    """A module as a function of ``point``, with a ``direction`` there and a ``mixture`` of its outputs."""

    def __init__(self, subject: Subject) -> None:
        self.module = subject.trained().double()
        values, *self.others = (x.double() if x.is_floating_point() else x for x in subject.inputs())
        self.parameters = dict(self.module.named_parameters())
        self.point = tuple(item.detach() for item in (values, *self.parameters.values()))
        self.direction = tuple(noise(3, *item.shape) * item.abs().mean() for item in self.point)
        self.direction = tuple(item.double() for item in self.direction)
        self.mixture = noise(4, *self.output(*self.point).shape).double()

    def output(self, values: Tensor, *parameters: Tensor) -> Tensor:
        state = dict(zip(self.parameters, parameters, strict=True))
        return first(func.functional_call(self.module, state, (values, *self.others)))

    def loss(self, *point: Tensor) -> Tensor:
        return (self.output(*point) * self.mixture).sum()

    def leaves(self, shift: float = 0) -> list[Tensor]:
        return [(x + shift * v).requires_grad_() for x, v in zip(self.point, self.direction, strict=True)]

    def gradient(self, shift: float = 0) -> Sequence[Tensor]:
        leaves = self.leaves(shift)
        return torch.autograd.grad(self.loss(*leaves), leaves, materialize_grads=True)

    def along(self, gradient: Sequence[Tensor]) -> Tensor:
        return torch.stack([(g * v).sum() for g, v in zip(gradient, self.direction, strict=True)]).sum()


def _differ(actual: Sequence[Tensor], expected: Sequence[Tensor], tolerance: float = 1e-6) -> bool:
    pairs = zip(actual, expected, strict=True)
    return not all((a - b).norm() <= tolerance * b.norm() + 1e-9 for a, b in pairs)


def forward_mode_agrees_with_backward(subject: Subject) -> None:
    problem = _Problem(subject)
    with forward_ad.dual_level():
        dual = problem.loss(*map(forward_ad.make_dual, problem.point, problem.direction))
        slope = forward_ad.unpack_dual(dual).tangent
    assert slope is not None and not _differ([slope], [problem.along(problem.gradient())])


def batches_of_gradients_agree_with_backward(subject: Subject) -> None:
    """``vmap`` over ``grad``, as for each example's own gradient, and over the backward pass alone."""
    problem = _Problem(subject)
    expected, arguments = problem.gradient(), tuple(range(len(problem.point)))
    values = torch.stack([problem.point[0] + problem.direction[0] / 100, problem.point[0]])
    each = func.vmap(lambda x: func.grad(problem.loss, arguments)(x, *problem.point[1:]))(values)
    assert not _differ([item[1] for item in each], expected)
    leaves, factors = problem.leaves(), torch.tensor([1.0, -2.0], dtype=torch.float64)
    rows = torch.autograd.grad(problem.loss(*leaves), leaves[0], factors, is_grads_batched=True)[0]
    assert not _differ([rows[0], rows[1]], [expected[0], -2 * expected[0]])


def second_derivatives_are_whole(subject: Subject) -> None:
    problem = _Problem(subject)
    leaves, factor = problem.leaves(), torch.ones((), dtype=torch.float64, requires_grad=True)
    gradient = torch.autograd.grad(
        factor * problem.loss(*leaves), leaves, create_graph=True, materialize_grads=True
    )
    assert not _differ(gradient, problem.gradient())
    slope = problem.along(gradient)
    to_factor, *curvature = torch.autograd.grad(slope, [factor, *leaves], materialize_grads=True)
    assert not _differ([to_factor], [slope]), "A penalty on the gradient would not reach the later layers."
    everything = func.grad(problem.loss, tuple(range(len(leaves))))
    assert not _differ(curvature, func.jvp(everything, problem.point, problem.direction)[1], 1e-5)
    # Exact ranks pass the gradient of soft ones, which differences cannot check.
    ahead, behind = (problem.loss(*problem.leaves(shift)) for shift in (_STEP, -_STEP))
    if not _differ([(ahead - behind) / (2 * _STEP)], [slope], 1e-5):
        pairs = zip(problem.gradient(_STEP), problem.gradient(-_STEP), strict=True)
        changes = [(a - b) / (2 * _STEP) for a, b in pairs]
        floor = 1e-6 * max(item.norm() for item in gradient)
        assert all((a - b).norm() <= 1e-3 * b.norm() + floor for a, b in zip(curvature, changes, strict=True))


def the_output_may_be_masked_in_place(subject: Subject) -> None:
    """As SpecAugment does."""
    problem = _Problem(subject)
    leaves = problem.leaves()
    output = problem.output(*leaves)
    output[..., 0] = 0
    actual = torch.autograd.grad(output, leaves, problem.mixture, materialize_grads=True)
    problem.mixture[..., 0] = 0
    assert not _differ(actual, problem.gradient())
