"""Common Voice's TSV files, whose ``path`` column names a file in ``clips/``."""

import os
from itertools import chain

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.lists import keys_of_segments
from torchheq.corpus.formats.core.records import Header, find_header, plain_name, read_rows
from torchheq.corpus.formats.core.times import segment_in_any_unit
from torchheq.corpus.formats.core.utterance import Entry

_PATH_NAMES = ("path", "audio_file")  # the second is that of its spontaneous speech
_TEXT_NAMES = ("sentence", "transcription")


class CommonVoice(Format):
    """Keys are the clips' names, with any start, and speakers are the ``client_id``."""

    name = "common-voice"
    _title = "Common Voice's TSV"

    def recognizes(self, source: Input) -> bool:
        names = set(map(plain_name, header.names)) if (header := _header(source)) else set()
        return "client_id" in names or ("sentence" in names and "id" not in names)  # or it is SpeechBrain's

    def entries(self, source: Input) -> list[Entry]:
        source.locator.lists.append(source.path)
        header = _header(source)
        assert header is not None
        entries, names, starts = [], [], []
        for row in read_rows(source, header, bare_tabs=True):
            names.append(name := row.required(*_PATH_NAMES))
            segment = segment_in_any_unit(row, row.seconds("duration"))
            starts.append(segment.get("start"))
            entry = source.locator.file("", row.where, _find(source, name), **segment)
            entries.append(row.describe(entry, *_TEXT_NAMES))
        for entry, key in zip(entries, keys_of_segments(names, starts), strict=True):
            entry.key = key
        return entries


def _header(source: Input) -> Header | None:
    return find_header(source, _PATH_NAMES, ["client_id", "sentence"])


def _find(source: Input, name: str) -> str:
    """Look beside the table, and then wherever a relative path is tried, since users' own splits move."""
    places = f"clips/{name}", f"audios/{name}", f"clips/{name}.mp3"  # the first releases left the suffix out
    beside = (os.path.join(source._folder, place) for place in places)
    elsewhere = (source.locator.find_file(place, source._folder) for place in (name, *places))
    return next(filter(os.path.exists, chain(beside, elsewhere)), name)
