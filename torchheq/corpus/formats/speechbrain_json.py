"""SpeechBrain's JSON: one object, whose members are the utterances under their ids."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.lists import duplicate_key
from torchheq.corpus.formats.core.locations import bad_entry
from torchheq.corpus.formats.core.records import Item, Row, first_item, plain_name, read_items
from torchheq.corpus.formats.core.utterance import CorpusError, Entry, quote
from torchheq.corpus.formats.speechbrain_csv import AUDIO_NAMES, entry_of


class SpeechBrainJson(Format):
    """The audio is a path, or an object with ``file``, ``start`` and ``stop``, as ``read_audio`` takes it."""

    name = "speechbrain-json"
    _title = "SpeechBrain's JSON"

    def recognizes(self, source: Input) -> bool:
        members = first_item(source)
        if not members or any(plain_name(key) in AUDIO_NAMES for key in members):  # these are no ids
            return False
        names = [
            set(map(plain_name, fields)) if isinstance(fields, dict) else set() for fields in members.values()
        ]
        # Any JSON may have a "path", but a "wav" is sign enough, and a bad member after it is then named.
        return any("wav" in name for name in names[0].intersection(AUDIO_NAMES)) or all(
            fields.intersection(AUDIO_NAMES) for fields in names
        )

    def entries(self, source: Input) -> Iterator[Entry]:
        def as_object(pairs: list[tuple[str, Any]]) -> Item:
            if len(members := dict(pairs)) < len(pairs):  # JSON would keep only the last
                raise duplicate_key(
                    Counter(key for key, _ in pairs).most_common(1)[0][0], source.path, source.path
                )
            return members

        source.locator.lists.append(source.path)
        for _, members in read_items(source, as_object):
            for key, fields in members.items():
                where = f"{source.path}, {quote(key)}"
                if not isinstance(fields, dict):
                    raise CorpusError(f"{where}: expected a JSON object, but found {quote(str(fields))}")
                yield _entry(source, key, Row(where, fields))


def _entry(source: Input, key: str, row: Row) -> Entry:
    span, audio = None, row.take(*AUDIO_NAMES)
    if isinstance(audio, dict):
        span = Row(row.where, audio)
        audio = span.take("file", "files")
    names = audio if isinstance(audio, list) else [audio]
    if len(names) > 1:
        return bad_entry(key, row.where, f"its channels are in {len(names)} files. Name one of them.")
    if not names or not isinstance(names[0], str):
        raise CorpusError(f"{row.where}: it has no 'wav' that is a path")
    return entry_of(source, key, row, names[0], span)
