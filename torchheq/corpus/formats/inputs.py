"""Opening any input: telling what it is, and listing its utterances."""

import os
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Literal

from torchheq.corpus.formats import arrays, audio, htk, kaldi_tables, lists, manifests
from torchheq.corpus.formats.locations import Locator, bad_entry, crop, suffix
from torchheq.corpus.formats.streams import is_stream, open_input
from torchheq.corpus.formats.utterance import CorpusError, Entry, FilePath, Utterance, explain, quote

Kind = Literal["audio", "features"]

_FEATURE_SUFFIXES = htk.SUFFIXES | {".npy", ".npz", ".ark"}
_ARCHIVE_START = re.compile(rb"\s*[^\0- ]+[ \t](?:\0B|RIFF.{4}WAVE|\s*\[)", re.DOTALL)
_HTK_RANGE = re.compile(r"\[(\d{1,12}), ?(\d{1,12})\]$")


class Corpus:
    """The utterances of one input, in its order, each read when it is asked for. See :func:`read`."""

    def __init__(
        self,
        source: FilePath,
        *,
        prefer: Kind | None = None,
        sample_rate: int | None = None,
        channel: int | None = None,
        allow_commands: bool = False,
        _exclude: str | None = None,
    ) -> None:
        if prefer not in (None, "audio", "features"):
            raise ValueError(f"prefer must be 'audio', 'features' or None, but it is {prefer!r}")
        if channel is not None and channel < 0:
            raise ValueError(f"channel must be a number from 0, but it is {channel}")
        audio.check_sample_rate(sample_rate)
        self._name = os.fspath(source)
        self._sample_rate = sample_rate
        self._locator = Locator(channel=channel, allow_commands=allow_commands)
        self._tables: dict[str, str] = {}  # the paths of those that we use, if this is a data directory
        self._frame_shift: float | None = None
        self._lists: list[str] = []  # the files that name the utterances
        self._stream: Iterator[Entry] | None = None
        self._entries: dict[str, Entry] = {}
        for position, entry in enumerate(self._index(prefer, _exclude)):
            entry.position = position
            if (first := self._entries.setdefault(entry.key, entry)) is not entry:
                raise lists.duplicate_key(entry.key, entry.where, first.where)
        if not self._entries and self._stream is None:
            raise self._unusable([])

    def __iter__(self) -> Iterator[Utterance]:
        return map(self._load_with_text, self._stream or self._entries.values())

    def __len__(self) -> int:
        return len(self._indexed())

    def __getitem__(self, key: str) -> Utterance:
        return self._load_with_text(self._indexed()[key])

    def __contains__(self, key: str) -> bool:
        return key in self._indexed()

    def keys(self) -> list[str]:
        """The keys, in order."""
        return list(self._indexed())

    def _indexed(self) -> dict[str, Entry]:
        if self._stream is not None:
            raise TypeError(f"{self._name} is a stream, so it can only be iterated, once")
        return self._entries

    def _unusable(self, errors: list[CorpusError]) -> CorpusError:
        first = f" that can be used. The first is {errors[0]}" if errors else ""
        return CorpusError(f"{self._name} holds no utterances{first}")

    @cached_property
    def _texts(self) -> dict[str, tuple[str, str]]:
        return lists.read_table(self._tables["text"]) if "text" in self._tables else {}

    def _load(self, entry: Entry) -> Utterance:
        try:
            utterance = entry.load()
            if utterance.sample_rate and self._sample_rate:
                utterance.values = audio.resample(utterance.values, utterance.sample_rate, self._sample_rate)
                utterance.sample_rate = self._sample_rate
        except (CorpusError, OSError, MemoryError) as error:
            raise CorpusError(f"{entry}: {explain(error).removeprefix(entry.where + ': ')}") from None
        utterance.key, utterance.speaker = entry.key, entry.speaker
        utterance._frame_shift = utterance._frame_shift or self._frame_shift
        return utterance

    def _load_with_text(self, entry: Entry) -> Utterance:
        return replace(self._load(entry), text=self._text_of(entry))

    def _text_of(self, entry: Entry) -> str | None:
        return self._texts[entry.key][1] if entry.key in self._texts else entry.text

    def _index(self, prefer: Kind | None, exclude: str | None) -> Iterable[Entry]:
        name, locator = self._name, self._locator
        flags, name = kaldi_tables.parse_specifier(name) or ([], name)
        if "ark" in flags and "scp" in flags:
            raise CorpusError(f"{self._name}: an input is either ark: or scp:, not both")
        if not os.path.exists(name) and not (flags and is_stream(name)):
            raise CorpusError(f"{name}: there is no such file or folder" + (". Try ark:-" * (name == "-")))
        self._lists.append(name)
        if "scp" in flags:
            with open_input(name) as file:
                lines = list(lists.decode_lines(file, name))
            return kaldi_tables.index_script(lines, "" if is_stream(name) else os.path.dirname(name), locator)
        if is_stream(name):
            self._stream = kaldi_tables.stream_archive(name, locator)
            return []
        if flags:
            return kaldi_tables.index_archive(name, locator)
        if not os.path.isdir(name):
            return _index_file(name, prefer, locator)
        for script in ("wav.scp", "feats.scp") if prefer == "audio" else ("feats.scp", "wav.scp"):
            if os.path.exists(os.path.join(name, script)):
                for table in script, "utt2spk", "frame_shift", *kaldi_tables.KEPT_TABLES:
                    if os.path.exists(path := os.path.join(name, table)):
                        self._tables[table] = path
                self._lists += self._tables.values()
                if script == "feats.scp" and "frame_shift" in self._tables:
                    self._frame_shift = kaldi_tables.read_frame_shift(self._tables["frame_shift"])
                return kaldi_tables.index_data_directory(name, script, locator)
        return _index_folder(name, prefer, exclude, locator)


def read(
    source: FilePath,
    *,
    prefer: Kind | None = None,
    sample_rate: int | None = None,
    channel: int | None = None,
    allow_commands: bool = False,
) -> Corpus:
    """Open any input that the command line takes.

    Args:
        source: A folder, searched recursively; a Kaldi data directory or specifier; a list of files;
            a lhotse manifest; or one file of audio or features.
        prefer: What to read where the source holds both audio and features.
        sample_rate: Resample audio to this rate. By default each file keeps its own.
        channel: The channel of the audio to read, from 0. By default the channels are averaged.
        allow_commands: Run the shell commands that a ``wav.scp`` or a manifest holds.

    Returns:
        An iterable of :class:`Utterance`. Unless the source is a pipe, it can be iterated again, and has
        ``len``, ``keys()`` and ``[key]``.

    Raises:
        CorpusError: At once for a bad list, and for a bad utterance when it is reached.

    Example:
        >>> import numpy as np, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/hello.npy", np.zeros((50, 13), "float32"))
        ...     [(utterance.key, utterance.values.shape) for utterance in read(folder)]
        [('hello', (50, 13))]
    """
    return Corpus(
        source, prefer=prefer, sample_rate=sample_rate, channel=channel, allow_commands=allow_commands
    )


def _walk(folder: str, seen: set[str]) -> Iterator[str]:
    """Yield the files below a folder, leaving out hidden ones, and following each link once."""
    if (real := os.path.realpath(folder)) not in seen:
        seen.add(real)
        with os.scandir(folder) as found:
            children = sorted(found, key=lambda child: (child.is_symlink(), child.name))
        for child in children:
            if not child.name.startswith("."):
                yield from _walk(child.path, seen) if child.is_dir() else [child.path]


def _index_folder(folder: str, prefer: Kind | None, exclude: str | None, locator: Locator) -> Iterator[Entry]:
    paths = list(_walk(folder, {os.path.realpath(exclude)} if exclude else set()))
    sounds = [path for path in paths if suffix(path) in audio.SUFFIXES]
    features = [path for path in paths if suffix(path) in _FEATURE_SUFFIXES]
    if sounds and features and prefer is None:
        raise CorpusError(
            f"{folder} holds both audio ({sounds[0]}) and features ({features[0]}). "
            "Choose with --prefer audio or --prefer features."
        )
    if not sounds and not features:
        raise CorpusError(
            f"{folder} holds no audio, .npy, .npz, .ark or HTK files, and no feats.scp or wav.scp. "
            "Files with other suffixes can be named in a list."
        )
    start = len(os.path.join(folder, ""))
    chosen = sounds if sounds and (prefer == "audio" or not features) else features
    for key, path in sorted(
        (os.path.splitext(path[start:])[0].replace(os.sep, "/"), path) for path in chosen
    ):
        try:
            if suffix(path) == ".ark":
                yield from kaldi_tables.index_archive(path, locator)
            elif suffix(path) == ".npz":
                yield from _index_npz(path, folder_key=key)
            else:
                yield locator.file(key, path, path)
        except (CorpusError, OSError) as error:
            yield bad_entry(key, path, explain(error))


def _index_npz(path: str, folder_key: str | None = None) -> Iterator[Entry]:
    def load(member: zipfile.ZipInfo) -> Utterance:
        if folder_key is None:
            return arrays.read_npz_member(archive, member)
        with zipfile.ZipFile(path) as reopened:  # a folder may hold more files than can stay open
            return arrays.read_npz_member(reopened, member)

    try:
        archive = zipfile.ZipFile(path)
    except arrays.ZIP_ERRORS as error:
        raise CorpusError(f"{path} is cut short, or not a .npz file: {error}") from None
    members = archive.infolist()
    if folder_key is not None:
        archive.close()
    for member in members:
        key = member.filename.removesuffix(".npy")
        if folder_key is not None:
            key = folder_key if len(members) == 1 else f"{folder_key}/{key}"
        yield Entry(key, path, partial(load, member), path, member.filename)


def _index_file(path: str, prefer: Kind | None, locator: Locator) -> Iterable[Entry]:
    with open(path, "rb") as file:
        head = file.read(2048)
    ending = suffix(path)
    if ending == ".npz" or head.startswith(b"PK\x03\x04"):
        return _index_npz(path)
    if manifests.is_manifest(path):
        return manifests.index_manifest(path, prefer, locator)
    if ending == ".ark" or _ARCHIVE_START.match(head):
        return kaldi_tables.index_archive(path, locator)
    if path.lower().endswith(".ark.gz"):
        raise CorpusError(f"{path} is compressed with gzip. Read it as 'ark:gunzip -c {path} |'.")
    is_binary = b"\0" in head and lists.detect_encoding(head) == "utf-8" and ending != ".gz"
    if (
        is_binary
        or ending in audio.SUFFIXES | _FEATURE_SUFFIXES
        or htk.byte_order(head, os.path.getsize(path))
    ):
        return [locator.file(os.path.splitext(os.path.basename(path))[0], path, path)]
    return _index_list(path, locator)


def _index_list(path: str, locator: Locator) -> Iterable[Entry]:
    """Read a Kaldi script, with a key before each location, or an HTK list, which has only files."""
    folder = os.path.dirname(path)
    sample = list(islice(lists.read_lines(path), 100))
    for _, line in sample:
        key, location = lists.split_key(line)
        if os.path.isfile(locator.find_file(_parse_htk_line(line, folder, locator)[1], folder)):
            return _index_htk_list(path, locator)
        if location.endswith("|") or (
            location and os.path.isfile(locator.script_line(key, path, location, folder).path or "")
        ):
            return kaldi_tables.index_script(lists.read_lines(path), folder, locator)
    if not sample:
        return []
    raise CorpusError(
        f"{sample[0][0]}: {quote(sample[0][1])} names no file that exists, and no other line at the start "
        "does. This is not a list of audio or features, or its paths start from another folder."
    )


def _parse_htk_line(line: str, folder: str, locator: Locator) -> tuple[str | None, str, tuple[int, ...]]:
    """Split ``alias=file[first,last]``, of which only the file is needed."""
    line = lists.unquote(line)
    bounds = _HTK_RANGE.search(line)
    line = line[: bounds.start()] if bounds else line
    alias, name = None, lists.unquote(line)
    if "=" in line and not os.path.exists(locator.find_file(name, folder)):
        alias, name = (lists.unquote(side.strip()) for side in line.split("=", 1))
    return alias, name, tuple(map(int, bounds.groups())) if bounds else ()


def _index_htk_list(path: str, locator: Locator) -> list[Entry]:
    folder = os.path.dirname(path)
    entries, names = [], []
    for where, line in lists.read_lines(path):
        alias, name, bounds = _parse_htk_line(line, folder, locator)
        spelling = unicodedata.normalize("NFC", alias or name).replace("\\", "/")
        names.append(os.path.splitext(spelling)[0].split("/"))
        entry = locator.file(names[-1][-1], where, locator.find_file(name, folder))
        entries.append(crop(entry, *bounds) if bounds else entry)
    if len({entry.key for entry in entries}) < len({tuple(name) for name in names}):
        # Names repeat from folder to folder, as in TIMIT, so the keys keep the folders that differ.
        shared = len(os.path.commonprefix([name[:-1] for name in names]))  # noqa: RUF071
        for entry, parts in zip(entries, names, strict=True):
            entry.key = "/".join(parts[shared:])
    return entries
