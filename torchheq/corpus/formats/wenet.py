"""WeNet's ``data.list``: a line of JSON for each utterance, with ``key``, ``wav`` and ``txt``."""

from collections.abc import Iterator

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.records import Row, first_item, plain_name, read_items
from torchheq.corpus.formats.core.utterance import Entry


class WenetList(Format):
    """``wav`` is copied from a ``wav.scp``, so it may be any location of one. ``start`` and ``end`` are seconds."""

    name = "wenet"
    _title = "WeNet's data.list"

    def recognizes(self, source: Input) -> bool:
        return {"key", "wav"} <= set(map(plain_name, first_item(source)))

    def entries(self, source: Input) -> Iterator[Entry]:
        source.locator.lists.append(source.path)
        for where, item in read_items(source):
            row = Row(where, item)
            key, location, start, end = (
                row.required("key"),
                row.required("wav"),
                row.seconds("start"),
                row.seconds("end"),
            )
            segment = {"start": start or 0.0, "end": end} if start or end is not None else {}
            yield row.describe(
                source.locator.script_line(key, where, location, source._folder, **segment), "txt"
            )
