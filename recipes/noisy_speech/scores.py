"""Word errors for each utterance and condition, and a paired bootstrap over utterances."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from recipes.noisy_speech.noise import AVERAGED_SNRS


class Condition(NamedTuple):
    """A noise set at an SNR; the default is speech as recorded. Each ``copy`` hears other noises."""

    noise_set: str = ""
    snr: int | None = None
    copy: int = 0


CLEAN = Condition()


class Scores(NamedTuple):
    """``errors`` is ``(condition, utterance)``; ``words`` counts each utterance's reference words."""

    conditions: Sequence[Condition]
    errors: np.ndarray
    words: np.ndarray

    def select(self, sets: str = "ABC", snrs: Collection[int | None] = AVERAGED_SNRS) -> np.ndarray:
        """Each utterance's mean errors over the chosen conditions. An SNR of ``None`` means clean speech."""
        chosen = [item.noise_set in sets and item.snr in snrs for item in self.conditions]
        if not any(chosen):
            raise ValueError(f"No condition is in sets {sets!r} at {list(snrs)} dB.")
        return self.errors[chosen].mean(0)

    def wer(self, sets: str = "ABC", snrs: Collection[int | None] = AVERAGED_SNRS) -> float:
        """The word error rate in percent; by default Aurora's average from 20 to 0 dB."""
        return float(100 * self.select(sets, snrs).sum() / self.words.sum())

    @property
    def clean(self) -> float:
        """The word error rate without added noise."""
        return self.wer(snrs=[None])


class Gain(NamedTuple):
    """The share of a baseline's errors that a method removes, in percent, and its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return "n/a" if np.isnan(self.value) else f"{self.value:+.1f} ({self.low:+.1f}, {self.high:+.1f})"


def gain(
    scores: Scores, baseline: Scores, sets: str = "ABC", snrs: Collection[int | None] = AVERAGED_SNRS
) -> Gain:
    """Compare two methods on the same speech; NaN if the baseline makes no error.

    The interval resamples utterances. All the noisy copies of one are drawn together, for both methods,
    because they share a speaker and words and so are not independent.
    """
    if list(scores.conditions) != list(baseline.conditions) or not np.array_equal(
        scores.words, baseline.words
    ):
        raise ValueError("A gain needs both methods scored on the same utterances and conditions.")
    return paired_gain(scores.select(sets, snrs), baseline.select(sets, snrs))


def paired_gain(ours: np.ndarray, theirs: np.ndarray) -> Gain:
    """The same, from each utterance's errors under both methods."""
    if not theirs.any():
        return Gain(np.nan, np.nan, np.nan)
    generator = np.random.default_rng(0)
    draws = (generator.integers(len(ours), size=len(ours)) for _ in range(2000))
    ratios = [ours[draw].sum() / total for draw in draws if (total := theirs[draw].sum())]
    low, high = np.percentile(ratios, [97.5, 2.5])
    return Gain(*(float(100 * (1 - ratio)) for ratio in (ours.sum() / theirs.sum(), low, high)))
