"""Word or phone HMMs, a bigram language model, forced alignment and decoding."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from recipes.noisy_speech import acoustic
from recipes.noisy_speech.acoustic import AcousticModel
from recipes.noisy_speech.data import Lexicon
from recipes.noisy_speech.viterbi import IMPOSSIBLE, build_network, search

SILENCE = "SIL"
_MIN_TRIPHONES = 15
Words = tuple[str, ...]


class Weights(NamedTuple):
    """The decoder adds ``language`` times a word's log-probability, and subtracts ``penalty``."""

    language: float
    penalty: float


def bigram(sentences: Sequence[Sequence[int]], size: int) -> np.ndarray:
    """Witten-Bell log P(column | row) over tokens below ``size``. Token 0 starts and ends a sentence."""
    counts = np.zeros((size, size))
    for sentence in sentences:
        np.add.at(counts, ([0, *sentence], [*sentence, 0]), 1)
    unigram = (counts.sum(0) + 1) / (counts.sum() + size)
    kinds = np.maximum((counts > 0).sum(1, keepdims=True), 1)
    return np.log((counts + kinds * unigram) / (counts.sum(1, keepdims=True) + kinds))


def with_triphones(lexicon: Lexicon, transcripts: Sequence[Words]) -> Lexicon:
    """Rename each phone after its neighbours in the word, where training has enough of that triphone."""

    def triphones(phones: Words) -> list[str]:
        return ["{}-{}+{}".format(*("", *phones, "")[index : index + 3]) for index in range(len(phones))]

    spoken = (variant for words in transcripts for word in words for variant in lexicon[word])
    counts = Counter(name for variant in spoken for name in triphones(variant))

    def rename(phones: Words) -> Words:
        pairs = zip(triphones(phones), phones, strict=True)
        return tuple(name if counts[name] >= _MIN_TRIPHONES and p != SILENCE else p for name, p in pairs)

    return {word: [rename(variant) for variant in variants] for word, variants in lexicon.items()}


class Recognizer:
    """All of a recognizer but its Gaussians, which differ from method to method.

    Args:
        transcripts: The words of each training utterance.
        lexicon: Pronunciations for three-state phone models and a bigram. With ``None``, each word has a
            model of its own and any word is as likely as any other, as in Aurora-2.
        triphones: Whether common phones have a model for each context within a word.
        word_states: The number of states of a whole-word model.
        num_gaussians: For each state, a power of two. By default 4, or 8 for phones without context.
    """

    def __init__(
        self,
        transcripts: Sequence[Words],
        lexicon: Lexicon | None,
        *,
        triphones: bool = True,
        word_states: int = 12,
        num_gaussians: int | None = None,
    ) -> None:
        self.transcripts, self.whole_words = transcripts, lexicon is None
        self.num_gaussians = num_gaussians or (4 if self.whole_words or triphones else 8)
        spoken = {word for words in transcripts for word in words}
        if lexicon is None:
            self.vocabulary = sorted(spoken)
            self.units = [SILENCE] * 3 + [word for word in self.vocabulary for _ in range(word_states)]
            starts = 3 + word_states * np.arange(len(spoken))
            chains = [[list(range(start, start + word_states))] for start in starts]
        else:
            if missing := sorted(spoken - set(lexicon)):
                raise ValueError(f"The lexicon lacks {len(missing)} training words. Add them: {missing[:10]}")
            lexicon = with_triphones(lexicon, transcripts) if triphones else lexicon
            self.vocabulary = sorted(lexicon)
            phones = {phone for variants in lexicon.values() for variant in variants for phone in variant}
            self.units = [phone for phone in [SILENCE, *sorted(phones - {SILENCE})] for _ in range(3)]
            chains = [
                [[self.units.index(p) + k for p in variant for k in range(3)] for variant in lexicon[word]]
                for word in self.vocabulary
            ]
        self._chains = dict(zip(self.vocabulary, chains, strict=True))
        self._network = build_network(chains, range(3))
        tokens = {word: index + 1 for index, word in enumerate(self.vocabulary)}
        sentences = [] if self.whole_words else [[tokens[word] for word in words] for words in transcripts]
        self._language_model = bigram(sentences, len(tokens) + 1)

    def flat_start(self, features: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Align the training utterances with no model to start from. The first feature must be c0."""
        alignment = []
        for turn, (frames, words) in enumerate(zip(features, self.transcripts, strict=True)):
            loud = np.flatnonzero(frames[:, 0] >= np.median(frames[:, 0]))
            variants = [self._chains[word] for word in words]  # Pronunciations take turns.
            states = [state for chains in variants for state in chains[turn % len(chains)]] or [0, 1, 2]
            parts = [(range(3), loud[0]), (states, loud[-1] - loud[0]), (range(3), len(frames) - loud[-1])]
            alignment.append(
                np.concatenate([np.take(s, np.arange(n) * len(s) // max(n, 1)) for s, n in parts])
            )
        model = self._train(features, alignment, [[1]] * 5 + [[2], [2], [4], [4]])
        return self.align(model, features)

    def train(self, features: Sequence[np.ndarray], alignment: Sequence[np.ndarray]) -> AcousticModel:
        """Train on one or more copies of the training utterances, starting from an alignment of one copy."""
        sizes = [2**power for power in range(self.num_gaussians.bit_length())]
        copies = len(features) // len(alignment)
        return self._train(features, [*alignment] * copies, [sizes[:2], sizes[2:], sizes[-1:]])

    def align(
        self, model: AcousticModel, features: Sequence[np.ndarray], transcripts: Sequence[Words] | None = None
    ) -> list[np.ndarray]:
        """Each frame's state, or -1 throughout an utterance that is too short for its words."""
        transcripts = transcripts or [*self.transcripts] * (len(features) // len(self.transcripts))
        density, alignment = model.density(), []
        for frames, words in zip(features, transcripts, strict=True):
            network = build_network([self._chains[word] for word in words], range(3))
            used, states = np.unique(network.states, return_inverse=True)
            network = network._replace(states=states.astype(np.uint32))
            arcs = np.where(np.roll(np.eye(len(words) + 1), 1, axis=1), 0, IMPOSSIBLE).astype(np.float32)
            path, _ = search(network, density(frames, used), model.stay[used], arcs)
            alignment.append(used[path].astype(np.int64) if len(path) else np.full(len(frames), -1))
        return alignment

    def decode(
        self, model: AcousticModel, likelihoods: Iterable[np.ndarray], weights: Weights
    ) -> list[tuple[Words, np.ndarray]]:
        """The best words of each utterance, and each frame's state."""
        arcs = (weights.language * self._language_model).astype(np.float32)
        arcs[:, 1:] -= weights.penalty
        paths = (search(self._network, item, model.stay, arcs) for item in likelihoods)
        return [(tuple(self.vocabulary[node - 1] for node in nodes), path) for path, nodes in paths]

    def choose(self, model: AcousticModel, likelihoods: Iterable[np.ndarray], words: Words) -> list[str]:
        """The likeliest of ``words`` for each utterance that holds just one, or "" if it is too short for any."""
        nodes = [self.vocabulary.index(word) + 1 for word in words]
        arcs = np.full(self._language_model.shape, IMPOSSIBLE, np.float32)
        arcs[0, nodes] = arcs[nodes, 0] = 0
        found = (search(self._network, item, model.stay, arcs)[1] for item in likelihoods)
        return ["".join(self.vocabulary[node - 1] for node in path) for path in found]

    def _train(
        self, features: Sequence[np.ndarray], alignment: Sequence[np.ndarray], schedule: list[list[int]]
    ) -> AcousticModel:
        return acoustic.train(
            features,
            alignment,
            lambda m: self.align(m, features),
            num_states=len(self.units),
            schedule=schedule,
        )
