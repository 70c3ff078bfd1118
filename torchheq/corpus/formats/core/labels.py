"""A number for each frame, given beside an input: classes from an alignment, and weights of voice activity."""

import hashlib
import io
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import IO

import numpy as np

from torchheq.corpus.formats.core.lists import as_table, decode_lines, duplicate_key, unquote
from torchheq.corpus.formats.core.locations import Locator, open_file, output_of
from torchheq.corpus.formats.core.side_tables import look_up, parse_ctm, split_specifier
from torchheq.corpus.formats.core.streams import file_state, is_stream, open_table
from torchheq.corpus.formats.core.utterance import (
    CorpusError,
    Entry,
    FilePath,
    Utterance,
    explain,
    quote,
    speech_mask,
)
from torchheq.corpus.formats.decoding.sound import Opener
from torchheq.corpus.formats.kaldi_object import read_key, read_vector

Segments = list[tuple[float, float, str]]

_CTM_LINE = re.compile(r";;|\S+\s+\S+\s+([\d.,]+\s+\d*[.,]\d+\s+\S|[\d.,]+\s+[\d.,]+\s+[^\d\s])")
_BINARY_START = re.compile(rb"[^\0- ]+ \0B")
_VECTOR_LINE = re.compile(r"\S+\s+(?:\[|[-+.\deE\s]+$)")


class Labels:
    """The labels of a corpus. Numbers for each frame are classes as they stand.

    Args:
        path: A file, which may be compressed with gzip, or a Kaldi specifier.
        as_manners: Read names as ARPAbet phones, and give their manners. Otherwise each name is a class.
        frame_shift_ms: Time between frames, if the utterances' own is not to be used.
        allow_commands: Run the shell commands that a script holds.
    """

    def __init__(
        self, path: FilePath, *, as_manners: bool, frame_shift_ms: float | None, allow_commands: bool = False
    ) -> None:
        flags, self.path = split_specifier(path)
        self.files = {self.path}
        self._as_manners, self._frame_shift_ms = as_manners, frame_shift_ms
        self._classes: dict[str, int] = {}
        self._labels: dict[str, np.ndarray | Segments] = {}
        with open_table(self.path) as (head, file):
            if "scp" in flags:
                script = _Script(
                    self.path, list(decode_lines(file, self.path)), allow_commands=allow_commands
                )
                self.files |= script.files
                self._labels.update((key, self._whole(key, load())) for key, load in script.loaders.items())
            elif _BINARY_START.match(head):
                self._labels.update(
                    (key, self._whole(key, v)) for key, v in _read_archive(file, self.path).items()
                )
            else:
                self._read_text(list(decode_lines(file, self.path)))
        if not self._labels:
            raise CorpusError(f"{self.path} holds no labels")

    def _whole(self, key: str, vector: np.ndarray) -> np.ndarray:
        if not ((vector == np.trunc(vector)) & (abs(vector) < 2**31)).all():
            raise CorpusError(f"{self.path}, {quote(key)}: it is not a vector of integers")
        return vector.astype(np.int32)

    def _read_text(self, lines: list[tuple[str, str]]) -> None:
        if self.path.lower().endswith((".ctm", ".ctm.gz")) or (lines and _CTM_LINE.match(lines[0][1])):
            for key, segments in sorted(parse_ctm(lines).items()):
                self._classify([phone for _, _, phone in segments], f"{self.path}, {quote(key)}")
                self._labels[key] = segments
            return
        table = as_table(lines)
        is_numbers = all(re.fullmatch(r"(?:[0-9]{1,9}(?:\s+|$))*+", rest) for _, rest in table.values())
        for key, (where, rest) in sorted(table.items()):
            words = rest.split()
            self._labels[key] = np.array(words, np.int32) if is_numbers else self._classify(words, where)

    def _classify(self, names: list[str], where: str) -> np.ndarray:
        from torchheq.layers.manners import manner_labels  # it loads torch, which reading does not need

        for name in dict.fromkeys(names):
            if name not in self._classes:
                try:
                    label = manner_labels([name])[0] if self._as_manners else len(self._classes)
                except ValueError:
                    raise CorpusError(
                        f"{where}: {quote(name)} is not an ARPAbet phone. Pass an alignment of such phones, "
                        "or a class number from 0 for each frame."
                    ) from None
                self._classes[name] = int(label)
        return np.array([self._classes[name] for name in names], np.int32)

    def of(self, entry: Entry, utterance: Utterance) -> np.ndarray:
        """The labels of an utterance, shape ``(time,)``."""
        from torchheq.layers.manners import _frames

        labels, speech = look_up(self._labels, entry.key), speech_mask(utterance, is_padded=False)
        frames = len(speech)
        if labels is None:
            raise CorpusError(f"{entry}: its key is missing from {self.path}")
        if isinstance(labels, np.ndarray):
            return _for_speech(entry, speech, labels, f"labels in {self.path}")
        shift = self._frame_shift_ms or utterance.frame_shift_ms or 10
        spans = [(*_frames(segment, shift), self._classes[segment[2]]) for segment in labels]
        # Front ends differ by a few frames at the end. Far more than that is a mistake of units.
        if (covered := max(stop for _, stop, _ in spans)) > 1.2 * frames + 10:
            raise CorpusError(
                f"{entry}: it has {frames} frames, but its alignment in {self.path} covers {covered}. "
                "Check --frame-shift-ms, and that the times count from the start of the utterance."
            )
        # Between the segments lies silence, which is manner 0, or else a class of its own.
        result = np.full(frames, 0 if self._as_manners else len(self._classes), np.int32)
        for start, stop, label in spans:
            result[start:stop] = label
        return result[speech]


class VoiceActivity:
    """Kaldi's ``vad.scp``, or an archive of such vectors: a weight for each frame, 1 for speech and 0 for the rest.

    The vectors of a script are read when they are asked for, from any thread.
    """

    def __init__(self, name: FilePath, *, allow_commands: bool = False) -> None:
        _, self.path = split_specifier(name)
        self.files = {self.path}
        self._loaders: dict[str, Callable[[], np.ndarray]]
        with open_table(self.path) as (head, file):
            # A pipe leaves no file by which a job that resumes could tell that it is the same.
            self._piped = ""
            if is_stream(self.path):
                file = io.BytesIO(content := file.read())
                self._piped = hashlib.sha256(content).hexdigest()
            if _BINARY_START.match(head):
                self._loaders = {key: vector.copy for key, vector in _read_archive(file, self.path).items()}
            elif (lines := list(decode_lines(file, self.path))) and _VECTOR_LINE.match(lines[0][1]):
                self._loaders = {
                    key: _read_vector(partial(io.BytesIO, rest.encode()), where).copy
                    for key, (where, rest) in as_table(lines).items()
                }
            else:
                script = _Script(self.path, lines, allow_commands=allow_commands)
                self._loaders, self.files = script.loaders, self.files | script.files
        if not self._loaders:
            raise CorpusError(f"{self.path} holds no vectors of voice activity")

    def stamp(self) -> list[object]:
        """What changes if the weights do."""
        return [(path == self.path and self._piped) or file_state(path) for path in sorted(self.files)]

    def of(self, entry: Entry, utterance: Utterance) -> np.ndarray:
        """The weights of an utterance's frames, shape ``(time,)``."""
        if (load := look_up(self._loaders, entry.key)) is None:
            raise CorpusError(f"{entry}: its key is missing from {self.path}")
        try:
            weights = load().astype(np.float32)
        except CorpusError as error:
            raise CorpusError(f"{entry}: {error}") from None
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise CorpusError(f"{entry}: its weights in {self.path} must be finite and at least 0")
        return _for_speech(entry, speech_mask(utterance, is_padded=False), weights, f"weights in {self.path}")


def _for_speech(entry: Entry, speech: np.ndarray, vector: np.ndarray, what: str) -> np.ndarray:
    """A vector may cover a cut's padding, or only its speech."""
    if len(vector) not in (len(speech), speech.sum()):
        raise CorpusError(f"{entry}: it has {len(speech)} frames, but {len(vector)} {what}")
    return vector[speech] if len(vector) == len(speech) else vector


class _Script:
    """A Kaldi script whose locations hold vectors."""

    def __init__(self, path: str, lines: list[tuple[str, str]], *, allow_commands: bool) -> None:
        self.files: set[str] = set()
        self.loaders: dict[str, Callable[[], np.ndarray]] = {}
        locator = Locator(allow_commands=allow_commands)
        for key, (where, location) in as_table(lines).items():
            opener: Opener
            if (location := unquote(location)).endswith("|"):
                locator.check_allowed(key, where, location[:-1])
                opener = partial(output_of, location[:-1])
            else:
                file, offset = locator.locate(location, "" if is_stream(path) else os.path.dirname(path))
                self.files.add(file)
                opener = partial(open_file, file, offset)
            self.loaders[key] = partial(_read_vector, opener, where)


def _read_vector(opener: Opener, where: str) -> np.ndarray:
    try:
        with opener() as file:
            return read_vector(file)
    except (CorpusError, OSError) as error:
        raise CorpusError(f"{where}: {explain(error)}") from None


def _read_archive(file: IO[bytes], name: str) -> dict[str, np.ndarray]:
    vectors: dict[str, np.ndarray] = {}
    while (key := read_key(file)) is not None:
        if key in vectors:
            raise duplicate_key(key, name, name)
        vectors[key] = _read_vector(lambda: nullcontext(file), f"{name}, {quote(key)}")
    return vectors
