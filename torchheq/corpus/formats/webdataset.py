"""A tar of audio or features, as WebDataset, WeNet and NeMo shard a corpus."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterator

from torchheq.corpus.formats.core import tars
from torchheq.corpus.formats.core.base import FileFormat, Format, Input
from torchheq.corpus.formats.core.lists import decode_text
from torchheq.corpus.formats.core.locations import bad_entry
from torchheq.corpus.formats.core.records import Item, Row
from torchheq.corpus.formats.core.registry import all_formats
from torchheq.corpus.formats.core.utterance import CorpusError, Entry, quote, warn
from torchheq.corpus.formats.folder import choose_files

_NOTES = (".txt", ".text", ".json", ".spk", ".cls")
_TEXT_NAMES = ("txt", "text", "transcript", "transcription", "sentence")
_DOCUMENT = re.compile(r"(?:^|/)(?:readme|licen[cs]e|copying)$", re.IGNORECASE)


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
        noted = _Notes()
        for member, content in tar.scan(lambda name: name.lower().endswith(_NOTES)):
            if content is None:
                members.append(member)
            else:
                noted.add(member.name, content)
        notes = noted.fields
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
            where, fault = tar.where(member), noted.faults.get(used[-1])
            yield Row(where, notes.get(used[-1], {})).describe(
                bad_entry(key, where, fault) if fault else tar.entry(key, member), *_TEXT_NAMES
            )
        if name := next(filter(None, map(noted.legacy.get, used)), None):
            warn(
                f"{source.path}, {quote(name)} is not UTF-8, so it and any like it are read as Windows-1252."
            )
        # If no sample has notes, the texts are documents. After damage, the audio may be in what was lost.
        if (claimed := notes.keys() & used) and not tar.damage:
            # Beside "a.wav", "a.meta.json" is a note, but beside "a.1.wav" and "a.1.txt", "a.2.txt" is a sample.
            owners = samples.keys() - {_sample_of(stem) for stem in claimed if stem != _sample_of(stem)}
            owners |= claimed | (samples.keys() & notes.keys())
            for stem in notes:
                if not ({stem, _sample_of(stem)} & owners or _DOCUMENT.search(stem)):
                    yield bad_entry(
                        stem, source.path, "it has a transcript or fields, but no audio or features"
                    )
        yield from tar.damage_entries(f"rest-of-{os.path.basename(source.path)}")


def _sample_of(name: str) -> str:
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0]


class _Notes:
    """The fields of each sample, by the name of their members less the suffix."""

    def __init__(self) -> None:
        self.fields: dict[str, Item] = {}
        self.faults: dict[str, str] = {}
        self.legacy: dict[str, str] = {}  # the members that are not UTF-8

    def add(self, name: str, content: bytes) -> None:
        stem, suffix = os.path.splitext(name)
        fields = self.fields.setdefault(stem, {})
        try:
            text, is_legacy = decode_text(content, quote(name))
            if is_legacy:
                self.legacy[stem] = name
            if suffix.lower() != ".json":
                fields[suffix[1:].lower()] = text
            elif text:
                fields |= value if isinstance(value := json.loads(text), dict) else {"json": value}
        except CorpusError as error:
            self.faults[stem] = str(error)
        except (ValueError, RecursionError) as error:
            self.faults[stem] = f"{quote(name)} is not JSON: {error}"
