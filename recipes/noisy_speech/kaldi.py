"""A corpus of your own, from Kaldi data directories."""

from pathlib import Path

import torchheq.corpus
from recipes.noisy_speech.data import Corpus, hold_out, make_utterance, read_lexicon
from recipes.noisy_speech.noise import SAMPLE_RATE, Utterance

_MAX_WORDS = 2000  # The search is exact, and weighs every pair of words at every frame.


def read_directory(path: Path, *, allow_commands: bool = False) -> list[Utterance]:
    """Read ``wav.scp`` and ``text``, with ``segments`` and ``utt2spk`` if they are there."""
    for name in ("wav.scp", "text"):
        if not (path / name).is_file():
            raise ValueError(f"{path} has no {name}. Pass a Kaldi data directory with wav.scp and text.")
    utterances = []
    for item in torchheq.corpus.read(
        path, prefer="audio", sample_rate=SAMPLE_RATE, allow_commands=allow_commands
    ):
        if item.text is None:
            raise ValueError(f"{path / 'text'} has no line for {item.key}. Add one, or remove the utterance.")
        if len(item.values) < SAMPLE_RATE // 10:
            raise ValueError(f"{item.key} in {path} is shorter than 0.1 s. Remove it.")
        speaker = item.speaker or item.key
        utterances.append(make_utterance(item.key, speaker, item.text.split(), item.values, SAMPLE_RATE))
    if not any(utterance.words for utterance in utterances):
        raise ValueError(f"{path / 'text'} holds no words. Write one 'KEY WORD WORD ...' a line.")
    return utterances


def read_corpus(
    train: Path, test: Path, lexicon: Path | None = None, *, allow_commands: bool = False
) -> Corpus:
    """Clean training and test speech. With a lexicon the recognizer models phones, and without one, words."""
    pronunciations = read_lexicon(lexicon) if lexicon else {}
    speech, tested = (read_directory(path, allow_commands=allow_commands) for path in (train, test))
    if len(speech) < 12:
        raise ValueError(f"{train} holds {len(speech)} utterances; training and tuning need at least 12.")
    vocabulary = {word for utterance in speech + tested for word in utterance.words}
    if len(vocabulary) > _MAX_WORDS:
        raise ValueError(
            f"The transcripts hold {len(vocabulary)} different words, but this recognizer handles at most "
            f"{_MAX_WORDS}. Use `torchheq apply` in front of a large-vocabulary recognizer instead."
        )
    used = {word: variants for word, variants in pronunciations.items() if word in vocabulary}
    return Corpus("own", *hold_out(speech), tested, used, whole_words=lexicon is None)
