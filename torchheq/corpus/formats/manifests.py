"""lhotse manifests of cuts, recordings or features.

Plain files and Kaldi archives are read here. lhotse itself is imported only for its own storage formats,
mixed cuts and augmented audio, and only once the manifest is known to name nothing but local files.
"""

import gzip
import json
import os
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np

from torchheq.corpus.formats.lists import read_lines, read_table
from torchheq.corpus.formats.locations import Locator, bad_entry, crop
from torchheq.corpus.formats.streams import file_state
from torchheq.corpus.formats.utterance import CorpusError, Entry, Utterance, check_shape, quote

Item = dict[str, Any]

# The other storage types are URLs, or bytes in memory that lhotse may unpickle.
_LOCAL_STORAGE = {
    "chunked_lilcom_hdf5",
    "kaldiio",
    "lilcom_chunky",
    "lilcom_files",
    "lilcom_hdf5",
    "numpy_files",
    "numpy_hdf5",
}
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def is_manifest(path: str) -> bool:
    """Whether the name is that of a manifest."""
    return path.lower().removesuffix(".gz").endswith((".jsonl", ".json"))


def index_manifest(path: str, prefer: str | None, locator: Locator) -> Iterator[Entry]:
    """The entries of a manifest, in JSON or JSON lines."""
    reader = _Reader(os.path.dirname(path), prefer, locator)
    for where, item in _items(path):
        try:
            entry = reader.entry(where, item)
            texts = [str(part["text"]) for part in _supervisions(item, 0.0) if part.get("text")]
        except CorpusError:
            raise
        except _MALFORMED as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise CorpusError(f"{where}: this is not a lhotse cut, recording or features: {cause}") from None
        entry.manifest, entry.text = json.dumps(item), " ".join(texts) or None
        yield entry


def _items(path: str) -> Iterator[tuple[str, Item]]:
    lines = read_lines(path)
    for where, line in lines:
        try:
            if line.startswith("["):
                items = json.loads("".join(chain([line], (rest for _, rest in lines))))
                yield from ((f"{path}, item {number}", item) for number, item in enumerate(items, 1))
            else:
                yield where, json.loads(line)
        except (ValueError, RecursionError) as error:
            raise CorpusError(f"{where}: this is not JSON: {error}") from None


class _Reader:
    def __init__(self, folder: str, prefer: str | None, locator: Locator) -> None:
        self.folder = folder
        self.prefer = prefer
        self.locator = locator
        self.scripts: dict[str, dict[str, tuple[str, str]]] = {}

    def entry(self, where: str, item: Item) -> Entry:
        if "sources" in item:
            return self._audio(_key(item["id"]), where, item, item)
        if "storage_type" in item:
            key = item.get("recording_id") or item["storage_key"]
            if isinstance(channel := item.get("channels"), int) and channel:
                key = f"{key}-channel{channel}"
            if item["storage_type"] == "kaldiio":
                key = item["storage_key"]
            elif item["start"]:
                key = f"{key}-{round(item['start'] * 1000):09d}"
            return self._features(str(key), where, item, item)
        if "recording_id" in item:
            raise CorpusError(
                f"{where}: this manifest holds supervisions, which have no audio or features. "
                "Pass the manifest of cuts, recordings or features."
            )
        key, cuts = _key(item["id"]), list(_leaves(item))
        has_audio = any("recording" in cut for cut in cuts)
        use_features = any("features" in cut for cut in cuts) and not (has_audio and self.prefer == "audio")
        if not use_features and not has_audio:
            entry = bad_entry(key, where, "the cut has neither features nor a recording")
        elif "tracks" in item:
            entry = self._through_lhotse(key, where, item, use_features)
        elif use_features:
            entry = self._features(key, where, item, item["features"])
        else:
            entry = self._audio(key, where, item, item["recording"])
        speakers = {part.get("speaker") for cut in cuts for part in cut.get("supervisions", [])}
        if len(speakers) == 1 and None not in speakers:
            entry.speaker = str(speakers.pop())
        return entry

    def _audio(self, key: str, where: str, item: Item, recording: Item) -> Entry:
        source, *others = recording["sources"]
        wanted = np.ravel(item.get("channel", source["channels"])).tolist()
        is_plain = source["type"] in ("file", "command") and not (others or recording.get("transforms"))
        if not is_plain or len(wanted) not in (1, len(source["channels"])):
            return self._through_lhotse(key, where, item, use_features=False)
        segment: dict[str, Any] = {}
        if item is not recording:
            start = _seconds(item["start"])
            segment = {"start": start, "end": start + _seconds(item["duration"])}
            if len(wanted) == 1:
                segment["channel"] = source["channels"].index(wanted[0])
        if source["type"] == "command":
            return self.locator.command(key, where, str(source["source"]), **segment)
        path = self.locator.find_file(str(source["source"]), self.folder)
        return self.locator.file(key, where, path, **segment)

    def _features(self, key: str, where: str, item: Item, stored: Item) -> Entry:
        location = stored.get("storage_path")
        if stored["storage_type"] == "numpy_files":
            path = self.locator.find_file(os.path.join(str(location), stored["storage_key"]), self.folder)
            entry = self.locator.file(key, where, path)
        elif stored["storage_type"] == "kaldiio":
            entry = self.locator.script_line(key, where, *self._kaldi_location(where, stored))
        else:
            return self._through_lhotse(key, where, item, use_features=True)
        shift = _seconds(stored.get("frame_shift") or stored["duration"] / stored["num_frames"])
        if (item["start"], item["duration"]) != (stored["start"], stored["duration"]):
            rate = stored["sampling_rate"]
            first = _count_frames(_seconds(max(item["start"] - stored["start"], 0)), shift, rate)
            entry = crop(entry, first, first + _count_frames(_seconds(item["duration"]), shift, rate) - 1)
        return replace(entry, load=lambda: replace(entry.load(), _frame_shift=shift))

    def _kaldi_location(self, where: str, stored: Item) -> tuple[str, str]:
        if not stored["storage_path"].endswith(".scp"):
            return stored["storage_path"], self.folder
        script = self.locator.find_file(stored["storage_path"], self.folder)
        if script not in self.scripts:
            self.scripts[script] = read_table(script)
        if stored["storage_key"] not in self.scripts[script]:
            raise CorpusError(f"{where}: the key {quote(stored['storage_key'])} is missing from {script}")
        return self.scripts[script][stored["storage_key"]][1], os.path.dirname(script)

    def _through_lhotse(self, key: str, where: str, item: Item, use_features: bool) -> Entry:
        item, paths = deepcopy(item), []
        for part in _dictionaries(item):
            for unused in "custom", "recording" if use_features else "features":
                part.pop(unused, None)
            if "storage_type" in part:
                if part["storage_type"] not in _LOCAL_STORAGE:
                    return bad_entry(key, where, f"{part['storage_type']!r} storage is not a local file")
                check_shape(part["num_frames"], part["num_features"])
                if part["storage_type"] == "kaldiio":
                    stored = self.locator.script_line(key, where, *self._kaldi_location(where, part))
                    if stored.path is None or not os.path.isfile(stored.path):
                        return bad_entry(key, where, f"{part['storage_path']} is not a file that exists")
                    paths.append(stored.path)
                    continue
                part["storage_path"] = self._local(part["storage_path"])
                inside = os.path.join(part["storage_path"], part["storage_key"])
                paths.append(inside if part["storage_type"].endswith("_files") else part["storage_path"])
            elif "source" in part and part["type"] == "command":
                self.locator.check_allowed(key, where, part["source"])
            elif "source" in part:
                if part["type"] != "file":
                    return bad_entry(key, where, f"an audio source of type {part['type']!r} is not a file")
                part["source"] = self._local(part["source"])
                paths.append(part["source"])
        if missing := [path for path in paths if not os.path.isfile(path)]:
            return bad_entry(key, where, f"{missing[0]}: No such file")
        text = json.dumps(item)
        load = partial(_load_with_lhotse, text, use_features, self.locator.channel)
        return Entry(key, where, load, paths[0] if paths else None, f"{text} {list(map(file_state, paths))}")

    def _local(self, name: str) -> str:
        """An absolute path, which lhotse cannot take for a URL or a ``pipe:``."""
        return os.path.abspath(self.locator.find_file(name, self.folder))


def _key(value: object) -> str:
    if value == "" or not isinstance(value, str | int):
        raise ValueError(f"{value!r} is not an id")
    return str(value)


def _seconds(value: Any) -> float:
    if not 0 <= value < 1e9:
        raise ValueError(f"{value} is not a time in seconds")
    return float(value)


def _count_frames(duration: float, shift: float, rate: int) -> int:
    """lhotse's rule: whole samples first, then the nearest frame."""
    hop = round(shift * rate)
    return (round(duration * rate) + hop // 2) // hop


def _leaves(cut: Item) -> Iterator[Item]:
    for track in cut.get("tracks", []):
        yield from _leaves(track["cut"])
    if "tracks" not in cut:
        yield cut


def _dictionaries(value: object) -> Iterator[Item]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for child in value:
            yield from _dictionaries(child)


def _load_with_lhotse(text: str, use_features: bool, channel: int | None) -> Utterance:
    try:
        from lhotse.serialization import deserialize_item
    except ImportError as error:
        raise CorpusError(
            f"only lhotse can read it: {error}. Run `pip install lhotse lilcom urllib3`."
        ) from None
    try:
        item = deserialize_item(json.loads(text))
        if use_features:
            values = item.load_features() if hasattr(item, "load_features") else item.load()
        else:
            values = item.load_audio()
            values = values.mean(axis=0) if channel is None or len(values) == 1 else values[channel]
    except Exception as error:  # lhotse reports bad data by assertions and by its backends' own errors
        raise CorpusError(f"lhotse cannot read it: {error}".strip().splitlines()[0]) from None
    if not use_features:
        return Utterance(values.astype(np.float32), item.sampling_rate)
    if values.ndim != 2:
        raise CorpusError(f"it has shape {values.shape}, but features have shape (time, feature)")
    return Utterance(values.astype(np.float32), _frame_shift=item.frame_shift)


def describe(entry: Entry, stored: Item, text: str | None) -> Item:
    """The line for an entry whose new features are ``stored``. What its old line said is kept."""
    try:
        return _describe(entry, stored, text)
    except _MALFORMED as error:
        raise CorpusError(f"{entry}: its line is not one that lhotse would write: {error!r}") from None


def _describe(entry: Entry, stored: Item, text: str | None) -> Item:
    old = json.loads(entry.manifest) if entry.manifest else {}
    duration = round(stored["num_frames"] * stored["frame_shift"], 8)
    stored = {"type": "torchheq", "start": 0.0, "duration": duration, "channels": 0, **stored}
    if "storage_type" in old:
        kept = ("start", "recording_id", "channels", "sampling_rate")
        return {**stored, **{name: old[name] for name in kept if name in old}}
    cut: Item = {"id": entry.key, "start": 0.0, "channel": 0, "supervisions": [], "type": "MonoCut"}
    if "sources" in old and len(old["sources"]) == 1 == len(old["sources"][0]["channels"]):
        cut |= {"recording": old, "duration": old["duration"], "channel": old["sources"][0]["channels"][0]}
    elif old.get("type") == "MonoCut":
        cut = old
    elif old:
        cut["supervisions"] = [{**part, "channel": 0} for part in _supervisions(old, 0.0)]
    elif entry.speaker or text:
        known = {"speaker": entry.speaker, "text": text}
        cut["supervisions"] = [
            {"id": entry.key, "recording_id": entry.key, "start": 0.0, "duration": duration, "channel": 0}
            | {name: value for name, value in known.items() if value is not None}
        ]
    rate = (cut.get("recording") or cut.get("features") or stored)["sampling_rate"]
    # lhotse derives the number of frames from the duration. Unpadded frames are fewer, so the cut shrinks.
    if _count_frames(cut.get("duration", 0), stored["frame_shift"], rate) != stored["num_frames"]:
        if "duration" in cut:
            for part in cut["supervisions"]:
                part["duration"] = round(min(part["duration"], duration - part["start"]), 8)
            cut["supervisions"] = [part for part in cut["supervisions"] if part["duration"] > 0]
        cut["duration"] = duration
    recording_id = cut.get("recording", {}).get("id") or cut.get("features", {}).get("recording_id")
    stored |= {"start": cut["start"], "duration": cut["duration"], "channels": cut["channel"]}
    cut["features"] = stored | {"sampling_rate": rate, "recording_id": recording_id or entry.key}
    for part in cut["supervisions"]:
        part["recording_id"] = cut["features"]["recording_id"]
    return cut


def _supervisions(cut: Item, offset: float) -> Iterator[Item]:
    for track in cut.get("tracks", []):
        yield from _supervisions(track["cut"], offset + track.get("offset", 0.0))
    for part in cut.get("supervisions", []):
        yield {**part, "start": round(part["start"] + offset, 8)}


def write_manifest(file: IO[bytes], items: Iterable[Item], *, compress: bool) -> None:
    """Write JSON lines."""
    lines = (json.dumps(item).encode() + b"\n" for item in items)
    if compress:
        with gzip.GzipFile("", "wb", 6, file, mtime=0) as compressed:
            compressed.writelines(lines)
    else:
        file.writelines(lines)
