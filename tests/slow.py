"""The papers' equations, written slowly in float64, for one (time, feature) utterance."""

import numpy as np
import torch
from scipy.special import expit, softmax
from scipy.stats import norm, rankdata


def levels(x):
    return (rankdata(np.asarray(x, np.float64), axis=0) - 0.5) / len(x)


def pairwise_cdf(x, temperature=None, weights=None):
    """Every pair of frames, in torch so that autograd gives the true gradient."""
    weights = torch.ones_like(x[:, 0]) if weights is None else weights
    gaps = x[:, None] - x[None]
    if temperature is None:
        steps = (gaps.sign().detach() + 1) / 2
    else:
        z = gaps / (temperature * x.std(0, correction=0))
        tail = torch.where(z < 0, z, -z).exp() / 2
        steps = torch.where(z < 0, tail, 1 - tail)
    return (steps * weights[None, :, None]).sum(1) / weights.sum()


def sigmoids(u, count=11, slope=30):
    return np.stack(
        [np.ones_like(u), *(expit(slope * (u - centre)) for centre in np.linspace(0, 1, count))], -1
    )


def powers(u, degree=7):
    return np.stack([u**m for m in range(degree + 1)], -1)


def least_squares(bases, targets):
    """Equation 9 of the attribute paper: (feature, term) coefficients from lists over utterances."""
    z, x = np.concatenate(bases), np.concatenate(targets).astype(np.float64)
    return np.stack([np.linalg.lstsq(z[:, d], x[:, d], rcond=None)[0] for d in range(x.shape[1])])


def gmm_posteriors(y, gmm):
    weights, means, variances = (t.double().numpy() for t in (gmm.weights, gmm.means, gmm.variances))
    return softmax(np.log(weights) + norm.logpdf(y[:, None], means, np.sqrt(variances)).sum(-1), axis=1)


def ml_adapt(y, z, gmm, variance, alpha):
    """Maximize equation 12 of the attribute paper, with fixed posteriors, as one least-squares problem."""
    means, variances = gmm.means.double().numpy(), gmm.variances.double().numpy()
    posteriors, output = gmm_posteriors(y, gmm), np.empty_like(y)
    for d in range(y.shape[1]):
        weights = [*(posteriors / (2 * variances[:, d])).T, np.full(len(y), alpha / variance[d])]
        targets = [*(np.full(len(y), mean) for mean in means[:, d]), y[:, d]]
        roots = np.sqrt(np.concatenate(weights))
        rows = roots[:, None] * np.tile(z[:, d], (len(weights), 1))
        output[:, d] = z[:, d] @ np.linalg.lstsq(rows, roots * np.concatenate(targets), rcond=None)[0]
    return output
