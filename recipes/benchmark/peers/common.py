"""What the peers share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.stats import rankdata
from torch import Tensor

Peer = Callable[[ndarray], ndarray]


def array(tensor: Tensor) -> ndarray:
    return tensor.detach().cpu().numpy()


def levels(x: ndarray) -> ndarray:
    return (rankdata(x, axis=0).astype(np.float32, copy=False) - 0.5) / len(x)


def sigmoid(x: ndarray) -> ndarray:
    """Overwrite ``x``. NumPy's tanh uses SIMD, and is several times as fast as SciPy's ``expit``."""
    x *= 0.5
    np.tanh(x, out=x)
    x += 1
    x *= 0.5
    return x


def splice(x: ndarray, context: int) -> ndarray:
    neighbours = np.arange(len(x))[:, None] + np.arange(-context, context + 1)
    return x.take(neighbours, axis=0, mode="clip").reshape(len(x), -1)


def with_deltas(x: ndarray, order: int) -> ndarray:
    parts = [x]
    for _ in range(order):
        wide = parts[-1].take(np.arange(-2, len(x) + 2), axis=0, mode="clip")
        parts.append(0.1 * (wide[3:-1] - wide[1:-3]) + 0.2 * (wide[4:] - wide[:-4]))
    return np.hstack(parts) if order else x


def cosines(num_cepstra: int, num_mels: int) -> ndarray:
    """ETSI's cosine transform, ``(cepstrum, mel)``."""
    return np.cos(np.pi / num_mels * np.outer(range(num_cepstra), np.arange(num_mels) + 0.5)).astype(
        np.float32
    )


def interpolator(knots: ndarray, values: ndarray) -> Peer:
    """``np.interp`` for each column. It finds its place faster than ``searchsorted`` and a blend would."""
    knots, values = (
        knots.astype(float) + 1e-12,
        values.astype(float),
    )  # At a jump, the layers take the lower side.
    return lambda x: np.stack(list(map(np.interp, x.T, knots, values)), 1, dtype=np.float32)


def mixture(gmm: Any) -> tuple[ndarray, ndarray, ndarray]:
    return array(gmm.weights), array(gmm.means), array(gmm.variances)


def posteriors(weights: ndarray, means: ndarray, variances: ndarray) -> Peer:
    """From frames to ``(time, gaussian)`` posteriors, by one matrix product and with no subnormal numbers."""
    origin = weights @ means
    means = means - origin
    slopes = np.hstack([means / variances, -0.5 / variances])
    constants = np.log(weights) - 0.5 * (means**2 / variances + np.log(variances)).sum(1)

    def run(x: ndarray) -> ndarray:
        x = x - origin
        scores = slopes @ np.hstack([x, x * x]).T  # With time last, the reductions use SIMD.
        scores += constants[:, None]
        scores -= scores.max(0)
        np.exp(np.maximum(scores, -46, out=scores), out=scores)
        scores /= scores.sum(0)
        return scores.T

    return run
