"""SpeechBrain's CSV: an ``ID`` column, and others that each recipe names for itself."""

import os
import re
from collections.abc import Iterator

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.locations import bad_entry
from torchheq.corpus.formats.core.records import Header, Row, find_header, read_rows
from torchheq.corpus.formats.core.times import segment_in_any_unit, segment_in_samples
from torchheq.corpus.formats.core.utterance import Entry, quote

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

_TEXT_NAMES = ("wrd", "words", "text", "transcript", "transcription", "sentence")
_PLACEHOLDER = re.compile(r"(?:\$\w+|\$?\{\w+\})[/\\]*")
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
            yield entry_of(source, row.required("id"), row, row.required(*AUDIO_NAMES))


def _header(source: Input) -> Header | None:
    return find_header(source, ["id"], AUDIO_NAMES)


def entry_of(source: Input, key: str, row: Row, name: str, span: Row | None = None) -> Entry:
    """The entry for a file, between the times that the row or its ``span`` of samples may have."""
    duration = row.seconds("duration", "length")
    if span and span.has("start", "stop"):
        segment = segment_in_samples(span, duration)
    else:
        segment = segment_in_any_unit(row, duration)
    if (channel := (row.text("channel") or "").lower()) in _CHANNELS or re.fullmatch("[0-9]{1,4}", channel):
        segment["channel"] = _CHANNELS[channel] if channel in _CHANNELS else int(channel)
    path = source.locator.find_file(name, source._folder)
    if (placeholder := _PLACEHOLDER.match(name)) and not os.path.exists(path):
        path = source.locator.find_file(name[placeholder.end() :], source._folder)
        if not os.path.exists(path):
            advice = f"Run from the folder that {placeholder[0].rstrip('/')} stands for."
            return bad_entry(key, row.where, f"{quote(name)} is not found. {advice}")
    return row.describe(source.locator.file(key, row.where, path, **segment), *_TEXT_NAMES)
