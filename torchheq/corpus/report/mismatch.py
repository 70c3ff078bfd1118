"""How far two sets of features differ, untreated, after CMVN and after a layer; and what to make of it."""

from typing import NamedTuple

import numpy as np
import torch

from torchheq.corpus.formats import Summary
from torchheq.corpus.report.references import CURVE_CDF_VALUES, finite, quantiles, scale
from torchheq.statistics.gmm import fit_gmm

CAVEAT = (
    "This page cannot tell whether a recognizer will make fewer errors. Features can grow alike by losing what "
    "tells words apart, and a recognizer that is trained on both conditions may not mind a difference. "
    "To know, train yours once with CMVN and once with the method."
)

_NUM_GAUSSIANS = 16
_MIN_UTTERANCES, _MIN_FRAMES, _MAX_FRAMES = 5, 500, 8000  # in each half of each set
_NUM_DRAWS = 1000
_ALIKE = 0.55  # Sets whose frames are told apart less often than this are as good as equal.
_LITTLE, _MOST = 0.4, 0.8  # Shares of the variance. Between them, denoising and damage look alike.
_CLEAR = 0.04  # On AN4's development speech, smaller changes of accuracy came with no fewer errors.


class Sample(NamedTuple):
    """Random frames of an input, in three ``views``: untreated, after CMVN and after the layer."""

    name: str
    summary: Summary
    views: list[np.ndarray]
    groups: np.ndarray  # a hash of each frame's utterance's key
    gaps: np.ndarray  # in each view, the mean distance of an utterance's quantiles from the whole input's


class Mismatch(NamedTuple):
    """For each view, the distance between two sets' quantiles, and how often their frames are told apart."""

    gaps: list[float]
    untreated_gaps: np.ndarray  # for each feature
    accuracies: np.ndarray  # (view, 3): the estimate, then the ends of its 95% interval
    change: np.ndarray  # the same for the layer's accuracy less CMVN's
    kept: float  # the share of the variance after CMVN that a linear map recovers from the layer's output


def compare(first: Sample, second: Sample) -> Mismatch | None:
    """None if a set is too small."""
    # Halves go by key, so that an utterance and its noisy copy are never on opposite sides of a test.
    halves = [item.groups // 2**7 % 2 == 1 for item in (first, second)]
    for item, half in zip((first, second), halves, strict=True):
        for groups in item.groups[half], item.groups[~half]:
            if len(groups) < _MIN_FRAMES or len(np.unique(groups)) < _MIN_UTTERANCES:
                return None
    pairs = [[finite(a), finite(b)] for a, b in zip(first.views, second.views, strict=True)]
    outcomes = [_told_apart(pair, halves) for pair in pairs]

    generator, draws = np.random.default_rng(0), np.zeros((1 + _NUM_DRAWS, len(pairs)))
    for side, item in enumerate((first, second)):
        utterances = np.unique(item.groups, return_inverse=True)[1]
        counts = np.bincount(utterances)
        hits = np.stack([np.bincount(utterances, outcome[side]) for outcome in outcomes], 1)
        for index, draw in enumerate(draws):  # The first is the sample as it stands.
            chosen = generator.integers(len(counts), size=len(counts)) if index else slice(None)
            draw += hits[chosen].sum(0) / counts[chosen].sum() / 2
    draws = np.c_[draws, draws[:, 2] - draws[:, 1]]
    estimates = np.c_[draws[0], np.quantile(draws[1:], [0.025, 0.975], axis=0).T]
    gaps = [_gaps(*pair) for pair in pairs]
    return Mismatch(
        [float(gap.mean()) for gap in gaps], gaps[0], estimates[:-1], estimates[-1], _kept(*pairs[1:])
    )


def verdict(samples: list[Sample], mismatch: Mismatch | None) -> str:
    """What was found, in a sentence."""
    for item in samples:
        if not item.summary.utterances:
            return f"No utterance of {item.name} could be used."
    if len(samples) == 1:
        _, cmvn, ours = samples[0].gaps
        return (
            f"After CMVN, an utterance's histograms lie {cmvn:.2f} standard deviations from the whole input's, "
            f"and after the method {ours:.2f}. To learn whether that closes a mismatch, compare with your training "
            "speech by --against."
        )
    if mismatch is None:
        return "The sets are too small to compare: give each 30 utterances and a minute of speech, or more."
    _, cmvn, ours = mismatch.accuracies[:, 0]
    change, low, high = mismatch.change.round(3)  # The verdict rests on the figures as they are printed.
    figures = (
        f"their frames are told apart {ours:.1%} of the time, against {cmvn:.1%} after CMVN, where 50% is chance. "
        f"The difference in points is {describe_change(mismatch)}"
    )
    if low > 0 and change > _CLEAR:
        return f"The method leaves the two sets further apart than CMVN does: {figures}."
    if cmvn < _ALIKE:
        return (
            f"CMVN already makes the two sets alike, so the method has little mismatch to remove: {figures}."
        )
    if high < 0 and change < -_CLEAR:
        _, theirs, size = (view.shape[1] for view in samples[0].views)
        if mismatch.kept < _LITTLE or size < theirs:
            loss = f"{size} features of {theirs}" if size < theirs else f"{mismatch.kept:.0%} of the variance"
            return (
                f"The two sets grow closer, but perhaps only because the method keeps just {loss}: {figures}."
            )
        if mismatch.kept < _MOST:
            figures += f". However, the method keeps only {mismatch.kept:.0%} of the variance"
        return f"The method brings the two sets closer than CMVN does, so it is worth a trial: {figures}."
    if low > 0 or high < 0:
        effect = (
            "leaves the two sets a little further apart" if low > 0 else "brings the two sets a little closer"
        )
        return f"The method {effect} than CMVN does, but by too little to be likely to change the errors: {figures}."
    return f"The method does not bring the two sets clearly closer than CMVN does: {figures}."


def describe_change(mismatch: Mismatch) -> str:
    """The layer's accuracy less CMVN's, in points, with its interval."""
    return "{:+.1f}, with a 95% interval from {:+.1f} to {:+.1f}".format(*100 * mismatch.change.round(3))


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    ours, theirs = quantiles(first, CURVE_CDF_VALUES), quantiles(second, CURVE_CDF_VALUES)
    return np.abs(ours - theirs).mean(0) / scale(np.concatenate([ours, theirs]))


def _kept(baselines: list[np.ndarray], outputs: list[np.ndarray]) -> float:
    """In the set that keeps more, since a denoiser is meant to change the noisy one."""
    shares = []
    for pair in zip(baselines, outputs, strict=True):
        wanted, given = ((values - values.mean(0)) / scale(values) for values in pair)
        errors = wanted - given @ np.linalg.lstsq(given, wanted)[0]
        shares.append(1 - np.square(errors).sum() / max(np.square(wanted).sum(), 1e-30))
    return float(max(shares))


def _told_apart(pair: list[np.ndarray], halves: list[np.ndarray]) -> list[np.ndarray]:
    """For each frame of two sets, whether mixtures that were trained on the other halves name its set."""
    both = np.concatenate(pair)
    sets = [torch.from_numpy((values - both.mean(0)) / scale(both)) for values in pair]
    outcomes = [np.zeros(len(values)) for values in pair]
    for tested in halves, [~half for half in halves]:
        known = [values[~half] for values, half in zip(sets, tested, strict=True)]
        size = min(_MAX_FRAMES, *map(len, known))  # More frames would make one mixture the better everywhere.
        order = [np.random.default_rng(0).permutation(len(values))[:size] for values in known]
        mixtures = [fit_gmm(rows[kept], _NUM_GAUSSIANS, 0) for rows, kept in zip(known, order, strict=True)]
        for side, (values, half) in enumerate(zip(sets, tested, strict=True)):
            scores = [mixture.scorer(values).log_joint(values[half]).logsumexp(0) for mixture in mixtures]
            outcomes[side][half] = (1 + (scores[side] - scores[1 - side]).sign().numpy()) / 2
    return outcomes
