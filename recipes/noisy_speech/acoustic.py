"""A mixture of diagonal Gaussians for each HMM state, trained by EM on aligned frames."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

VARIANCE_FLOOR = 0.01  # Of the variance of all the training frames, as is usual with HTK.
_BLOCK = 96  # Frames whose scores stay in the cache together.
_MIN_FRAMES = 10  # A Gaussian with fewer keeps its mean and variance.
_MIN_EXPONENT = -50.0  # Anything lower adds nothing, and denormal numbers are slow.


class AcousticModel(NamedTuple):
    """``means`` and ``variances`` are ``(state, gaussian, feature)``; ``weights`` lacks the last axis."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    stay: np.ndarray  # Each state's probability of repeating.

    def likelihoods(self, utterances: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each utterance's log-likelihoods, ``(time, state)``."""
        return list(map(self.density(), utterances))

    def density(self) -> Callable[..., np.ndarray]:
        """A function from an utterance to its log-likelihoods under every state, or under chosen ones."""
        terms = np.ascontiguousarray(self._terms().transpose(1, 2, 0))

        def likelihoods(features: np.ndarray, states: np.ndarray | slice = slice(None)) -> np.ndarray:
            results, chosen = [], np.ascontiguousarray(terms[..., states])
            for frames in np.split(features, range(_BLOCK, len(features), _BLOCK)):
                scores = _powers(frames) @ chosen
                peak = _exponentiate(scores)
                results.append(peak + np.log(scores.sum(0)))
            return np.concatenate(results)

        return likelihoods

    def posteriors(self, features: np.ndarray, states: np.ndarray) -> np.ndarray:
        """How the Gaussians of each frame's state share that frame, ``(time, gaussian)``."""
        scores = np.einsum("tgd,td->gt", self._terms()[states], _powers(features))
        _exponentiate(scores)
        return (scores / scores.sum(0)).T

    def _terms(self) -> np.ndarray:
        """Coefficients that turn :func:`_powers` of a frame into log(weight * density)."""
        precisions = 1 / self.variances
        spread = (np.log(2 * np.pi * self.variances) + self.means**2 * precisions).sum(2)
        constant = np.log(self.weights) - spread / 2
        return np.concatenate([-precisions / 2, self.means * precisions, constant[..., None]], 2, dtype="f4")


def train(
    features: Sequence[np.ndarray],
    alignment: Sequence[np.ndarray],
    realign: Callable[[AcousticModel], Sequence[np.ndarray]],
    *,
    num_states: int,
    schedule: Sequence[Sequence[int]],
) -> AcousticModel:
    """Grow the mixtures by splitting, with no random choice.

    Args:
        features: The utterances, each ``(time, feature)``.
        alignment: Each frame's state to start from, or -1 for a frame to leave out.
        realign: Gives a new alignment from a model.
        num_states: A state that no frame visits keeps the mean and variance of all frames.
        schedule: For each alignment in turn, the mixture sizes (powers of two) to train on it.
    """
    frames = np.concatenate(features)
    mean, variance = frames.mean(0, dtype=np.float64), frames.var(0, dtype=np.float64) + 1e-10
    shape = (num_states, 1, 1)
    model = AcousticModel(np.ones(shape[:2]), np.tile(mean, shape), np.tile(variance, shape), np.empty(0))
    powers = _powers(frames)
    for step, sizes in enumerate(schedule):
        states = np.concatenate(realign(model) if step else alignment)
        groups = [powers[states == state] for state in range(num_states)]
        repeats = np.bincount(states[1:][states[1:] == states[:-1]] + 1, minlength=num_states + 1)[1:]
        stay = (repeats + 1) / (np.array([len(group) for group in groups]) + 2)
        model = model._replace(stay=stay.astype(np.float32))
        for size in sizes:
            while model.weights.shape[1] < size:
                model = _split(model)
            for _ in range(4 if size > 1 else 1):
                model = _update(model, groups, VARIANCE_FLOOR * variance)
    return model


def _powers(features: np.ndarray) -> np.ndarray:
    return np.concatenate([features**2, features, np.ones((len(features), 1))], 1, dtype=np.float32)


def _exponentiate(scores: np.ndarray) -> np.ndarray:
    """Replace ``scores`` by exp(scores - peak), and return the peak along the first axis."""
    peak = scores.max(0)
    scores -= peak
    floor = np.full_like(peak, _MIN_EXPONENT)  # NumPy vectorizes the maximum of arrays, not of a scalar.
    np.exp(np.maximum(scores, floor, out=scores), out=scores)
    return peak


def _split(model: AcousticModel) -> AcousticModel:
    step = 0.2 * np.sqrt(model.variances)
    return model._replace(
        weights=np.tile(model.weights / 2, 2),
        means=np.concatenate([model.means - step, model.means + step], 1),
        variances=np.tile(model.variances, (1, 2, 1)),
    )


def _update(model: AcousticModel, groups: Sequence[np.ndarray], floor: np.ndarray) -> AcousticModel:
    sums = []
    for terms, powers in zip(model._terms(), groups, strict=True):
        shares = terms @ powers.T
        _exponentiate(shares)
        sums.append((shares / shares.sum(0)) @ powers)
    size = len(floor)
    squares, totals, counts = np.split(np.array(sums, np.float64), [size, 2 * size], 2)
    enough, divisor = counts >= _MIN_FRAMES, np.maximum(counts, 1)
    means = np.where(enough, totals / divisor, model.means)
    variances = np.where(enough, np.maximum(squares / divisor - means**2, floor), model.variances)
    weights = counts[..., 0] + 0.1
    return AcousticModel(weights / weights.sum(1, keepdims=True), means, variances, model.stay)
