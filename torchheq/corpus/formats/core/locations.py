"""Finding and loading what one line of a list points to: a file, a place in an archive, or a command."""

import io
import os
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import IO, Any, NamedTuple

import numpy as np

from torchheq.corpus.formats.core.base import HEAD_SIZE, Input, Kind
from torchheq.corpus.formats.core.lists import find_file, unquote
from torchheq.corpus.formats.core.registry import require_file_format
from torchheq.corpus.formats.core.spool import Blocks, Spool
from torchheq.corpus.formats.core.streams import check_file_size, file_state, run_command
from torchheq.corpus.formats.core.utterance import (
    CorpusError,
    Entry,
    Utterance,
    check_shape,
    quote,
    refuse,
    warn,
)
from torchheq.corpus.formats.decoding.sound import Opener, Recording, Segment, Sound
from torchheq.corpus.formats.kaldi_object import read_object

_KALDI_RANGE = re.compile(r"\[(?:(\d{1,12}):(\d{1,12})|:)?(?:,(?:(\d{1,12}):(\d{1,12})|:))?\]$")
_NOT_IN_A_PATH = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")
_OFFSET = re.compile(r":(\d{1,18})$")
_ROUNDING = 0.25  # seconds by which a stated duration may differ, since codecs add delay and padding


class Place(NamedTuple):
    """Where the bytes of one file or object are."""

    open: Opener
    name: str  # whose suffix may tell the format
    path: str | None  # the file on the disk
    part: Hashable = None  # the place in it, or the command
    is_object: bool = False  # of a Kaldi archive


class Locator:
    """Makes entries under the options with which an input was opened, and loads them, from any thread."""

    def __init__(
        self,
        *,
        prefer: Kind | None = None,
        channel: int | None = None,
        allow_commands: bool = False,
        is_permissive: bool = False,
        exclude: str | None = None,
    ) -> None:
        self.prefer, self.channel, self.allow_commands = prefer, channel, allow_commands
        self.is_permissive = is_permissive  # Kaldi's option p
        self.exclude = exclude  # a folder to leave out of a search
        self.lists: list[str] = []  # the files that name or describe utterances, beside the input itself
        self.spool = Spool()
        self._has_warned = False  # of a duration
        # Neighbouring lines mostly share an archive or a recording.
        self.find_file = lru_cache(maxsize=1024)(find_file)

    def entry(self, key: str, where: str, place: Place, **segment: Any) -> Entry:
        """The entry for whatever is at a place. The keywords are :class:`Segment`'s, and a stated ``duration``."""
        # Stored jobs hold a digest of this text.
        part = f"{place.part} {segment if place.path is None else segment or ''}"
        return Entry(key, where, partial(self._load, place, **segment), place.path, part)

    def file(self, key: str, where: str, path: str, offset: int | None = None, **segment: Any) -> Entry:
        """The entry for a file, or for the object at an offset in a Kaldi archive."""
        if _NOT_IN_A_PATH.search(path):
            return bad_entry(key, where, f"{quote(path)} is not a path")
        place = Place(partial(open_file, path, offset), path, path, offset, offset is not None)
        entry = self.entry(key, where, place, **segment)
        entry.segment = segment if offset is None else None
        return entry

    def command(self, key: str, where: str, command: str, **segment: Any) -> Entry:
        """The entry for the output of a shell command."""
        self.check_allowed(key, where, command)
        return self.entry(key, where, Place(partial(output_of, command), "", None, command), **segment)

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
            entry = self.file(key, where, *self.locate(text, folder), **segment)
        return crop(entry, *(None if n is None else int(n) for n in bounds.groups())) if bounds else entry

    def locate(self, text: str, folder: str) -> tuple[str, int | None]:
        """The file and the offset that ``FILE`` or ``FILE:OFFSET`` stands for, in a list in ``folder``."""
        if offset := _OFFSET.search(text):
            return self.find_file(unquote(text[: offset.start()]), folder), int(offset[1])
        return self.find_file(text, folder), None

    def _load(self, place: Place, duration: float | None = None, **segment: Any) -> Utterance:
        wanted, whole = Segment(**{"channel": self.channel, **segment}), None
        if wanted.start or wanted.end is not None:
            identity = place.path, place.part, place.path and tuple(file_state(place.path) or ())
            recording = self.spool.get(identity, partial(self._index, place))
            utterance, whole = recording.cut(wanted), recording.frames / recording.rate
        else:
            with place.open() as file:
                if isinstance(content := self._open(place, file), Sound):
                    utterance = content.read(wanted.channel)
                else:
                    utterance = _only_audio(content) if segment else content
        # Some recipes give each segment the duration of its whole recording.
        if duration and utterance.sample_rate and not (whole and abs(whole - duration) <= _ROUNDING):
            self._compare(place, len(utterance.values), utterance.sample_rate, duration, wanted.in_samples)
        return utterance

    def _compare(self, place: Place, samples: int, rate: int, duration: float, in_samples: bool) -> None:
        """Durations may be rough, or a mere 1.0, so only audio that is far too short is refused."""
        seconds = samples / rate
        is_in_other_unit = any(abs(count - duration) <= duration / 100 for count in (samples, 1000 * seconds))
        if abs(seconds - duration) <= _ROUNDING or is_in_other_unit:
            return
        message = f"{seconds:.2f} s of audio, but its duration is given as {duration:g} s"
        if seconds < 0.9 * duration - 1 or (in_samples and seconds < duration / 2):
            raise CorpusError(f"it has {message}")
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"{place.name or place.part} gives {message}. It is read all the same, as are others like it."
            )

    def _index(self, place: Place, store: Blocks) -> Recording:
        with place.open() as file:
            if isinstance(content := self._open(place, file), Sound):
                return content.index(store, place.open if place.part is None else None)
        return Recording.store([(_only_audio(content).sample_rate or 0, content.values[:, None])], store)

    def _open(self, place: Place, file: IO[bytes]) -> Utterance | Sound:
        if place.is_object:
            return read_object(file)
        source = Input(place.name, self, file=file)
        source.head = file.read(HEAD_SIZE)  # Python 3.11 would read it under one lock for all threads
        if not source.head:
            raise CorpusError("the file is empty")
        format = require_file_format(source)
        file.seek(0)
        content = format._open(file, place.name)
        return content if isinstance(content, Sound) else check_utterance(content)


def check_utterance(utterance: object) -> Utterance:
    """Hold what a format returned to the shapes and types that :class:`Utterance` promises."""
    if not isinstance(utterance, Utterance):
        raise TypeError(f"a format must give an Utterance, but it gave a {type(utterance).__name__}")
    values, is_audio = np.asarray(utterance.values), utterance.sample_rate is not None
    if values.ndim != 2 - is_audio:
        needed = "audio has shape (samples,)" if is_audio else "features have shape (time, feature)"
        raise CorpusError(f"it has shape {values.shape}, but {needed}")
    if values.dtype.kind not in ("f" if is_audio else "fiu"):
        raise CorpusError(f"it holds {values.dtype} values, but should hold floats")
    if not is_audio:
        check_shape(*values.shape)
    dtype = np.float64 if values.dtype.itemsize > 4 and not is_audio else np.float32
    return replace(utterance, values=values.astype(dtype, copy=False))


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


def _only_audio(utterance: Utterance) -> Utterance:
    if utterance.sample_rate is None:
        raise CorpusError("its recording holds features, but a segment is cut from audio")
    return utterance


def output_of(command: str) -> IO[bytes]:
    """Run a command that the user has allowed."""
    output = io.BytesIO()
    with run_command(command) as file:
        while block := file.read(2**20):
            output.write(block)
            check_file_size(output.tell())
    output.seek(0)
    return output


@contextmanager
def open_file(path: str, offset: int | None = None) -> Iterator[IO[bytes]]:
    """Open a file that a list names. A pipe there could keep the job waiting for ever."""
    if not os.path.isfile(path) and os.path.exists(path):
        raise CorpusError(f"{path} is not a regular file")
    with open(path, "rb") as file:
        if offset is not None:
            if offset >= os.fstat(file.fileno()).st_size:
                raise CorpusError(f"{path} is cut short: it ends before byte {offset:,}")
            file.seek(offset)
        yield file
