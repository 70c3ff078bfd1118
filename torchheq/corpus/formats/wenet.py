"""WeNet's ``data.list``: a line of JSON for each utterance, with ``key``, ``wav`` and ``txt``."""

from collections.abc import Iterator

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.records import Row, first_item, plain_name, read_items
from torchheq.corpus.formats.core.times import segment_in_seconds
from torchheq.corpus.formats.core.utterance import Entry


class WenetList(Format):
    """``wav`` is copied from a ``wav.scp``, so it may be any location of one. Times are seconds."""

    name = "wenet"
    _title = "WeNet's data.list"

    def recognizes(self, source: Input) -> bool:
        return {"key", "wav"} <= set(map(plain_name, first_item(source)))

    def entries(self, source: Input) -> Iterator[Entry]:
        source.locator.lists.append(source.path)
        for where, item in read_items(source):
            row = Row(where, item)
            key, location = row.required("key"), row.required("wav")
            segment = segment_in_seconds(row, row.seconds("duration"))
            yield row.describe(
                source.locator.script_line(key, where, location, source._folder, **segment), "txt"
            )
