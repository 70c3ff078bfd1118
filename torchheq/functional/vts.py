r"""First-order vector Taylor series: a mixture of clean speech, carried through noise and a channel.

With :math:`C` the cosine transform (or the identity for log-mels), noise :math:`n` and channel :math:`h`,

.. math:: y = x + g(x), \qquad g(x) = h + C \ln(1 + \exp(p \, C^+ (n - x - h))) / p.

Linearized at the mean of Gaussian :math:`k`, :math:`y` has derivative :math:`F_k` in :math:`n`, and
:math:`I - F_k` in :math:`x` and in :math:`h`. For cepstra :math:`F_k` is one full matrix. Log-mels do not
interact, so there it is one 1 x 1 block per feature; either way its axes are ``(..., block, row, column)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus, threshold

from torchheq.functional.products import matmul
from torchheq.functional.solve import solve_ridge


class Environment(NamedTuple):
    """What distorts each utterance; each is ``(batch, feature)``."""

    noise: Tensor
    noise_variance: Tensor
    channel: Tensor


class NoisyMixture(NamedTuple):
    """Each utterance's g, means and variances, ``(batch, gaussian, feature)``, and the blocks of F."""

    shifts: Tensor
    means: Tensor
    variances: Tensor
    jacobians: Tensor


def edge_noise(values: Tensor, usable: Tensor, count: int, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and the variance plus ``floor``, of each utterance's first and last ``count`` usable frames."""
    seen = usable.long().cumsum(1)
    edges = (usable & ((seen <= count) | (seen > seen[:, -1:] - count))).to(values.dtype)[:, None]
    edges = edges / edges.sum(2, keepdim=True).clamp(min=1)
    mean = matmul(edges, values)
    return mean[:, 0], matmul(edges, (values - mean).square())[:, 0] + floor


def distort(
    means: Tensor,
    variances: Tensor,
    environment: Environment,
    transform: tuple[Tensor, Tensor] | None,
    exponent: float,
) -> NoisyMixture:
    """Carry ``(gaussian, feature)`` Gaussians into each environment. ``transform`` is C and its inverse."""
    # In memory the Gaussians go last, where torch uses SIMD.
    noise, noise_variance, channel = (item[..., None] for item in environment)
    means, variances = means.mT.contiguous(), variances.mT.contiguous()
    gaps = exponent * (noise - channel - means)
    if transform is None:
        shifts, jacobians = softplus(gaps, threshold=40), gaps.sigmoid()[:, :, None, None]
    else:
        dct, inverse = transform
        gaps = matmul(inverse[None], gaps)
        shifts = matmul(dct[None], softplus(gaps, threshold=40))
        # C diag(s) C+ is linear in s, so one product gives the matrices of all Gaussians and utterances.
        outer = (dct[:, None] * inverse.T).flatten(0, 1)
        jacobians = matmul(outer[None], gaps.sigmoid()).unflatten(1, (1, len(dct), len(dct)))
    shifts = channel + shifts / exponent
    # (I - F)^2 and F^2 differ on the diagonal only.
    spread = (jacobians * jacobians).mul_(_blocks(variances + noise_variance, jacobians)[:, :, None]).sum(3)
    own = jacobians.diagonal(dim1=2, dim2=3).mT.flatten(1, 2)
    noisy_variances = (spread.flatten(1, 2) + (1 - 2 * own) * variances).clamp(min=1e-4 * variances)
    return NoisyMixture(shifts.mT, (means + shifts).mT, noisy_variances.mT, jacobians.movedim(-1, 1))


def reestimate(
    environment: Environment, mixture: NoisyMixture, counts: Tensor, sums: Tensor, damping: Tensor
) -> Environment:
    """Take one Gauss-Newton step in the noise and the channel together.

    Args:
        environment: The point of the linearization.
        mixture: What :func:`distort` made of it.
        counts: Each Gaussian's share of the frames, ``(batch, gaussian, 1)``.
        sums: The noisy frames, summed with the same shares.
        damping: The precision, for each feature, with which both are held where they are.
    """
    jacobians, variances = mixture.jacobians.movedim(1, -1), mixture.variances.mT
    identity = torch.eye(jacobians.shape[2], dtype=sums.dtype, device=sums.device)
    weights = (
        threshold(counts.mT, 1e-12, 0.0) / variances
    )  # Less would make subnormal products, which are slow.
    pulls = (sums.mT - counts.mT * mixture.means.mT) / variances

    # Each feature of each Gaussian is one row of a weighted least-squares problem: (batch, block, 2 size, row).
    slopes = jacobians.transpose(2, 3)
    rows = torch.cat([slopes, identity[..., None] - slopes], 2).flatten(3)
    weights, pulls = (_blocks(item, jacobians).flatten(2)[:, :, None] for item in (weights, pulls))
    # In units of the damping, the ridge is 1 and the matrix suits float32.
    unit = damping.rsqrt().unflatten(-1, jacobians.shape[1:3]).repeat(1, 2)[..., None]
    gram, rhs = matmul(rows * weights, rows.mT) * unit * unit.mT, unit * matmul(pulls, rows.mT).mT
    to_noise, to_channel = (unit * solve_ridge(gram, rhs, 1.0))[..., 0].chunk(2, -1)
    return environment._replace(
        noise=environment.noise + to_noise.flatten(1), channel=environment.channel + to_channel.flatten(1)
    )


def _blocks(vectors: Tensor, jacobians: Tensor) -> Tensor:
    return vectors.unflatten(1, jacobians.shape[1:3])
