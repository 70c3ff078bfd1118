"""Finding and loading what one line of a list points to: a file, a place in an archive, or a command."""

import io
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import IO, Any

from torchheq.corpus.formats import arrays, audio, htk, kaldi
from torchheq.corpus.formats.lists import find_file, unquote
from torchheq.corpus.formats.streams import run_command
from torchheq.corpus.formats.utterance import MAX_VALUES, CorpusError, Entry, Utterance, quote, refuse

_KALDI_RANGE = re.compile(r"\[(?:(\d{1,12}):(\d{1,12})|:)?(?:,(?:(\d{1,12}):(\d{1,12})|:))?\]$")
_NOT_IN_A_PATH = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")
_OFFSET = re.compile(r":(\d{1,18})$")


def suffix(path: str) -> str:
    """The suffix of a file name, in lower case."""
    return os.path.splitext(path)[1].lower()


class Locator:
    """Makes entries under the options with which an input was opened."""

    def __init__(self, *, channel: int | None, allow_commands: bool) -> None:
        self.channel = channel
        self.allow_commands = allow_commands
        # Neighbouring lines mostly share an archive or a recording.
        self.find_file = lru_cache(maxsize=1024)(find_file)
        self._output_of = lru_cache(maxsize=1)(_output_of)

    def file(self, key: str, where: str, path: str, offset: int | None = None, **segment: Any) -> Entry:
        """The entry for a file, or for the object at an offset in a Kaldi archive."""
        if _NOT_IN_A_PATH.search(path):
            return bad_entry(key, where, f"{quote(path)} is not a path")
        load = partial(_load_file, path, offset, **{"channel": self.channel, **segment})
        return Entry(
            key, where, partial(_only_audio, load) if segment else load, path, f"{offset} {segment or ''}"
        )

    def command(self, key: str, where: str, command: str, **segment: Any) -> Entry:
        """The entry for the output of a shell command."""
        self.check_allowed(key, where, command)
        options = {"channel": self.channel, **segment}
        return Entry(
            key,
            where,
            lambda: _load(io.BytesIO(self._output_of(command)), "", **options),
            part=f"{command} {segment}",
        )

    def check_allowed(self, key: str, where: str, command: str) -> None:
        """Refuse a command from a file unless the user has opted in."""
        if not self.allow_commands:
            raise CorpusError(
                f"{where}: {quote(key)} is the shell command {quote(command.strip())}. "
                "Pass --allow-commands (in Python, allow_commands=True) if you trust this file."
            )

    def script_line(self, key: str, where: str, text: str, folder: str, **segment: Any) -> Entry:
        """The entry for the second column of a Kaldi script, such as ``feats.ark:12[0:99]``."""
        if not text:
            raise CorpusError(f"{where}: expected 'key file', but found only {quote(key)}")
        text = unquote(text)
        if bounds := _KALDI_RANGE.search(text):
            text = text[: bounds.start()]
        if text.endswith("|"):
            entry = self.command(key, where, text[:-1], **segment)
        else:
            offset = _OFFSET.search(text)
            path = self.find_file(unquote(text[: offset.start()]) if offset else text, folder)
            entry = self.file(key, where, path, int(offset[1]) if offset else None, **segment)
        return crop(entry, *(None if n is None else int(n) for n in bounds.groups())) if bounds else entry


def crop(
    entry: Entry, first: int | None, last: int | None, left: int | None = None, right: int | None = None
) -> Entry:
    """Narrow an entry to a range of frames and of features. Both ends of each are included."""

    def load() -> Utterance:
        utterance = entry.load()
        if utterance.sample_rate is not None:
            raise CorpusError("it is audio, so it has no range of frames. Use a segments file.")
        frames, features = utterance.values.shape
        rows = slice(first or 0, frames if last is None else last + 1)
        columns = slice(left or 0, features if right is None else right + 1)
        # Like Kaldi, allow for the frames that are lost at the end of a recording.
        if not (rows.start < rows.stop <= frames + 3 and columns.start < columns.stop <= features):
            raise CorpusError(f"the range lies outside the matrix, which is {frames} by {features}")
        return replace(utterance, values=utterance.values[rows, columns].copy())

    return replace(entry, load=load, part=f"{entry.part} {first} {last} {left} {right}")


def bad_entry(key: str, where: str, reason: str) -> Entry:
    """An entry that fails when it is loaded, so that the utterances around it can go on."""
    return Entry(key, where, partial(refuse, reason))


def _only_audio(load: Callable[[], Utterance]) -> Utterance:
    if (utterance := load()).sample_rate is None:
        raise CorpusError("its recording holds features, but a segment is cut from audio")
    return utterance


def _output_of(command: str) -> bytes:
    output = bytearray()
    with run_command(command) as file:
        while block := file.read(2**20):
            output += block
            if len(output) > 4 * MAX_VALUES:
                raise CorpusError(f"its command wrote more than the limit of {4 * MAX_VALUES:,} bytes")
    return bytes(output)


def _load_file(path: str, offset: int | None, **segment: Any) -> Utterance:
    if os.path.exists(path) and not os.path.isfile(path):
        raise CorpusError(f"{path} is not a regular file")
    with open(path, "rb") as file:
        if offset is None:
            return _load(file, path, **segment)
        if offset >= os.fstat(file.fileno()).st_size:
            raise CorpusError(f"{path} is cut short: it ends before byte {offset:,}")
        file.seek(offset)
        return kaldi.read_object(file, **segment)


def _load(file: IO[bytes], path: str, **segment: Any) -> Utterance:
    """Load a whole file by what it holds. Its name only decides which complaint a bad one gets."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(64)
    file.seek(0)
    if not head:
        raise CorpusError("the file is empty")
    if head.startswith(arrays.MAGIC) or suffix(path) == ".npy":
        return arrays.read_npy(file)
    if htk.byte_order(head, size) or suffix(path) in htk.SUFFIXES:
        return htk.read_htk(file)
    if head.startswith(kaldi.BINARY) or head.lstrip().startswith(b"["):
        return kaldi.read_object(file)
    return audio.read_audio(path or file, **segment)
