"""Least squares: the normal equations and the one regularized solver."""

import torch
from torch import Tensor

from torchheq.backends.constants import RIDGE_EPSILONS
from torchheq.backends.devices import without_magma
from torchheq.backends.dispatch import takes_shortcuts
from torchheq.backends.modes import is_captured, is_exported
from torchheq.functional.products import matmul, precisely

_MAX_SYSTEMS = 65_535  # ROCm's solver fails on a larger batch.


def normal_equations(basis: Tensor, weights: Tensor, weighted_targets: Tensor) -> tuple[Tensor, Tensor]:
    """Sum w z z' and (w y) z over time, for each feature.

    Args:
        basis: z, shape ``(..., time, feature, term)``; fastest if time is contiguous in memory.
        weights: w, shape ``(..., time, feature)``.
        weighted_targets: w y, of the same shape.

    Returns:
        Matrices ``(..., feature, term, term)`` and right-hand sides ``(..., feature, term, 1)``.
    """
    z = basis.movedim(-3, -1)
    gram = matmul(z * weights.mT.contiguous()[..., None, :], z.mT)
    return gram, matmul(z, weighted_targets.mT.contiguous()[..., None])


def solve_ridge(gram: Tensor, rhs: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """Solve ``(gram + ridge I) x = rhs`` for a batch of positive semi-definite matrices.

    ``rhs`` is ``(..., term, column)`` with the same batch. See :func:`add_ridge`.
    """
    return solve(add_ridge(gram, ridge), rhs)


def add_ridge(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """Return ``gram + ridge I``, where ``ridge`` broadcasts against ``(..., 1, 1)``.

    A little more ridge, just above the matrix's rounding error, keeps the solution of a singular system finite.
    """
    precision = torch.finfo(gram.dtype)
    scale = gram.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
    ridge = ridge + RIDGE_EPSILONS * precision.eps * scale + precision.tiny**0.5
    return torch.addcmul(gram, ridge, torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))


def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve a batch of systems whose matrices have had their ridge added."""
    return _eliminate(matrix, rhs) if is_exported() else precisely(_solve, matrix, rhs)


def _solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    if matrix.numel() > _MAX_SYSTEMS * matrix.shape[-1] ** 2:
        parts = (item.flatten(0, -3).split(_MAX_SYSTEMS) for item in (matrix, rhs))
        return torch.cat([_solve(*part) for part in zip(*parts, strict=True)]).reshape(rhs.shape)
    if takes_shortcuts(matrix):
        return torch.linalg.solve(matrix, rhs)
    if is_captured():  # The compiler cannot enter the block below.
        return torch.linalg.solve_ex(matrix, rhs).result
    with without_magma(matrix.device):
        return torch.linalg.solve_ex(
            matrix, rhs
        ).result  # The same, less the check that waits for the device.


def _eliminate(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Gauss-Jordan elimination, since ONNX has no solver. A positive definite matrix needs no pivoting."""
    system = torch.cat([matrix, rhs], -1)
    for _ in range(matrix.shape[-1]):
        # Each step drops the first column and moves the first row to the end, so the rows finish in order.
        row = system[..., :1, 1:] / system[..., :1, :1]
        system = torch.cat([system[..., 1:, 1:] - system[..., 1:, :1] * row, row], -2)
    return system
