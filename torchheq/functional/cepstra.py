"""The linear map from log mel energies to cepstra."""

import math

import torch
from torch import Tensor


def dct_matrix(num_cepstra: int, num_mels: int, lifter: int = 0, *, orthonormal: bool = False) -> Tensor:
    r"""Build the cosine transform of ETSI ES 201 108, so that ``cepstra = log_mels @ matrix.T``.

    Computes :math:`c_i = \sum_{k=1}^{K} f_k \cos(\pi i (k - 1/2) / K)`, unscaled. HTK's lifter :math:`L`
    multiplies row :math:`i` by :math:`1 + (L/2) \sin(\pi i / L)`.

    Args:
        num_cepstra: Number of cepstra, c0 included.
        num_mels: Number of mel filters, :math:`K`.
        lifter: :math:`L`, or 0 for no lifter.
        orthonormal: Give each row length 1 before the lifter, as Kaldi does.

    Returns:
        A float64 matrix of shape ``(num_cepstra, num_mels)``.
    """
    index = torch.arange(num_cepstra, dtype=torch.float64)[:, None]
    centers = torch.arange(num_mels, dtype=torch.float64) + 0.5
    matrix = torch.cos(math.pi * index * centers / num_mels)
    if orthonormal:
        matrix = matrix / matrix.norm(dim=1, keepdim=True)
    if lifter:
        matrix = matrix * (1 + lifter / 2 * torch.sin(math.pi * index / lifter))
    return matrix
