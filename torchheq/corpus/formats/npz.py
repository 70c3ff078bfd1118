"""NumPy's ``.npz``: a zip file of ``.npy`` files."""

import os
import zipfile
import zlib
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.output import Encoded, Output, Pieces, Target, check_path, state_beside
from torchheq.corpus.formats.core.utterance import CorpusError, Entry, Utterance
from torchheq.corpus.formats.npy import encode_npy, read_npy

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, UnicodeError)


class Npz(Format):
    """Keys are the arrays' names. In a folder they follow the file's, or are left out if there is one array."""

    name = "npz"
    suffixes = (".npz",)
    _title = "NumPy .npz"
    _in_folders = "features"

    def recognizes(self, source: Input) -> bool:
        if super().recognizes(source) or not source.head.startswith(b"PK\3\4"):
            return super().recognizes(source)
        first = source.head[30 : 30 + int.from_bytes(source.head[26:28], "little")]
        return first.endswith(b".npy")  # spreadsheets and checkpoints are zip files too

    def entries(self, source: Input) -> Iterator[Entry]:
        path, folder_key, process = source.path, source.key, os.getpid()

        def load(member: zipfile.ZipInfo) -> Utterance:
            if folder_key is None and os.getpid() == process:
                return _read_member(archive, member)
            # A folder may hold more files than can stay open, and a fork shares its parent's position.
            with zipfile.ZipFile(path) as reopened:
                return _read_member(reopened, member)

        try:
            archive = zipfile.ZipFile(path)
        except _ZIP_ERRORS as error:
            raise CorpusError(f"{path} is cut short, or not a .npz file: {error}") from None
        members = archive.infolist()
        if folder_key is not None:
            archive.close()
        for member in members:
            key = member.filename.removesuffix(".npy")
            if folder_key is not None:
                key = folder_key if len(members) == 1 else f"{folder_key}/{key}"
            yield Entry(key, path, partial(load, member), path, member.filename)

    def _pieces(self, utterance: Utterance, encoding: Collection[str]) -> Pieces:
        return encode_npy(utterance.values)

    def _plan(self, target: Target) -> Output:
        target.check_encoding(["float64"], "NumPy files")
        path, encoder = Path(os.path.realpath(target.name)), partial(self._pieces, encoding=())
        return _ZipOutput(target.name, encoder, state_beside(path), suffix=".npy", archive=path, is_zip=True)


class _ZipOutput(Output):
    def name_of(self, key: str) -> str:
        return check_path(key, self.suffix, str.encode)

    def join(self, file: IO[bytes], utterances: Encoded) -> Iterator[int]:
        with zipfile.ZipFile(file, "w") as archive:
            for key, blocks in utterances:
                with archive.open(zipfile.ZipInfo(self.name_of(key)), "w", force_zip64=True) as member:
                    yield file.tell()
                    member.writelines(blocks)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Utterance:
    """Read one array of a ``.npz`` file."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise CorpusError("it is compressed in a way that NumPy does not use")
    try:
        with archive.open(member) as file:
            return read_npy(file)
    except _ZIP_ERRORS as error:
        raise CorpusError(f"the .npz file is damaged: {error}") from None
