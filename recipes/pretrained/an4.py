"""AN4 at 16 kHz with the GMM-HMM of the noisy-speech recipe, and Speech Commands as it was recorded."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torchheq
from recipes.joint_training.librispeech.conditions import Surroundings
from recipes.joint_training.librispeech.data import TEST_SNR
from recipes.joint_training.librispeech.lists import SAMPLE_RATE, read_audio, read_list
from recipes.noisy_speech.data import DIGITS, Corpus, checksum, hold_out, read_an4, read_lexicon
from recipes.noisy_speech.noise import Utterance
from recipes.noisy_speech.recognizer import Recognizer
from recipes.noisy_speech.scores import CLEAN, Condition
from recipes.noisy_speech.stages import digest
from recipes.noisy_speech.system import Method, System
from recipes.noisy_speech.task import Task
from recipes.pretrained.results import Errors, by_speaker

CONDITIONS = ("noise", "room", "all")
SNRS = (20, 15, 10, 5, 0)
_COPIES = {"development": 1, "test": 3}  # How many rooms, noises and devices each utterance is heard with.
_LISTED_AS = {"development": "dev", "test": "test"}


class WideBandTask(Task):
    """The recognizer is trained on clean speech. Development and test speech have sources of their own."""

    def __init__(self, data: Path, folder: Path) -> None:
        train, test = (list(read_an4(data / "an4", split, _utterance)) for split in ("train", "test"))
        lexicon = read_lexicon(data / "an4/etc/an4.dic")
        self.corpus = corpus = Corpus("an4-wide", *hold_out(train), test, lexicon, whole_words=False)
        self.folder, self.seed = folder, 0
        self.splits = {"train": corpus.train, "development": corpus.development, "test": corpus.test}
        self.splits |= {f"commands-{split}": _commands(data, name) for split, name in _LISTED_AS.items()}
        self.surroundings = {split: Surroundings(data, name) for split, name in _LISTED_AS.items()}
        self.conditions = {split: [CLEAN] for split in self.splits}
        for split, copies in _COPIES.items():
            self.conditions[split] += [
                Condition(name, int(TEST_SNR), k) for name in CONDITIONS for k in range(copies)
            ]
        sources = [repr(item.sources) for item in self.surroundings.values()]
        self.settings = digest([*map(checksum, self.splits.values()), sources, _COPIES])
        for split, copies in _COPIES.items():
            self.splits[f"snrs-{split}"] = self.splits[split]
            self.surroundings[f"snrs-{split}"] = self.surroundings[split]
            noises = [Condition("noise", snr, k) for snr in SNRS for k in range(copies)]
            self.conditions[f"snrs-{split}"] = [CLEAN, *noises]
        self.transcripts = [utterance.words for utterance in corpus.train]
        self.recognizer = Recognizer(self.transcripts, lexicon)

    def speech(self, split: str, condition: Condition = CLEAN) -> list[Utterance]:
        if condition == CLEAN:
            return self.splits[split]
        hear, (name, snr, copy) = self.surroundings[split].apply, condition
        return [
            replace(item, samples=hear(item.samples, name, snr or 0, [index, copy]))
            for index, item in enumerate(self.splits[split])
        ]

    def features(
        self, split: str, extractor: torch.nn.Module | None = None, enhancer: torch.nn.Module | None = None
    ) -> list[np.ndarray]:
        return super().features(split, extractor or torchheq.MFCC(SAMPLE_RATE), enhancer)

    def errors(self, method: Method, split: str) -> dict[str, Errors]:
        """Each speaker's words, and their errors in each condition; then the same for the commands."""
        system, name = System(self, method), f"commands-{split}"
        scores = system.score(split)
        kinds = np.array([condition.noise_set or "clean" for condition in scores.conditions])
        rows = {kind: scores.errors[kinds == kind].mean(0) for kind in ("clean", *CONDITIONS)}
        heard = self.recognizer.choose(system.model, system.likelihoods(name), tuple(DIGITS))
        wrong = np.array([(word,) != item.words for word, item in zip(heard, self.splits[name], strict=True)])
        speakers = {key: [item.speaker for item in self.splits[key]] for key in (split, name)}
        return {
            "an4": by_speaker(speakers[split], {"total": scores.words, **rows}),
            "commands": by_speaker(speakers[name], {"total": np.ones(len(wrong)), "commands": wrong}),
        }

    def errors_by_snr(self, method: Method, split: str) -> dict[str, Errors]:
        """Each speaker's words, and their errors in clean speech and in noise at each of ``SNRS``."""
        scores = System(self, method).score(f"snrs-{split}")
        snrs = np.array([str(item.snr) if item.noise_set else "clean" for item in scores.conditions])
        rows = {snr: scores.errors[snrs == snr].mean(0) for snr in ("clean", *map(str, SNRS))}
        return {
            "an4": by_speaker([item.speaker for item in self.splits[split]], {"total": scores.words, **rows})
        }


def _utterance(key: str, speaker: str, words: Sequence[str], path: Path) -> Utterance:
    samples = read_audio(path)
    return Utterance(key, speaker, tuple(words), samples, float(samples.std()))


def _commands(data: Path, split: str) -> list[Utterance]:
    rows = read_list(data / f"commands/{split}.tsv", "path", "speaker", "text")
    return [
        _utterance(row["path"], row["speaker"], [row["text"].upper()], data / "commands" / row["path"])
        for row in rows
    ]
