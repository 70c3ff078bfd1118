"""Train on clean speech through each front end, and count the errors in noise."""

from collections.abc import Callable, Iterator
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import torchheq
from torchheq.cli.demo.recognizer import Recognizer, count_errors
from torchheq.cli.demo.speech import Speech, add_noise, upsample
from torchheq.statistics.gmm import fit_gmm

# "Clean" speech gets noise at this SNR, or the floored logarithms of digital silence would swamp every mean.
CLEAN = 60
NOISY = (20, 10, 5, 0)
SNRS = (CLEAN, *NOISY)
_NUM_CLASSES = 32
_NUM_MIXTURES = 3  # Where one mixture happens to start moves the confusion as much as the method does.
_BATCH_SIZE = 16

Features = list[np.ndarray]
Extract = Callable[[list[Tensor]], Features]


class Result(NamedTuple):
    """One method's features of the held-out clips, and its errors in percent, at each SNR."""

    method: str
    features: dict[int, Features]
    errors: dict[int, float]


def compare(speech: Speech, seed: int) -> list[Result]:
    """Learn from the first half of the clips, and test on the second half."""
    generator, half = torch.Generator().manual_seed(seed), len(speech.clips) // 2
    clips = [add_noise(clip, CLEAN, generator) for clip in speech.clips]
    training, test = clips[:half], {CLEAN: clips[half:]}
    test |= {snr: [add_noise(clip, snr, generator) for clip in clips[half:]] for snr in NOISY}
    tuning = [add_noise(c, NOISY[n % len(NOISY)], generator) for n, c in enumerate(training)]

    results = []
    with (
        torch.no_grad(),
        torchheq.backend("torch"),
    ):  # The fast loops would take longer to compile than they save.
        for name, for_training, for_test in _methods(training, speech.sample_rate, seed):
            known, heard = for_training(training), {snr: for_test(noisy) for snr, noisy in test.items()}
            if speech.transcripts:
                recognizer, said = Recognizer(known, speech.transcripts[:half]), speech.transcripts[half:]
                recognizer.tune(for_test(tuning), speech.transcripts[:half])
                total = sum(map(len, said))
                errors = {snr: count_errors(recognizer.transcribe(heard[snr]), said) / total for snr in SNRS}
            else:
                errors = _confusions(known, for_training(test[CLEAN]), heard, seed)
            results.append(Result(name, heard, {snr: 100 * share for snr, share in errors.items()}))
    return results


def _methods(training: list[Tensor], rate: int, seed: int) -> Iterator[tuple[str, Extract, Extract]]:
    """Each method's name, and what it does to training speech and to test speech."""

    def extractor(front: torchheq.FrontEnd) -> Extract:
        def extract(clips: list[Tensor]) -> Features:
            rows: Features = []
            for start in range(0, len(clips), _BATCH_SIZE):
                batch = [
                    upsample(c, rate, front.extractor.sample_rate) for c in clips[start : start + _BATCH_SIZE]
                ]
                features, lengths = front(pad_sequence(batch, True), torch.tensor(list(map(len, batch))))
                rows += [row[:n].double().numpy() for row, n in zip(features, lengths, strict=True)]
            return rows

        return extract

    mfcc = torchheq.MFCC(rate)
    adapted = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(mfcc.num_features), num_gaussians=64)
    torchheq.FrontEnd(mfcc, adapted).fit(training, seed=seed)
    none, cmvn, heq, adapted_heq = (
        extractor(torchheq.FrontEnd(mfcc, *layers))
        for layers in ([], [torchheq.CMVN()], [adapted.base], [adapted])
    )
    robust = extractor(torchheq.pretrained("robust"))
    yield "No normalization", none, none
    yield "CMVN", cmvn, cmvn
    yield "HEQ", heq, heq
    yield "Adapted HEQ", heq, adapted_heq  # As in the paper, only test speech is adapted.
    yield 'pretrained("robust")', robust, robust


def _confusions(known: Features, clean: Features, heard: dict[int, Features], seed: int) -> dict[int, float]:
    """With no transcripts, classes of sound stand in for words."""

    def join(features: Features) -> Tensor:
        return torch.from_numpy(np.concatenate(features))

    mixtures = [fit_gmm(join(known), _NUM_CLASSES, seed + 1 + n) for n in range(_NUM_MIXTURES)]
    targets = [(mixture, mixture(join(clean))) for mixture in mixtures]
    return {snr: fmean(confusion(target, m(join(heard[snr]))) for m, target in targets) for snr in SNRS}


def confusion(clean: Tensor, noisy: Tensor) -> float:
    """How often noise changes a frame's class, relative to chance, from ``(frame, class)`` posteriors.

    This is 1 minus Cohen's kappa, so a method gains nothing by collapsing its output.
    """
    before, after = clean.argmax(1), noisy.argmax(1)
    shares = [labels.bincount(minlength=clean.shape[1]).double() / len(labels) for labels in (before, after)]
    chance = 1 - torch.dot(*shares).item()
    return (before != after).double().mean().item() / chance if chance > 0 else 1.0
