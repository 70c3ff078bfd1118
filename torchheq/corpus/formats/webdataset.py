"""A tar of audio or features, as WebDataset, WeNet and NeMo shard a corpus."""

import json
import os
from collections import Counter
from collections.abc import Iterator

from torchheq.corpus.formats.core import tars
from torchheq.corpus.formats.core.base import FileFormat, Format, Input
from torchheq.corpus.formats.core.lists import detect_encoding
from torchheq.corpus.formats.core.locations import bad_entry
from torchheq.corpus.formats.core.records import Item, Row
from torchheq.corpus.formats.core.registry import all_formats
from torchheq.corpus.formats.core.utterance import CorpusError, Entry
from torchheq.corpus.formats.folder import choose_files

_NOTES = (".txt", ".text", ".json", ".spk", ".cls")


class WebDataset(Format):
    """Members that share a name up to its suffix are one utterance: its values, its ``.txt`` and its ``.json``."""

    name = "webdataset"
    suffixes = tars.SUFFIXES
    _title = "WebDataset, WeNet and NeMo tars"
    _in_folders = "shards"
    _gives_way = True

    def recognizes(self, source: Input) -> bool:
        return super().recognizes(source) or tars.is_tar(source.path)

    def entries(self, source: Input) -> Iterator[Entry]:
        tar = tars.Tar(source.path, source.locator)
        members: list[tars.Member] = []
        notes: dict[str, Item] = {}
        for member, content in tar.scan(lambda name: name.lower().endswith(_NOTES)):
            if content is None:
                members.append(member)
            else:
                stem, suffix = os.path.splitext(member.name)
                notes.setdefault(stem, {}).update(_fields(suffix.lower(), content))
        formats = [format for format in all_formats() if isinstance(format, FileFormat)]
        stems = {
            f.path: f.key
            for f in choose_files(source.path, (m.name for m in members), source.prefer, formats)
        }
        if not stems and not tar.damage:
            example = f", only files such as {members[0].name!r}" if members else ""
            raise CorpusError(f"{source.path} holds no audio or features{example}")
        samples = Counter(map(_sample_of, stems))
        used = []
        for member in (member for member in members if member.name in stems):
            stem, sample = stems[member.name], _sample_of(member.name)
            used.append(stem if stem in notes else sample)
            # WebDataset ends a key at the first dot, and WeNet at the last. The notes show which was meant.
            key = sample if stem not in notes and sample in notes and samples[sample] == 1 else stem
            row = Row(tar.where(member), notes.get(used[-1], {}))
            yield row.describe(
                tar.entry(key, member), "txt", "text", "transcript", "transcription", "sentence"
            )
        if notes.keys() >= set(used) and not tar.damage:  # so this is no README
            for stem in notes:
                if _sample_of(stem) not in samples:
                    yield bad_entry(
                        stem, source.path, "it has a transcript or fields, but no audio or features"
                    )
        yield from tar.damage_entries(f"rest-of-{os.path.basename(source.path)}")


def _sample_of(name: str) -> str:
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0]


def _fields(suffix: str, content: bytes) -> Item:
    text = content.decode(detect_encoding(content), "replace").strip("\ufeff \r\n")
    if suffix != ".json":
        return {suffix[1:]: text}
    try:
        return value if isinstance(value := json.loads(text), dict) else {"json": value}
    except (ValueError, RecursionError):
        return {"json": text}
