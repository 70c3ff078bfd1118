"""SpeechBrain's CSV: an ``ID`` column, and others that each recipe names for itself."""

import os
import re
from collections.abc import Iterator
from typing import Any

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.locations import bad_entry
from torchheq.corpus.formats.core.records import Header, Row, as_seconds, find_header, read_rows
from torchheq.corpus.formats.core.utterance import CorpusError, Entry, quote

AUDIO_NAMES = (
    "wav",
    "wav_path",
    "file_path",
    "audio_path",
    "audio",
    "path",
    "file",
    "files",
    "mix_wav",
    "noisy_wav",
)

_TEXT_NAMES = ("wrd", "words", "text", "transcript", "transcription")
_PLACEHOLDER = re.compile(r"(?:\$\w+|\$?\{\w+\})[/\\]*")
_WHOLE_NUMBER = re.compile(r"(\d{1,12})(?:\.0)?")
_CHANNELS = {"a": 0, "b": 1}  # the two sides of a telephone call


class SpeechBrainCsv(Format):
    """The audio is in the first of the columns that recipes use for it."""

    name = "speechbrain-csv"
    _title = "SpeechBrain's CSV"

    def recognizes(self, source: Input) -> bool:
        return _header(source) is not None

    def entries(self, source: Input) -> Iterator[Entry]:
        source.locator.lists.append(source.path)
        header = _header(source)
        assert header is not None
        for row in read_rows(source, header):
            yield entry_of(source, row.required("id"), row, row.required(*AUDIO_NAMES), row)


def _header(source: Input) -> Header | None:
    return find_header(source, ["id"], AUDIO_NAMES)


def entry_of(source: Input, key: str, row: Row, name: str, span: Row) -> Entry:
    """The entry for a file, between the ``start`` and the ``stop`` that ``span`` may have."""
    segment = _segment(span, row.seconds("duration", "length"))
    if (channel := (row.text("channel") or "").lower()) in _CHANNELS or re.fullmatch("[0-9]{1,4}", channel):
        segment["channel"] = _CHANNELS[channel] if channel in _CHANNELS else int(channel)
    path = source.locator.find_file(name, source._folder)
    if (placeholder := _PLACEHOLDER.match(name)) and not os.path.exists(path):
        path = source.locator.find_file(name[placeholder.end() :], source._folder)
        if not os.path.exists(path):
            advice = f"Run from the folder that {placeholder[0].rstrip('/')} stands for."
            return bad_entry(key, row.where, f"{quote(name)} is not found. {advice}")
    return row.describe(source.locator.file(key, row.where, path, **segment), *_TEXT_NAMES)


def _segment(span: Row, duration: float | None) -> dict[str, Any]:
    """SpeechBrain counts samples, but a few recipes write seconds. Then they differ by the duration."""
    words = [first := span.text("start") or "0", span.text("stop", "end") or first]
    whole = [_WHOLE_NUMBER.fullmatch(word.strip()) for word in words]
    start, stop = (
        int(match[1]) if match else as_seconds(span.where, name, word)
        for name, word, match in zip(("start", "stop"), words, whole, strict=True)
    )
    if duration and stop > start and abs(stop - start - duration) < 0.11:
        return {"start": start, "end": stop}
    if not all(whole):
        raise CorpusError(
            f"{span.where}: {quote(words[0])} to {quote(words[1])} must be samples, or else seconds "
            "that differ by the duration"
        )
    return (
        {"start": start, "end": None if stop == start else stop, "in_samples": True} if start or stop else {}
    )
