"""Features of the noisy-speech task, cached on disk and batched by length."""

from collections.abc import Sequence
from copy import copy, deepcopy
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy import signal
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

import torchheq
from recipes.joint_training.front_ends import log_mels
from recipes.noisy_speech import data
from recipes.noisy_speech.fitting import identify
from recipes.noisy_speech.noise import AVERAGED_SNRS, NOISE_SETS, Noise, Utterance, load_noise
from recipes.noisy_speech.scores import CLEAN, Condition
from recipes.noisy_speech.stages import pack, stage, unpack
from recipes.noisy_speech.task import apply

CORPORA = (*data.CORPORA, "synthetic")
TRAININGS = ("clean", "multi-condition")
NUM_MIXTURES = 4  # Multi-condition training hears each utterance in this many ways, one an epoch.


class Batch(NamedTuple):
    """Padded features, and padded word numbers from 1; 0 is CTC's blank and -1 a word unseen in training."""

    features: Tensor
    lengths: Tensor
    targets: Tensor
    target_lengths: Tensor


class Task:
    """A corpus with the noises to train and to score on, which are never the same.

    Training hears set A, and test speech set B. For ``tuning``, training hears half of set A, and development
    speech is scored in the other half.
    """

    def __init__(self, corpus: str, folder: Path, *, tuning: bool = False) -> None:
        self.folder, self.extractor = folder, log_mels()
        if corpus == "synthetic":
            self.corpus, self.noise = _synthetic()
        else:
            self.corpus, self.noise = data.load_corpus(corpus, folder=folder), load_noise(folder)
        self.vocabulary = sorted({word for utterance in self.corpus.train for word in utterance.words})
        self.split = "development" if tuning else "test"
        self.training_noises = NOISE_SETS["A"][:2] if tuning else NOISE_SETS["A"]
        self.unseen_noises = NOISE_SETS["A"][2:] if tuning else NOISE_SETS["B"]
        copies = range(len(self.unseen_noises))  # Every utterance is heard in every noise at every SNR.
        noise_set = "A" if tuning else "B"
        self.conditions = [CLEAN, *(Condition(noise_set, snr, k) for snr in AVERAGED_SNRS for k in copies)]

    def heard_by(self, extractor: Any) -> Self:
        """The same task, with the features of another extractor."""
        task = copy(self)
        task.extractor = deepcopy(extractor).cpu()
        return task

    def examples(self, split: str, condition: Condition = CLEAN) -> "Examples":
        """A split as recorded, or in the unseen noises."""
        clean, (_, snr, turn), noises = getattr(self.corpus, split), condition, self.unseen_noises
        if snr is None:
            return self._examples(clean)
        return self._examples(self.noise.add(clean, split, noises, snr, copy=turn))

    def mixtures(self, training: str) -> list["Examples"]:
        """The versions of the training set, which the epochs take in turn."""
        if training == "clean":
            return [self.examples("train")]
        return [
            self._examples(self.noise.multi_condition(self.corpus.train, noises=self.training_noises, seed=k))
            for k in range(NUM_MIXTURES)
        ]

    def _examples(self, utterances: Sequence[Utterance]) -> "Examples":
        arrays = stage(
            self.folder,
            "features",
            [identify(self.extractor), data.checksum(utterances)],
            lambda: pack(apply(self.extractor, [item.samples for item in utterances])),
        )
        numbers = {word: number for number, word in enumerate(self.vocabulary, 1)}
        targets = [torch.tensor([numbers.get(word, -1) for word in item.words]) for item in utterances]
        return Examples(list(map(torch.from_numpy, unpack(arrays))), targets)


class Examples(Dataset[Batch]):
    """Utterances' features and words. A list of indices gives a padded batch.

    Given ``lengths``, which need only be about right, an utterance is first asked for when a batch has it.
    """

    def __init__(self, features: Any, targets: Any, lengths: np.ndarray | None = None) -> None:
        self.features, self.targets = features, targets
        self.lengths = np.array([len(item) for item in features]) if lengths is None else lengths

    def __getitem__(self, indices: Sequence[int]) -> Batch:
        features, targets = [self.features[i] for i in indices], [self.targets[i] for i in indices]
        padded = pad_sequence(features, batch_first=True)
        return Batch(
            # Convolution libraries plan anew for each shape, so there should be few.
            torch.nn.functional.pad(padded, (0, 0, 0, -padded.shape[1] % 16)),
            torch.tensor([len(item) for item in features]),
            pad_sequence(targets, batch_first=True),
            torch.tensor([len(item) for item in targets]),
        )

    def groups(self, batch_size: int, seed: Sequence[int] | None = None) -> list[list[int]]:
        """Group utterances of like length; with a ``seed``, loosely and in random order."""
        count = -(-len(self.lengths) // batch_size)
        if seed is None:
            return [group.tolist() for group in np.array_split(self.lengths.argsort(), count)]
        generator = np.random.default_rng(seed)
        order = (self.lengths * generator.uniform(0.9, 1.1, len(self.lengths))).argsort()
        groups = np.array_split(order, count)
        return [groups[index].tolist() for index in generator.permutation(count)]

    def loader(
        self,
        batch_size: int,
        seed: Sequence[int] | None = None,
        rank: int = 0,
        world_size: int = 1,
        workers: int = 0,
    ) -> DataLoader[Batch]:
        """One process's part of every batch, so that more processes do not change the batches."""
        shares = [group[rank::world_size] or group[:1] for group in self.groups(batch_size, seed)]
        return DataLoader(
            self, batch_size=None, sampler=shares, num_workers=workers, generator=torch.Generator()
        )


def _synthetic() -> tuple[data.Corpus, Noise]:
    """The package's synthetic digits and coloured noises, to try the recipe without a download."""
    waveforms, lengths, transcripts, rate = torchheq.audio.synthetic_speech()
    utterances = [
        data.make_utterance(str(index), "", text.upper().split(), waveform[:length].numpy(), rate)
        for index, (waveform, length, text) in enumerate(zip(waveforms, lengths, transcripts, strict=True))
    ]
    corpus = data.Corpus("synthetic", utterances[:48], utterances[48:54], utterances[54:], {}, True)
    names, white = NOISE_SETS["A"] + NOISE_SETS["B"], np.random.default_rng(0).normal(size=20 * rate)
    poles = zip(names, (0.9, 0.5, 0.7, 0.0, 0.8, 0.3, -0.3, 0.95), strict=True)
    return corpus, Noise({name: signal.lfilter([1], [1, -a], white).astype("float32") for name, a in poles})
