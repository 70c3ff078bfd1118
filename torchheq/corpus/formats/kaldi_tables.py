"""The tables of a Kaldi data directory that can be made from another toolkit's manifest."""

import json
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

from torchheq.corpus.formats.core.carrying import common_fields, has_plain_audio, is_in_shard, recording_ids
from torchheq.corpus.formats.core.utterance import Entry
from torchheq.corpus.formats.cuts.timeline import MALFORMED, leaves, supervisions
from torchheq.corpus.formats.kaldi_archive import kaldi_key

Rows = Callable[[list[Entry]], Iterable[tuple[str, str]]]

_GENDERS = {"m": "m", "male": "m", "male_masculine": "m", "f": "f", "female": "f", "female_feminine": "f"}
_AUDIO = "where the audio is"


def tables_from(entries: Collection[Entry]) -> tuple[dict[str, Rows], set[str]]:
    """What gives each table's rows for the utterances written, and the names of what no table holds.

    Kaldi wants a table to be complete, so one that any utterance has no value for is left out.
    """
    left_out: set[str] = set()
    languages: dict[str, str] = {}
    genders: dict[str, str] = {}
    for entry in entries:
        fields = _fields_of(entry)
        known = common_fields(fields)
        left_out.update(fields, known)
        languages[entry.key] = kaldi_key(str(known["language"])) if "language" in known else ""
        gender = _GENDERS.get(str(known.get("gender")).lower(), "")
        genders[speaker_of(entry)] = gender if genders.get(speaker_of(entry), gender) == gender else ""
    tables: dict[str, Rows] = {}
    if all(languages.values()):
        tables["utt2lang"] = lambda written: ((entry.key, languages[entry.key]) for entry in written)
        left_out.discard("language")
    if all(genders.values()):
        tables["spk2gender"] = lambda written: (
            (name, genders[name]) for name in set(map(speaker_of, written))
        )
        left_out.discard("gender")
    if all(map(has_plain_audio, entries)):
        return tables | _audio_tables(entries), left_out - {_AUDIO}
    return tables, left_out


def speaker_of(entry: Entry) -> str:
    """Without a speaker, an utterance is its own."""
    return kaldi_key(entry.speaker or entry.key)


def _fields_of(entry: Entry) -> dict[str, Any]:
    fields = dict(entry.fields or {})
    if not entry.manifest:
        return fields if is_in_shard(entry) else fields | {_AUDIO: True}
    with suppress(*MALFORMED):
        cut = json.loads(entry.manifest)
        for _, leaf in leaves(cut):
            fields |= dict(leaf.get("custom") or {}) | (
                {_AUDIO: True} if {"recording", "sources"} & {*leaf} else {}
            )
        parts = supervisions(cut)
        for part in parts:
            fields |= part.get("custom") or {}
        for name in "language", "gender", "alignment":
            if values := {str(part[name]) for part in parts if part.get(name)}:
                fields |= {name: values.pop()} if len(values) == 1 else {f"each supervision's {name}": True}
        if len(parts) > 1:
            fields["the supervisions' times"] = True
    return fields


def _audio_tables(entries: Collection[Entry]) -> dict[str, Rows]:
    def path_of(entry: Entry) -> str:
        return os.path.abspath(entry.path or "")

    def segments(written: list[Entry]) -> Iterator[tuple[str, str]]:
        for entry in written:
            segment = entry.segment or {}
            times = (
                f"{time:.7f}".rstrip("0").rstrip(".")
                for time in (segment.get("start", 0), segment.get("end") or -1)
            )
            channel = [str(segment["channel"])] if "channel" in segment else []
            yield entry.key, " ".join([kaldi_key(ids[entry.key]), *times, *channel])

    if not any({"start", "end", "channel"}.intersection(entry.segment or ()) for entry in entries):
        return {"wav.scp": lambda written: ((entry.key, path_of(entry)) for entry in written)}
    ids = recording_ids(entries)
    return {
        "wav.scp": lambda written: {ids[entry.key]: path_of(entry) for entry in written}.items(),
        "segments": segments,
    }
