"""Tables that are given beside an input, and looked up by its keys: speakers and CTM alignments."""

import os
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TypeVar

from torchheq.corpus.formats.core.lists import (
    as_table,
    decode_lines,
    parse_seconds,
    read_lines,
    split_columns,
)
from torchheq.corpus.formats.core.streams import open_table, parse_specifier
from torchheq.corpus.formats.core.utterance import CorpusError, FilePath

T = TypeVar("T")


def split_specifier(name: FilePath) -> tuple[list[str], str]:
    """The options and the file of a table, which Kaldi's scripts may name as ``ark:utt2spk``."""
    return parse_specifier(os.fspath(name)) or ([], os.fspath(name))


def read_speakers(name: FilePath) -> dict[str, str]:
    """Read ``utt2spk``, from a file or a pipe."""
    _, path = split_specifier(name)
    with open_table(path) as (_, file):
        table = as_table(decode_lines(file, path), columns="utterance speaker")
    return {key: speaker for key, (_, speaker) in table.items()}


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
    return parse_ctm(read_lines(path))


def parse_ctm(lines: Iterable[tuple[str, str]]) -> dict[str, list[tuple[float, float, str]]]:
    """:func:`read_ctm` of lines that have been read."""
    alignments: dict[str, list[tuple[float, float, str]]] = {}
    for where, line in lines:
        if line.startswith(";;"):
            continue
        columns = "key channel start duration phone [confidence] [type] [speaker]"
        key, _, *times, phone = split_columns(where, line, columns)[:5]
        start, duration = (parse_seconds(where, word) for word in times)
        if start < 0 or duration < 0:
            raise CorpusError(f"{where}: the start and the duration cannot be negative")
        alignments.setdefault(key, []).append((start, duration, phone))
    return {key: sorted(segments) for key, segments in alignments.items()}
