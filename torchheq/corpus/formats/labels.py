"""A class for each frame, from a CTM alignment, a text table or a Kaldi archive of integers."""

import os
import re
from collections.abc import Iterator

import numpy as np

from torchheq.corpus.formats import kaldi
from torchheq.corpus.formats.kaldi_tables import look_up, parse_specifier, read_ctm
from torchheq.corpus.formats.lists import duplicate_key, read_lines, read_table
from torchheq.corpus.formats.streams import is_stream
from torchheq.corpus.formats.utterance import CorpusError, Entry, FilePath, Utterance, quote
from torchheq.layers.manners import _frames, manner_labels

Segments = list[tuple[float, float, str]]

_CTM_LINE = re.compile(r";;|\S+\s+\S+\s+([\d.,]+\s+\d*[.,]\d+\s+\S|[\d.,]+\s+[\d.,]+\s+[^\d\s])")
_BINARY_START = re.compile(rb"[^\0- ]+ \0B")


class Labels:
    """The labels of a corpus. Numbers for each frame are classes as they stand.

    Args:
        path: The file, with or without ``ark:`` before it.
        as_manners: Read names as ARPAbet phones, and give their manners. Otherwise each name is a class.
        frame_shift_ms: Time between frames, if the utterances' own is not to be used.
    """

    def __init__(self, path: FilePath, *, as_manners: bool, frame_shift_ms: float | None) -> None:
        self.path = (parse_specifier(os.fspath(path)) or (None, os.fspath(path)))[1]
        self._as_manners, self._frame_shift_ms = as_manners, frame_shift_ms
        self._classes: dict[str, int] = {}
        self._labels: dict[str, np.ndarray | Segments] = {}
        if is_stream(self.path):
            raise CorpusError(f"{path}: labels cannot come from a pipe. Write them to a file first.")
        with open(self.path, "rb") as file:
            is_binary = _BINARY_START.match(file.read(2048))
        first = "" if is_binary else next(read_lines(self.path), ("", ""))[1]
        if is_binary:
            self._labels.update(self._read_archive())
        elif self.path.lower().endswith(".ctm") or _CTM_LINE.match(first):
            for key, segments in sorted(read_ctm(self.path).items()):
                self._classify([phone for _, _, phone in segments], f"{self.path}, {quote(key)}")
                self._labels[key] = segments
        else:
            table = read_table(self.path)
            is_numbers = all(re.fullmatch(r"(?:[0-9]{1,9}(?:\s+|$))*+", rest) for _, rest in table.values())
            for key, (where, rest) in sorted(table.items()):
                words = rest.split()
                self._labels[key] = np.array(words, np.int32) if is_numbers else self._classify(words, where)
        if not self._labels:
            raise CorpusError(f"{self.path} holds no labels")

    def _read_archive(self) -> Iterator[tuple[str, np.ndarray]]:
        with open(self.path, "rb") as file:
            while (key := kaldi.read_key(file)) is not None:
                if key in self._labels:
                    raise duplicate_key(key, self.path, self.path)
                try:
                    yield key, kaldi.read_integers(file)
                except CorpusError as error:
                    raise CorpusError(f"{self.path}, {quote(key)}: {error}") from None

    def _classify(self, names: list[str], where: str) -> np.ndarray:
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
        labels, frames = look_up(self._labels, entry.key), len(utterance.values)
        if labels is None:
            raise CorpusError(f"{entry}: its key is missing from {self.path}")
        if isinstance(labels, np.ndarray):
            if len(labels) != frames:
                raise CorpusError(f"{entry}: it has {frames} frames, but {len(labels)} labels in {self.path}")
            return labels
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
        return result
