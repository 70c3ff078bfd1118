"""Kaldi's collections: specifiers, archives, scripts, data directories and CTM alignments."""

import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from torchheq.corpus.formats import kaldi
from torchheq.corpus.formats.lists import parse_seconds, read_lines, read_table, split_columns, split_key
from torchheq.corpus.formats.locations import Locator, bad_entry
from torchheq.corpus.formats.streams import open_input
from torchheq.corpus.formats.utterance import CorpusError, Entry, FilePath, quote

T = TypeVar("T")

# The tables of a data directory that still hold once its features are replaced.
KEPT_TABLES = ("text", "segments", "wav.scp", "utt2dur", "spk2gender", "reco2file_and_channel")

_SPECIFIER = re.compile(r"((?:\w+,)*(?:ark|scp)(?:,\w+)*):(.*)", re.DOTALL)
# Text or binary, sorted, permissive, flushed and the like. Only "t" changes anything, and only on output.
_FLAGS = {"ark", "scp", "t", "b", "s", "ns", "cs", "ncs", "o", "no", "p", "np", "f", "nf", "bg"}


def parse_specifier(text: str) -> tuple[list[str], str] | None:
    """Split ``ark,t:name`` into its flags and the name, or return None if it is no specifier."""
    if not (match := _SPECIFIER.fullmatch(text)):
        return None
    flags = match[1].split(",")
    if unknown := set(flags) - _FLAGS:
        raise CorpusError(f"{text}: Kaldi specifiers have no option {min(unknown)!r}")
    if not match[2].strip():
        raise CorpusError(f"{text} names no file. Write {text}- for standard input or output.")
    return flags, match[2].strip()


def index_archive(path: str, locator: Locator) -> Iterator[Entry]:
    """Find the objects of an archive by their headers. Damage ends it, with one bad entry."""
    with open(path, "rb") as file:
        while True:
            key, position = None, file.tell()
            try:
                if (key := kaldi.read_key(file)) is None:
                    return
                offset = file.tell()
                kaldi.skip_object(file)
                yield locator.file(key, path, path, offset)
            except kaldi.NotFeaturesError as error:
                yield bad_entry(str(key), path, str(error))
            except CorpusError as error:
                reason = f"{error}. Nothing from byte {position:,} on can be read."
                yield bad_entry(key or f"byte-{position}", path, reason)
                return


def stream_archive(name: str, locator: Locator) -> Iterator[Entry]:
    """Read an archive that can be read only once. Damage stops the job, since the source may have died."""
    where = "standard input" if name == "-" else name
    keys: set[str] = set()
    with open_input(name) as file:
        key = None
        try:
            while (key := kaldi.read_key(file)) is not None:
                if key in keys:
                    raise CorpusError("this is a duplicate key. Give each utterance its own.")
                try:
                    utterance = kaldi.read_object(file, channel=locator.channel)
                    checksum = zlib.crc32(utterance.values.ravel("K").data)
                    entry = Entry(key, where, partial(replace, utterance), part=str(checksum))
                except kaldi.NotFeaturesError as error:
                    entry = bad_entry(key, where, str(error))
                entry.position = len(keys)
                keys.add(key)
                yield entry
        except CorpusError as error:
            raise CorpusError(f"{where}, at or after {quote(key or 'the start')}: {error}") from None


def index_script(lines: Iterable[tuple[str, str]], folder: str, locator: Locator) -> Iterator[Entry]:
    """The entries of a script, whose lines are a key and a location."""
    for where, line in lines:
        key, location = split_key(line)
        yield locator.script_line(key, where, location, folder)


def index_data_directory(folder: str, script: str, locator: Locator) -> list[Entry]:
    """The entries of ``feats.scp``, or of ``wav.scp`` cut by ``segments``, with their speakers."""
    path, segments, utt2spk = (os.path.join(folder, name) for name in (script, "segments", "utt2spk"))
    if script == "wav.scp" and os.path.exists(segments):
        entries = list(_index_segments(segments, path, locator))
    else:
        entries = list(index_script(read_lines(path), folder, locator))
    if os.path.exists(utt2spk):
        speakers = read_speakers(utt2spk)
        for entry in entries:
            entry.speaker = speakers.get(entry.key)
    return entries


def _index_segments(segments: str, script: str, locator: Locator) -> Iterator[Entry]:
    recordings = read_table(script)
    for where, line in read_lines(segments):
        key, recording, *words = split_columns(where, line, "utterance recording start end [channel]")
        start, end = (parse_seconds(where, word) for word in words[:2])
        segment: dict[str, Any] = {"start": start, "end": None if end == -1 else end}
        if len(words) == 3:
            if not re.fullmatch("[0-9]{1,4}", words[2]):
                raise CorpusError(f"{where}: the channel must be a number from 0, not {quote(words[2])}")
            segment["channel"] = int(words[2])
        if recording not in recordings:
            yield bad_entry(key, where, f"its recording {quote(recording)} is missing from {script}")
        elif start < 0 or (end <= start and end != -1):
            yield bad_entry(key, where, f"a segment cannot run from {start} s to {end} s")
        else:
            line, location = recordings[recording]
            entry = locator.script_line(key, line, location, os.path.dirname(script), **segment)
            yield replace(entry, where=where)


def read_speakers(path: FilePath) -> dict[str, str]:
    """Read ``utt2spk``, which Kaldi's scripts may name as ``ark:utt2spk``."""
    path = (parse_specifier(os.fspath(path)) or (None, path))[1]
    return {key: speaker for key, (_, speaker) in read_table(path, columns="utterance speaker").items()}


def read_frame_shift(path: str) -> float | None:
    """Read a data directory's ``frame_shift``."""
    for where, line in read_lines(path):
        if not 0 < (shift := parse_seconds(where, line)) <= 1:
            raise CorpusError(f"{where}: {quote(line)} is not a frame shift in seconds, such as 0.01")
        return shift
    return None


def look_up(table: Mapping[str, T], key: str) -> T | None:
    """Find a key in a side table, which may know a file of a folder by its name alone."""
    for spelling in key, unicodedata.normalize("NFC", key).replace(" ", "_"):
        for name in spelling, spelling.rpartition("/")[2]:
            with suppress(KeyError):
                return table[name]
    return None


def read_ctm(path: FilePath) -> dict[str, list[tuple[float, float, str]]]:
    """Read an alignment in CTM form: lines of ``key channel start duration phone [confidence]``.

    Returns:
        For each key, its ``(start, duration, phone)`` segments in order of time, in seconds.
    """
    alignments: dict[str, list[tuple[float, float, str]]] = {}
    for where, line in read_lines(path):
        if line.startswith(";;"):
            continue
        columns = "key channel start duration phone [confidence] [type] [speaker]"
        key, _, *times, phone = split_columns(where, line, columns)[:5]
        start, duration = (parse_seconds(where, word) for word in times)
        if start < 0 or duration < 0:
            raise CorpusError(f"{where}: the start and the duration cannot be negative")
        alignments.setdefault(key, []).append((start, duration, phone))
    return {key: sorted(segments) for key, segments in alignments.items()}
