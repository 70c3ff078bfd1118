"""What a format is, and what it is given to read."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, ClassVar, Literal

from torchheq.corpus.formats.core.lists import decode_lines, detect_encoding
from torchheq.corpus.formats.core.output import FolderOutput, Output, Pieces, Target, state_beside
from torchheq.corpus.formats.core.utterance import CorpusError, Entry, Utterance

if TYPE_CHECKING:
    from torchheq.corpus.formats.core.locations import Locator
    from torchheq.corpus.formats.decoding.sound import Sound

Kind = Literal["audio", "features"]
# What the user named: a pipe is a named one, and a pattern is a name that no file has.
Form = Literal["file", "folder", "ark", "scp", "pipe", "pattern"]

HEAD_SIZE = 2048

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**16


class Input:
    """A file, as a :class:`Format` is given it.

    Attributes:
        path: Its path. For a file inside a shard, this is only its name there.
        prefer: ``"audio"``, ``"features"`` or None: what to read if it holds both.
    """

    def __init__(
        self,
        path: str,
        locator: "Locator",
        *,
        form: Form = "file",
        file: IO[bytes] | None = None,
        key: str | None = None,
    ) -> None:
        self.path, self.locator, self.form, self.prefer = path, locator, form, locator.prefer
        self.key = key  # its name in the folder that is being searched
        self.tables: dict[str, str] = {}  # the tables that a data directory is read from, by name
        self.frame_shift: float | None = None  # in seconds, if it is stated for the whole input
        self.is_stream = False  # whether its entries can be had only once
        self._file = file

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
        """The entry for a file of any known format that this one names, or for ``start`` to ``end`` in seconds."""
        segment: dict[str, Any] = {"start": start, "end": end} if start or end is not None else {}
        return self.locator.file(key, where, self.locator.find_file(file, self._folder), **segment)

    @property
    def _folder(self) -> str:
        return os.path.dirname(self.path)

    @cached_property
    def _sample(self) -> list[tuple[str, str]]:
        """The first lines, if it is text. Their faults are left for the format that reads them."""
        sample: list[tuple[str, str]] = []
        size = 0
        with suppress(CorpusError), self.open() as file:
            for where, line in decode_lines(file, self.path, legacy="guess"):
                sample.append((where, line))
                if (size := size + len(line)) > _SAMPLE_CHARACTERS or len(sample) >= _SAMPLE_LINES:
                    break
        return sample

    @property
    def _is_binary(self) -> bool:
        return b"\0" in self.head and detect_encoding(self.head) == "utf-8"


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
    _gives_way: ClassVar[bool] = False  # in a folder, to files that may have been made from it

    def recognizes(self, source: Input) -> bool:
        """Whether the file is in this format. By default its suffix decides, in any letter case."""
        return self._suffix_of(source.path) is not None

    def entries(self, source: Input) -> Iterable[Entry]:
        """Find the utterances, in order, without reading their values."""
        raise CorpusError(f"{source.path}: {type(self).__name__} cannot read, since it defines no entries()")

    def encode(self, utterance: Utterance, encoding: Collection[str]) -> bytes:
        """The bytes of one utterance. With this method, ``apply`` can write the format."""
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
        return [source.locator.file(source.key or stem, source.path, source.path)]

    def _open(self, file: IO[bytes], name: str) -> "Utterance | Sound":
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
