"""Whether a deployment is far enough from the training speech to be worth equalizing for a frozen model."""

import numpy as np
import torch

from torchheq.audio.waveform_heq import WaveformHEQ
from torchheq.corpus.formats import Entry, Utterance
from torchheq.corpus.jobs import Pipeline
from torchheq.corpus.report.mismatch import Mismatch

# The gap that a tenth of the features exceed. Against LibriSpeech's training part, other clean speakers gave up to
# 0.20 in log-mels and MFCCs. Four microphones, and noise at 5 and 10 dB, gave from 0.28 up.
_ORDINARY_GAP = 0.25
_LOWEST_RATE, _MAX_SECONDS = 8000, 60


def from_features(mismatch: Mismatch) -> str:
    """Judge the input by the second set, which stands for the model's training speech."""
    gap = round(float(np.quantile(mismatch.untreated_gaps, 0.9)), 2)
    figures = (
        f"in the tenth of the features that differ most, the untreated sets lie at least {gap:.2f} standard "
        f"deviations apart, whereas two groups of clean speakers stay within about {_ORDINARY_GAP}"
    )
    if gap > _ORDINARY_GAP:
        advice = "For a frozen model, DomainHEQ or WaveformHEQ is worth a trial"
        return f"{advice}: {figures}. Measure its errors, since DomainHEQ made Whisper worse."
    return f"For a frozen model, there is little to equalize: {figures}."


class AudioDistances:
    """With no second set, audio is judged by how far each utterance lies from built-in statistics of clean speech."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._source, rate = pipeline.source, pipeline.source.sample_rate or 0
        self._equalizer = WaveformHEQ(rate) if rate >= _LOWEST_RATE else None
        self._distances: list[float] = []

    def load(self, entry: Entry) -> Utterance:
        """Load an utterance for the survey, and measure it on the way. Several threads may call this at once."""
        utterance = self._source.load_unchecked(entry)
        if self._equalizer is not None:
            samples = utterance.values[: _MAX_SECONDS * self._equalizer.sample_rate]
            if np.isfinite(samples).all():
                self._distances.append(float(self._equalizer.distance(torch.tensor(samples))))
        return utterance

    def verdict(self) -> str:
        """A sentence, or nothing if the input is not audio."""
        if not self._distances:
            return ""
        median = round(float(np.median(self._distances)), 2)
        figures = (
            f"the median utterance lies at a distance of {median:.2f} from clean read speech, where ordinary clean "
            f"utterances stay within 1, and {np.mean(np.greater(self._distances, 1)):.0%} of them lie beyond that"
        )
        if median > 1:
            return f"For a frozen model, WaveformHEQ is worth a trial: {figures}."
        return f"For a frozen model, there is little to equalize in most of this audio: {figures}."
