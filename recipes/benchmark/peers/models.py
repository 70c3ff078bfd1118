"""Peers of the methods that adapt a Gaussian model. Its means and variances are ``(state, gaussian, feature)``."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy import ndarray

import torchheq
from recipes.benchmark.peers.common import array, interpolator, posteriors


def model_heq(
    layer: torchheq.ModelHEQ, means: ndarray, variances: ndarray
) -> Callable[[ndarray], tuple[ndarray, ndarray]]:
    """From an utterance to its means and variances."""
    width = means.shape[-1]
    spread, columns = variances.reshape(-1, width), np.arange(width)
    levels = interpolator(array(layer.edges), array(layer.levels))(means.reshape(-1, width))
    weights = np.full(len(spread), 1 / len(spread), np.float32)

    def run(x: ndarray) -> tuple[ndarray, ndarray]:
        origin = x.mean(0)
        x = x - origin
        ordered, position = np.sort(x, axis=0), levels * len(x)
        lower = np.minimum(np.floor(position), len(x) - 2)
        index = lower.astype(int) * width + columns
        moved = ordered.take(index) + (position - lower) * np.diff(ordered, axis=0).take(index)
        powers, factors = np.hstack([np.ones_like(x[:, :1]), x, x * x]), np.ones_like(origin)
        for _ in range(2):
            totals = posteriors(weights, moved, factors * spread)(x).T @ powers
            counts, sums, squares = np.hsplit(totals, [1, 1 + width])
            errors = ((squares - moved * (2 * sums - counts * moved)) / spread).sum(0)
            factors = np.maximum((errors + 10) / (len(x) + 10), 0.01)
        return (moved + origin).reshape(means.shape), factors * variances

    return run


def mllr(
    layer: torchheq.MLLR, means: ndarray, variances: ndarray
) -> Callable[[Iterable[tuple[ndarray, ndarray, ndarray]]], ndarray]:
    """From each utterance's frames, posteriors and states to the means. ``layer`` has found its classes."""
    num_states, per_state, width = means.shape
    origin, scale, centroids = map(array, (layer.origin, layer.scale, layer.centroids))
    flat, spread = means.reshape(-1, width) - origin, variances.reshape(-1, width)
    classes = (flat * scale @ centroids.T - 0.5 * (centroids**2).sum(1)).argmax(1)
    points = np.hstack([np.ones_like(flat[:, :1]), flat * scale])
    members = [np.flatnonzero(classes == index) for index in range(layer.num_classes)]
    penalty = np.diag(np.array([0.01] + [1] * width, np.float32))

    def run(utterances: Iterable[tuple[ndarray, ndarray, ndarray]]) -> ndarray:
        totals = np.zeros((num_states, per_state, width + 1), np.float32)
        for x, shares, states in utterances:
            order = states.argsort()
            seen, starts = np.unique(states[order], return_index=True)
            frames = np.hstack([np.ones_like(x[:, :1]), x[order] - origin])
            totals[seen] += np.add.reduceat(shares[order, :, None] * frames[:, None], starts)
        counts, sums = np.hsplit(totals.reshape(-1, width + 1), [1])
        weights, pulls = counts / spread, (sums - counts * flat) / spread
        gram = np.stack([(weights[m].T[:, None] * points[m].T) @ points[m] for m in members])
        targets = np.stack([pulls[m].T @ points[m] for m in members])[..., None]
        pooled = gram.sum(0)
        ridge = layer.prior_frames * pooled[:, :1, :1] / counts.sum() * penalty
        shared = np.linalg.solve(pooled + ridge, targets.sum(0))
        maps = (shared + np.linalg.solve(gram + ridge, targets - gram @ shared))[..., 0]
        moved = flat + origin
        for chosen, matrix in zip(members, maps, strict=True):
            moved[chosen] += points[chosen] @ matrix.T
        return moved.reshape(means.shape)

    return run
