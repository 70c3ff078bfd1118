"""What a format is, and what it is given to read."""

import math
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import IO, ClassVar, Literal, Protocol

from torchheq.corpus.formats.core.lists import LongLineError, decode_lines, encoding_of, keys_from_names
from torchheq.corpus.formats.core.locations import File, Kind, Locator, file_at
from torchheq.corpus.formats.core.output import FolderOutput, Output, Pieces, Target, state_beside
from torchheq.corpus.formats.core.records import Segment, UtteranceRecord
from torchheq.corpus.formats.core.rows import Row, make_record
from torchheq.corpus.formats.core.utterance import MAX_LINE_LENGTH, CorpusError, Entry, Utterance
from torchheq.corpus.formats.decoding.sound import Sound

# What the user named: a pipe is a named one, and a pattern is a name that no file has.
Form = Literal["file", "folder", "ark", "scp", "pipe", "pattern"]

HEAD_SIZE = 2048

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**16
# What a download leaves under the name of the file that was wanted.
_STAND_INS = {
    b"version https://git-lfs": "it is a Git LFS pointer to the real file. Fetch that with `git lfs pull`.",
    b"<!doctype html": "it is a web page, such as a download that failed leaves. Download the file again.",
}


class Loading(Protocol):
    """What a format may ask of the loader, which it cannot import, since the loader imports the formats."""

    locator: Locator

    def load(self, record: UtteranceRecord) -> Utterance: ...

    def formats(self) -> list["Format"]: ...

    def format_of(self, source: "Input") -> "Format": ...


class Input:
    """A file, as a :class:`Format` is given it.

    Attributes:
        path: Its path. For a file inside a shard, this is only its name there.
        prefer: ``"audio"``, ``"features"`` or None: what to read if it holds both.
    """

    def __init__(
        self,
        path: str,
        loader: Loading,
        *,
        form: Form = "file",
        file: IO[bytes] | None = None,
        key: str | None = None,
    ) -> None:
        self.path, self.form, self.prefer = path, form, loader.locator.prefer
        self.loader, self.locator = loader, loader.locator
        self.key = key  # its name in the folder that is being searched
        self.tables: dict[str, str] = {}  # the tables that a data directory is read from, by name
        self.frame_shift: float | None = None  # in seconds, if it is stated for the whole input
        self.is_stream = False  # whether its entries can be had only once
        self._file = file
        self._long_line: str | None = None  # the error at which the sample ended

    @cached_property
    def head(self) -> bytes:
        """Its first 2,048 bytes."""
        with self.open() as file:
            return file.read(HEAD_SIZE)

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """Open it at its first byte, for a ``with`` block."""
        if self._file is None:
            return open(self.path, "rb")
        if self._file.seekable():
            self._file.seek(0)
        return nullcontext(self._file)

    def lines(self) -> Iterator[tuple[str, str]]:
        """Yield ``("path:number", line)`` for each line that is not blank, however the text was saved."""
        with self.open() as file:
            yield from decode_lines(file, self.path, legacy="decode")

    def entry(self, key: str, where: str, file: str, start: float = 0.0, end: float | None = None) -> Entry:
        """Make the entry for a ``file`` that this one names, which may be in any known format.

        ``where`` names the line for messages, as :meth:`lines` gives it. ``start`` and ``end`` select a span, in
        seconds.
        """
        segment = Segment(start, math.inf if end is None else end) if start or end is not None else Segment()
        location = file_at(self.locator.find_file(file, self._folder))
        return self._entry(key, UtteranceRecord(where, location, segment))

    def _entry(self, key: str, record: UtteranceRecord) -> Entry:
        """The entry that loads a record."""
        location, segment = record.location, record.segment.stated()
        crops = "".join(f" {bound}" for crop in location.crops for bound in crop)
        return Entry(
            key,
            record.where,
            partial(self.loader.load, record),
            location.path,
            location.describe(segment) + crops,
            record.speaker,
            record.text,
            fields=record.fields,
            segment=segment if isinstance(location, File) else None,
        )

    def _entry_of(self, row: Row) -> Entry:
        """The entry for one of this file's rows, which has its key."""
        return self._entry(row.key or "", make_record(row, self.locator, self._folder))

    @property
    def _folder(self) -> str:
        return os.path.dirname(self.path)

    @cached_property
    def _sample(self) -> list[tuple[str, str]]:
        """The first lines, if it is text. Their faults are left for the format that reads them."""
        sample: list[tuple[str, str]] = []
        size = total = 0
        try:
            with self.open() as file:
                for where, line in decode_lines(file, self.path, legacy="guess"):
                    sample.append((where, line))
                    # A long transcript must not hide the lines that close its object.
                    size, total = size + min(len(line), HEAD_SIZE), total + len(line)
                    if size > _SAMPLE_CHARACTERS or total > MAX_LINE_LENGTH or len(sample) >= _SAMPLE_LINES:
                        break
        except CorpusError as error:
            self._long_line = str(error) if isinstance(error, LongLineError) else None
        return sample

    @property
    def _is_binary(self) -> bool:
        return b"\0" in self.head and (encoding_of(self.head) == "utf-8" or not self._sample)

    @property
    def _stand_in(self) -> str | None:
        """What the file is, if it only stands in for the one that its name promises."""
        start = self.head[:32].lower()
        return next((reason for mark, reason in _STAND_INS.items() if start.startswith(mark)), None)


class Format:
    """A file of many utterances, or a list of them. Subclass it, and pass the class to :func:`register`.

    Attributes:
        name: A short name that no other format has.
        suffixes: The endings of its files' names, such as ``(".frames",)``.
        encodings: The names that ``encoding=`` may hold, beside ``"float64"``.
    """

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]] = ()
    encodings: ClassVar[tuple[str, ...]] = ()

    _title: ClassVar[str | None] = None  # in the list of what we read, if not its name and suffixes
    _forms: ClassVar[tuple[Form, ...]] = ("file",)
    _in_folders: ClassVar[Literal["audio", "features", "shards"] | None] = None
    _may_be_original: ClassVar[bool] = False  # In a folder, files that may be made from it are read instead.

    def recognizes(self, source: Input) -> bool:
        """Whether the file is in this format. By default its suffix decides, in any letter case."""
        return self._suffix_of(source.path) is not None

    def entries(self, source: Input) -> Iterable[Entry]:
        """Find the utterances, in order, without reading their values."""
        raise CorpusError(f"{source.path}: {type(self).__name__} cannot read, since it defines no entries()")

    def encode(self, utterance: Utterance, encoding: Collection[str]) -> bytes:
        """Return the bytes of one utterance. If a subclass writes this method, ``apply`` can write the format."""
        raise NotImplementedError

    def _suffix_of(self, path: str) -> str | None:
        path = path.lower()
        return next((suffix for suffix in self.suffixes if path.endswith(suffix.lower())), None)

    def _pieces(self, utterance: Utterance, encoding: Collection[str]) -> Pieces:
        """:meth:`encode` without joining the pieces, which would copy the values."""
        if not isinstance(content := self.encode(utterance, encoding), bytes | bytearray):
            raise TypeError(f"{type(self).__name__}.encode must return bytes, not {type(content).__name__}")
        return [bytes(content)]

    @property
    def _can_encode(self) -> bool:
        return type(self).encode is not Format.encode or type(self)._pieces is not Format._pieces

    @property
    def _fills_folders(self) -> bool:
        """Whether ``format=`` may name it."""
        return False

    def _is_asked_by(self, output: str) -> bool:
        return self._can_encode and self._suffix_of(output) is not None

    def _folder_of(self, output: str) -> str:
        """Where the files of the utterances would go."""
        return output

    def _plan(self, target: Target) -> Output:
        target.check_encoding([*self.encodings, "float64"], f"{self.name} files")
        path = Path(os.path.realpath(target.name))
        encoder = partial(self._pieces, encoding=target.encoding)
        return Output(target.name, encoder, state_beside(path), archive=path)


class Manifest(Format):
    """A text file with a row of named fields for each utterance. A subclass says only how to find the rows."""

    def _rows(self, source: Input) -> Iterable[Row]:
        raise NotImplementedError

    def entries(self, source: Input) -> list[Entry]:
        source.locator.lists.append(source.path)
        entries: list[Entry] = []
        unnamed: list[tuple[Entry, str, bool]] = []
        for row in self._rows(source):
            name = str(row.peek(*row.layout.paths)).strip()
            record = make_record(row, source.locator, source._folder)
            start = f"-{round(record.segment.start * 1000):09d}" if record.segment.start else ""
            entries.append(entry := source._entry(start if row.key is None else row.key, record))
            if row.key is None:
                unnamed.append((entry, name, row.layout.may_repeat))
        # Which folders a key needs depends on the names in all the rows.
        seen: Counter[str] = Counter()
        stems = keys_from_names([name for _, name, _ in unnamed])
        for (entry, _, may_repeat), stem in zip(unnamed, stems, strict=True):
            seen[key := stem + entry.key] += 1
            entry.key = f"{key}-copy{seen[key]}" if may_repeat and seen[key] > 1 else key
        return entries


class FileFormat(Format):
    """A file of one utterance. It is found in folders, lists and shards, and ``format=`` writes a folder of them."""

    _in_folders: ClassVar[Kind] = "features"

    def decode(self, file: IO[bytes]) -> Utterance:
        """Read a whole file. Raise ``ValueError`` with the cause if it is bad."""
        raise CorpusError(f"{type(self).__name__} cannot read it, since it defines no decode()")

    def entries(self, source: Input) -> Iterable[Entry]:
        """The file's one entry, with its name as the key."""
        name = os.path.basename(source.path)
        stem = name[: -len(suffix)] if (suffix := self._suffix_of(name)) else os.path.splitext(name)[0]
        return [source._entry(source.key or stem, UtteranceRecord(source.path, file_at(source.path)))]

    def _open(self, file: IO[bytes], name: str) -> Utterance | Sound:
        """:meth:`decode`, except that audio may be left for the caller to take a channel or a segment of."""
        return self.decode(file)

    @property
    def _fills_folders(self) -> bool:
        return self._can_encode

    def _is_asked_by(self, output: str) -> bool:
        return False

    def _plan(self, target: Target) -> Output:
        target.check_encoding([*self.encodings, "float64"], f"{self.name} files")
        encoder = partial(self._pieces, encoding=target.encoding)
        return FolderOutput.at(Path(os.path.realpath(target.name)), target, encoder, self.suffixes[0])
