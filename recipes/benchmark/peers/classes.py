"""Peers of the class-based layers, and of the adaptation to each utterance."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy import ndarray
from scipy.stats import rankdata

import torchheq
from recipes.benchmark.peers.common import Peer, array, interpolator, levels, mixture, posteriors
from recipes.benchmark.peers.equalizers import bumps, sigmoids, table

Expansion = Callable[[ndarray], tuple[ndarray, ndarray]]  # To (feature, time) and (feature, term, time).


def class_heq(layer: torchheq.ClassHEQ) -> Peer:
    equalize, classes = (
        table(cast(torchheq.TableHEQ, layer.global_heq)),
        array(layer.classes).round().astype(int),
    )
    mean, scale, centroids = map(array, (layer.mean, layer.scale, layer.centroids))
    offsets = 0.5 * (centroids**2).sum(1)
    # Class j's levels move to [2j, 2j + 1], so that one table per feature serves all classes.
    knots = array(layer.levels) + 2 * np.arange(layer.num_classes, dtype=np.float32)[:, None, None]
    curve = interpolator(np.hstack(list(knots)), np.hstack(list(array(layer.values))))

    def run(x: ndarray) -> ndarray:
        equalized = equalize(x)
        chosen = classes[((equalized - mean) * scale @ centroids.T - offsets).argmax(1)]
        within = np.empty_like(x)
        for index in np.unique(chosen):
            within[chosen == index] = levels(x[chosen == index]) + 2 * int(index)
        return np.where(np.bincount(chosen)[chosen, None] >= layer.min_frames, curve(within), equalized)

    return run


def _attribute_parts(layer: torchheq.AttributeHEQ) -> Callable[[ndarray], tuple[ndarray, ndarray, ndarray]]:
    """To the ``(feature, time)`` output, ``(class, time)`` posteriors and ``(feature, class, sigmoid, time)``."""
    first, weigh = layer.global_heq, posteriors(*mixture(layer.gmm))
    heights, class_heights = array(first.coefficients), array(layer.coefficients).transpose(1, 0, 2)
    gains, class_gains = np.diff(heights)[:, None], np.diff(class_heights)[:, :, None]

    def run(x: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        time, width = x.shape
        # One ranking serves every class. Tied frames share a slot, and the slots are in order.
        slots = (2 * rankdata(x.T, axis=1) - 1).astype(int)
        steps = sigmoids(slots.astype(np.float32) / (2 * time), first.num_sigmoids, first.slope)
        equalized = heights[:, :1] + (gains @ steps)[:, 0]
        weights = weigh(equalized.T).T
        counts = weights.sum(1, keepdims=True)
        slots = (slots // 2 + time * np.arange(width)[:, None]).ravel()
        within = np.empty((width, len(weights), time), np.float32)
        for index, shares in enumerate(weights / counts):
            mass = np.bincount(slots, np.tile(shares, width), x.size).reshape(width, time)
            within[:, index] = (mass.cumsum(1) - 0.5 * mass).take(slots).reshape(width, time)
        steps = sigmoids(within, layer.num_sigmoids, first.slope)
        changes = class_heights[..., :1] + (class_gains @ steps)[:, :, 0] - equalized[:, None]
        return equalized + (changes * (weights * counts / (counts + layer.backoff))).sum(1), weights, steps

    return run


def attribute(layer: torchheq.AttributeHEQ) -> Peer:
    parts = _attribute_parts(layer)
    return lambda x: parts(x)[0].T


def _expand_attribute(layer: torchheq.AttributeHEQ) -> Expansion:
    parts = _attribute_parts(layer)

    def run(x: ndarray) -> tuple[ndarray, ndarray]:
        output, weights, steps = parts(x)
        basis = bumps(steps)
        basis *= weights[:, None]
        basis[basis < 1e-15] = 0  # Their products would be subnormal, which is slow.
        return output, basis.reshape(len(output), -1, len(x))

    return run


def _expand_sigmoid(layer: torchheq.SigmoidHEQ) -> Expansion:
    heights = array(layer.coefficients)[:, None]

    def run(x: ndarray) -> tuple[ndarray, ndarray]:
        basis = bumps(sigmoids(levels(x).T, layer.num_sigmoids, layer.slope))
        return (heights @ basis)[:, 0], basis

    return run


def adapted(layer: torchheq.MLAdaptedHEQ) -> Peer:
    """For a base of ``SigmoidHEQ`` or ``AttributeHEQ``."""
    base = layer.base
    expand = _expand_sigmoid(base) if isinstance(base, torchheq.SigmoidHEQ) else _expand_attribute(base)  # type: ignore[arg-type]
    priors, means, variances = mixture(layer.gmm)
    weigh, origin = posteriors(priors, means, variances), priors @ means
    precisions = array(layer.base_variance) / variances
    moments = np.hstack([precisions, (means - origin) * precisions]).T

    def run(x: ndarray) -> ndarray:
        output, basis = expand(x)
        (width, size, time) = basis.shape
        expected = moments @ weigh(output.T).T
        precision, pull = expected[:width], expected[width:]
        weights = precision + 2 * layer.alpha
        gram = (basis * weights[:, None]) @ basis.mT
        rhs = basis @ (pull - precision * (output - origin[:, None]))[..., None]
        diagonal = gram.reshape(width, -1)[:, :: size + 1]
        ridge = (max(2 * size / time - 1, 0) + 1e-7 * time) * weights.mean(1) + 1e-6 * diagonal.max(1)
        diagonal += ridge[:, None]
        return (output + (np.linalg.solve(gram, rhs).mT @ basis)[:, 0]).T

    return run
