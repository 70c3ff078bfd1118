"""The members of a tar file, found by their headers and read in any order, without unpacking anything."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary

from torchheq.corpus.formats.core.locations import Locator, Place, bad_entry, open_file
from torchheq.corpus.formats.core.spool import Blocks
from torchheq.corpus.formats.core.streams import check_file_size, file_state, read_bytes
from torchheq.corpus.formats.core.utterance import MAX_LINE_LENGTH, CorpusError, Entry, quote

SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_DAMAGE = (
    tarfile.TarError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    OSError,
    ValueError,
    OverflowError,
    RecursionError,
    IndexError,
)
_PIECE = 2**22  # of a compressed tar, which is unpacked and spooled this much at a time
_CURSORS = 8


class Member(NamedTuple):
    """A file in a tar. If it may not be read, ``fault`` says why."""

    name: str
    offset: int
    size: int
    fault: str | None = None


class _Headers:
    """A file for ``tarfile``, which would read a long name into memory whatever size its header claims."""

    def __init__(self, file: IO[bytes]) -> None:
        self.seek, self.tell, self._read = file.seek, file.tell, file.read

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_LINE_LENGTH:
            raise CorpusError(f"a header is over the limit of {MAX_LINE_LENGTH:,} bytes")
        return self._read(size)


@contextmanager
def _unpacked(path: str) -> Iterator[tuple[IO[bytes], bool]]:
    with open_file(path) as file:
        head = file.read(8)
        file.seek(0)
        unpack = next((unpack for mark, unpack in _COMPRESSIONS.items() if head.startswith(mark)), None)
        with unpack(file) if unpack else file as opened:
            yield opened, unpack is not None


def is_tar(path: str) -> bool:
    """Whether a file, once unpacked, begins as a tar does."""
    try:
        with _unpacked(path) as (file, _):
            return file.read(262)[257:] == b"ustar"
    except _DAMAGE:
        return False


class Tar:
    """One shard. After :meth:`scan`, ``damage`` says why the rest of it cannot be read, if that is so."""

    def __init__(self, path: str, locator: Locator) -> None:
        self.path, self._locator = path, locator
        self.damage: str | None = None
        self._is_compressed = False
        self._cursors = _cursors.setdefault(locator, _Cursors())

    def scan(
        self, wanted: Callable[[str], bool] = lambda name: False
    ) -> Iterator[tuple[Member, bytes | None]]:
        """Yield the members in order, with the content of those that are ``wanted``, which must be small."""
        end = 0
        with _unpacked(self.path) as (file, self._is_compressed):
            try:
                while True:
                    tar = tarfile.TarFile(fileobj=_Headers(file), encoding="utf-8")  # type: ignore[arg-type]
                    while info := tar.next():
                        tar.members.clear()  # type: ignore[attr-defined]
                        if info.size < 0:
                            raise CorpusError("a header gives a negative size")
                        member, end = _member(info), info.offset
                        if not info.isdir() and not _is_hidden(member.name):
                            is_read = not member.fault and wanted(member.name)
                            yield member, _Headers(file).read(info.size) if is_read else None
                    if not _finds_another(file, end := tar.offset):
                        return
            except _DAMAGE as error:
                if self._is_compressed and not isinstance(error, EOFError):
                    # Its checksum comes at its end, so the members before this may be wrong too.
                    raise CorpusError(f"{self.path} is damaged: {error}") from None
                self.damage = f"it is cut short or damaged: {error}. Nothing after byte {end:,} can be read."

    def damage_entries(self, key: str) -> list[Entry]:
        """The entry that stands for whatever was lost, if anything was."""
        return [bad_entry(key, self.path, self.damage)] if self.damage else []

    def where(self, member: Member) -> str:
        """How messages name a member."""
        return f"{self.path}, {quote(member.name)}"

    def entry(self, key: str, member: Member, where: str | None = None, **segment: Any) -> Entry:
        """The entry for a member of any format that holds one utterance."""
        if member.fault:
            return bad_entry(key, where or self.where(member), member.fault)
        place = Place(partial(self.open, member), member.name, self.path, member.offset)
        return self._locator.entry(key, where or self.where(member), place, **segment)

    def open(self, member: Member) -> IO[bytes]:
        """A member's bytes."""
        check_file_size(member.size)
        if not self._is_compressed:
            with open_file(self.path, member.offset) as file:
                return io.BytesIO(read_bytes(file, member.size).data)
        content, stop = io.BytesIO(), member.offset + member.size
        identity = self.path, tuple(file_state(self.path) or ())
        for start in range(member.offset - member.offset % _PIECE, stop, _PIECE):
            piece = self._locator.spool.get((identity, start), partial(self._unpack, identity, start))
            content.write(piece.read(max(member.offset - start, 0), stop - start))
            if piece.ends[-1] < min(_PIECE, stop - start):
                raise CorpusError(
                    f"it is cut short: it holds {content.tell():,} of its {member.size:,} bytes"
                )
        content.seek(0)
        return content

    def _unpack(self, identity: object, start: int, place: Blocks) -> Blocks:
        def blocks(file: Any) -> Iterator[bytes]:
            left = _PIECE
            try:
                file.seek(start)
                while left and (block := file.read1(left)):
                    left -= len(block)
                    yield block
            except _DAMAGE:
                return  # the members before the damage are whole, and the scan has named it

        with self._cursors.at(self.path, identity) as file:
            return place.fill([b"".join(blocks(file))])


class _Cursors:
    """The few compressed files that are open where they were left, since they can only be read from the start."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[object, tuple[IO[bytes], ExitStack]] = {}

    @contextmanager
    def at(self, path: str, identity: object) -> Iterator[IO[bytes]]:
        with self._lock:
            key = os.getpid(), identity
            if not (cursor := self._open.pop(key, None)):
                stack = ExitStack()
                cursor = stack.enter_context(_unpacked(path))[0], stack
            self._open[key] = cursor
            if len(self._open) > _CURSORS:
                self._open.pop(next(iter(self._open)))[1].close()
            yield cursor[0]


_cursors: WeakKeyDictionary[Locator, _Cursors] = WeakKeyDictionary()  # they close with their input


def _member(info: tarfile.TarInfo) -> Member:
    name, fault = re.sub(r"^(\./)+", "", info.name), None
    if name.startswith("/") or ".." in re.split(r"[/\\]", name):
        fault = "its name leads out of the tar, so it is not read"
    elif not info.isfile() or info.issparse():
        fault = "it is a link, a device or a sparse file, which is not read. Pack with `tar -h --hard-dereference`."
    return Member(name, info.offset_data, info.size, fault)


def _is_hidden(name: str) -> bool:
    return any(part.startswith(".") and part.strip(".") for part in name.split("/"))


def _finds_another(file: IO[bytes], end: int) -> bool:
    """Check the zeros that end a tar, and move to the next if several were joined with ``cat``."""
    file.seek(end)
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise CorpusError("there is no header where one should be")
    while block := file.read(tarfile.BLOCKSIZE):
        if any(block):
            file.seek(-len(block), os.SEEK_CUR)
            return True
    return False
