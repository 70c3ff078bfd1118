"""Do the gains on AN4 hold with another recognizer, and through devices alone?"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

from recipes.joint_training.librispeech.data import TEST_SNR
from recipes.joint_training.librispeech.lists import read_list
from recipes.noisy_speech.fitting import identify
from recipes.noisy_speech.noise import Utterance
from recipes.noisy_speech.recognizer import Weights
from recipes.noisy_speech.scores import CLEAN, Condition
from recipes.noisy_speech.stages import digest
from recipes.noisy_speech.system import Method, System
from recipes.noisy_speech.task import apply
from recipes.pretrained.an4 import WideBandTask
from recipes.pretrained.kaldi import KaldiRecognizer
from recipes.pretrained.results import Errors, by_speaker

# This is about the range that Kaldi's recipes try.
_WEIGHTS = [Weights(*pair) for pair in product((13, 19), (0, 1, 2))]
_TUNING_STEP = 6  # They are tried on one development utterance in this many.


class DeviceTask(WideBandTask):
    """The test speech is also heard through each kind of device, and through the small loudspeakers alone."""

    def __init__(self, data: Path, folder: Path) -> None:
        super().__init__(data, folder)
        copies = sorted({condition.copy for condition in self.conditions["test"]})
        names = "device", "loudspeaker"
        self.conditions["test"] += [Condition(name, int(TEST_SNR), k) for name in names for k in copies]
        self.settings = digest([self.settings, names])

        rows = read_list(data / "devices/devices.tsv", "path", "kind")
        small = {data / "devices" / row["path"] for row in rows if row["kind"] == "small loudspeaker"}
        loudspeakers = copy.deepcopy(self.surroundings["test"])
        devices = [item for item in loudspeakers.sources["device"] if item[0] in small]
        loudspeakers.sources = {**loudspeakers.sources, "device": devices}
        self.splits["loudspeaker"], self.surroundings["loudspeaker"] = self.splits["test"], loudspeakers

    def speech(self, split: str, condition: Condition = CLEAN) -> list[Utterance]:
        if condition.noise_set == "loudspeaker":
            return super().speech("loudspeaker", condition._replace(noise_set="device"))
        return super().speech(split, condition)

    def own_errors(self, method: Method) -> dict[str, Errors]:
        """Test errors of the recipes' own recognizer, whose decoder is tuned for each front end."""
        return self._by_speaker(System(self, method).score("test").errors, self.conditions["test"])

    def kaldi_errors(self, methods: Mapping[str, Method]) -> tuple[dict[str, dict[str, Errors]], Weights]:
        """Each method's test errors in Kaldi, and the decoder weights that they share.

        Those weights make the fewest development errors over all methods. The first method is the baseline.
        """
        folder = self.folder / f"kaldi-{self.identify(methods)}"
        kaldi = KaldiRecognizer(folder, self.transcripts, self.corpus.lexicon)
        systems = {name: f"system{index}" for index, name in enumerate(methods)}
        kaldi.align_from_flat_start(self._normalized("train", next(iter(methods.values()))))
        for name, method in methods.items():
            kaldi.train(systems[name], self._normalized("train", method))

        def errors(name: str, split: str, weights: Weights, places: Sequence[int]) -> list[int]:
            features, utterances = self._normalized(split, methods[name]), self.splits[split]
            heard = kaldi.transcribe(systems[name], [features[place] for place in places], weights)
            said = [utterances[place % len(utterances)].words for place in places]
            return [Levenshtein.distance(*pair) for pair in zip(said, heard, strict=True)]

        tuning = range(0, len(self.conditions["development"]) * len(self.splits["development"]), _TUNING_STEP)
        best = min(
            _WEIGHTS, key=lambda pair: sum(sum(errors(name, "development", pair, tuning)) for name in methods)
        )
        # Kaldi decodes slowly, so it hears each utterance once in each condition.
        rows = {
            row: condition for row, condition in enumerate(self.conditions["test"]) if condition.copy == 0
        }
        size = len(self.splits["test"])
        places = [row * size + index for row in rows for index in range(size)]
        counts = {name: np.reshape(errors(name, "test", best, places), (-1, size)) for name in methods}
        return {name: self._by_speaker(counts[name], rows.values()) for name in methods}, best

    def identify(self, methods: Mapping[str, Method]) -> str:
        """A name that changes with the data and with any of the front ends."""
        parts = (part for method in methods.values() for part in (method.extractor, method.layer) if part)
        return digest([self.settings, *map(identify, parts)])

    def _normalized(self, split: str, method: Method) -> list[np.ndarray]:
        features = self.features(split, method.extractor)
        return features if method.layer is None else apply(method.layer, features)

    def _by_speaker(self, errors: np.ndarray, conditions: Iterable[Condition]) -> dict[str, Errors]:
        """From the ``(condition, utterance)`` errors of the test split, averaged over a condition's copies."""
        kinds = np.array([condition.noise_set or "clean" for condition in conditions])
        order = "clean", "noise", "room", "device", "loudspeaker", "all"
        rows = {kind: errors[kinds == kind].mean(0) for kind in order}
        speakers, words = zip(*((item.speaker, len(item.words)) for item in self.splits["test"]), strict=True)
        return {"an4": by_speaker(speakers, {"total": words, **rows})}
