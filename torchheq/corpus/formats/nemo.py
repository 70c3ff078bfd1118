"""NeMo's manifests: a line of JSON for each utterance, with ``audio_filepath``, ``duration`` and ``offset``."""

import os
import re
from collections import Counter
from functools import cache
from typing import Any

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.lists import keys_of_segments
from torchheq.corpus.formats.core.locations import bad_entry
from torchheq.corpus.formats.core.records import Row, first_item, plain_name, read_items
from torchheq.corpus.formats.core.tars import Member, Tar
from torchheq.corpus.formats.core.utterance import Entry, quote

_PATH_NAMES = ("audio_filepath", "audio_filename", "audio_file")
_ROUNDING = 0.0501  # of a duration in a manifest, in seconds
_SUB = re.compile(r"-sub\d+(?=(\.\w+)?$)")  # marks further segments of one member of a tar


class NemoManifest(Format):
    """Lines have no ids, so the keys are the files' names, with the offset in milliseconds if it is not 0."""

    name = "nemo"
    _title = "NeMo manifests"

    def recognizes(self, source: Input) -> bool:
        return any(plain_name(name) in _PATH_NAMES for name in first_item(source))

    def entries(self, source: Input) -> list[Entry]:
        source.locator.lists.append(source.path)
        shards, entries, names, starts = _Shards(source), [], [], []
        for where, item in read_items(source):
            row = Row(where, item)
            name, start, duration = row.required(*_PATH_NAMES), row.seconds("offset"), row.seconds("duration")
            segment: dict[str, Any] = {"start": start} if start else {}
            if duration:
                segment |= {"end": (start or 0) + duration, "slack": _ROUNDING if start is None else 0.0}
            entries.append(
                row.describe(
                    shards.entry(where, name, row.text("shard_id"), segment), "text", "normalized_text"
                )
            )
            names.append(name)
            starts.append(start)
        seen: Counter[str] = Counter()
        for entry, key in zip(entries, keys_of_segments(names, starts), strict=True):
            seen[key] += 1  # NeMo lets a manifest repeat a line, to weight it or to give it another text
            entry.key = key if seen[key] == 1 else f"{key}-copy{seen[key]}"
        return entries


class _Shards:
    """A tarred dataset's lines name members of ``audio_N.tar``, which lies beside the manifest or above it."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._index = cache(self._scan)

    def entry(self, where: str, name: str, shard: str | None, segment: dict[str, Any]) -> Entry:
        locator, folder = self._source.locator, self._source._folder
        if shard is None or not (found := self._index(shard)):
            return locator.file("", where, locator.find_file(name, folder), **segment)
        tar, members = found
        if not (member := members.get(name) or members.get(_SUB.sub("", name))):
            return bad_entry(
                "", where, f"{quote(name)} is missing from {tar.path}" + f": {tar.damage}" * bool(tar.damage)
            )
        return tar.entry("", member, where, **segment)

    def _scan(self, shard: str) -> tuple[Tar, dict[str, Member]] | None:
        folder = os.path.abspath(self._source._folder)
        paths = (os.path.join(base, f"audio_{shard}.tar") for base in (folder, os.path.dirname(folder)))
        if not shard.isdecimal() or not (path := next(filter(os.path.isfile, paths), None)):
            return None
        tar = Tar(path, self._source.locator)
        return tar, {member.name: member for member, _ in tar.scan()}
