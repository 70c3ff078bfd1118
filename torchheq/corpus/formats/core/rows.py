"""The one place where a row of a manifest becomes a record of which audio is meant.

A format yields rows and declares a :class:`Layout` for them. :func:`make_record` does the rest.
"""

import math
import os
import re
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any, Literal, NamedTuple

from torchheq.corpus.formats.core.locations import Locator, Unreadable, file_at
from torchheq.corpus.formats.core.records import Item, Location, Segment, UtteranceRecord
from torchheq.corpus.formats.core.utterance import CorpusError, quote

Names = tuple[str, ...]

_SPEAKERS = ("speaker", "speaker_id", "spk_id", "spk", "client_id")
_ALWAYS_SECONDS = ("begin_time", "start_time", "offset", "end_time", "stop_time")
_CHANNEL = re.compile(r"([0-9]{1,4})(?:\.0)?|([ab])")  # A and B are the two sides of a telephone call.
_PLACEHOLDER = re.compile(r"(?:\$\w+|\$?\{\w+\})[/\\]*")
_WHOLE_NUMBER = re.compile(r"\d{1,12}(?:\.0)?")
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}([,.])\d{3}")
_FEWEST_SAMPLES = 200  # a frame of 25 ms at 8 kHz
_DURATION_ROUNDING = 0.0501  # seconds
_LOOKS_LIKE_A_SELECTION = re.compile(
    r"(?:^|[_.])(?:seg|segment|utt|time|t)?(?:start|begin|beg|onset|offset|end|stop)"
    r"(?:time|sec|seconds|ms|samples?|frames?)?(?:$|[_.(\[])"
    r"|(?:^|[_.])(?:channel|chan)(?:_?(?:id|ids|index|selector))?$"
    r"|^(?:from|to|t[01]|[tx]min|[tx]max|ch|side|span|segment)$"
)


class Layout(NamedTuple):
    """What a format declares about its rows. Of several names for a field, the first that is filled is used.

    Attributes:
        paths: The field that names the audio, unless the format gives each row its location.
        path_syntax: A ``"script"`` path may be any location of Kaldi's. A ``"template"`` may begin with a
            placeholder such as ``$data_root``.
        beside: Where a relative path leads from the manifest's folder, such as ``"clips/{}"``. These places
            come before the working directory.
        keys: The field of the key. Without one, the key is made from the path and the start.
        unit: The unit of ``start`` and ``stop``. With ``"either"``, it is samples unless they cannot be.
        duration_is_end: The duration ends the utterance even if the row has no start. Otherwise it is a check.
        may_be_cut: The file may be a clip that keeps the times which it had in a longer recording.
        must_be_uncut: Such a clip is refused, and not cut a second time. With ``may_be_cut``, it is refused only if
            its times count samples.
        may_be_split: The file may be one channel that keeps the number which it had among several.
        may_repeat: A row may name the same audio as another, and then gets a key of its own.
        has_labels: The rows hold the speaker, the text and any other fields that an output should keep.
    """

    paths: Names = ()
    path_syntax: Literal["plain", "script", "template"] = "plain"
    beside: Names = ()
    keys: Names = ()
    texts: Names = ("text", "sentence", "transcription", "transcript", "normalized_text", "txt")
    starts: Names = ("begin_time", "start_time", "offset", "start")
    ends: Names = ("end_time", "stop_time", "stop", "end")
    durations: Names = ("duration",)
    channels: Names = ("channel",)
    unit: Literal["seconds", "samples", "either"] = "seconds"
    duration_is_end: bool = False
    may_be_cut: bool = False
    must_be_uncut: bool = False
    may_be_split: bool = True
    may_repeat: bool = False
    has_labels: bool = True


# For a row that comes with its own audio, as in a shard. That audio is the utterance, so no field selects from it.
WHOLE_CLIP = Layout(starts=(), ends=(), durations=(), channels=())
# For Kaldi's segments and lhotse's cuts, which hold nothing but exact times and a channel.
BARE_SEGMENT = Layout(may_be_split=False, has_labels=False)


@lru_cache(maxsize=1024)
def plain_name(name: str) -> str:
    """A field's name as the toolkits spell it: in lower case, and with underscores."""
    return re.sub(r"[\s-]+", "_", name.strip("\ufeff\u200b").strip().lower())


class Row:
    """The named fields of one utterance. A field that is taken is gone, so the rest are those that nothing used.

    Attributes:
        key: The key, if the format knows it from elsewhere than a field.
        location: The location, likewise.
        separator: The character between the cells, if the row is a table's.
    """

    def __init__(
        self,
        where: str,
        fields: Item,
        layout: Layout,
        *,
        key: str | None = None,
        location: Location | None = None,
        separator: str = "",
    ) -> None:
        self.where, self.layout, self.separator = where, layout, separator
        self.key, self.location = key, location
        self._fields = {plain_name(name): (name.strip(), value) for name, value in fields.items()}

    def has(self, *names: str) -> bool:
        """Whether any of these fields is there, even if it is empty."""
        return not self._fields.keys().isdisjoint(names)

    def peek(self, *names: str) -> Any:
        """The first of these fields that is filled, or None."""
        values = (self._fields[name][1] for name in names if name in self._fields)
        return next((value for value in values if value not in (None, "")), None)

    def take(self, *names: str) -> Any:
        """The same, and the field counts as used."""
        for name in names:
            if name in self._fields and (value := self._fields.pop(name)[1]) not in (None, ""):
                return value
        return None

    def put(self, name: str, value: object) -> None:
        """Set a field."""
        self._fields[name] = name, value

    def text(self, *names: str) -> str | None:
        """Take a field as text."""
        if isinstance(value := self.take(*names), dict | list):
            raise CorpusError(f"{self.where}: {names[0]!r} must be text, but it is {quote(str(value))}")
        return None if value is None else str(value)

    def required(self, *names: str) -> str:
        """Take a field without which the row means nothing."""
        if not (value := (self.text(*names) or "").strip()):
            raise CorpusError(f"{self.where}: it has no {names[0]!r}")
        return value

    def seconds(self, *names: str) -> float | None:
        """Take a field as a time."""
        name = next((name for name in names if name in self._fields), "")
        return None if (value := self.take(*names)) is None else _as_seconds(self.where, name, value)

    def unused(self) -> Item:
        """The filled fields that nothing has taken, under the names that the input gives them."""
        return {name: value for name, value in self._fields.values() if name and value not in (None, "")}


def make_record(row: Row, locator: Locator, folder: str) -> UtteranceRecord:
    """Decide which audio a row of a manifest in ``folder`` means, and which labels go with it."""
    layout = row.layout
    if layout.keys:
        row.key = row.required(*layout.keys)
    if layout.paths:
        name = row.required(*layout.paths)
        row.location = row.location or _locate(name, row, locator, folder)
    assert row.location is not None
    segment = _span(row)._replace(must_be_uncut=layout.must_be_uncut)
    if (channel := _channel(row)) is not None:
        segment = segment._replace(channel=channel, may_be_split=layout.may_be_split and channel > 0)
    if not layout.has_labels:
        return UtteranceRecord(row.where, row.location, segment)
    speaker, text = _speaker(row), _transcript(row)
    for field in (fields := row.unused()):
        if _looks_like_a_selection(field):
            locator.warn_once(f"field {field}", _explain_unused(row, field, fields[field]))
    return UtteranceRecord(row.where, row.location, segment, speaker, text, fields)


def _locate(name: str, row: Row, locator: Locator, folder: str) -> Location:
    layout = row.layout
    if layout.path_syntax == "script":
        return locator.script_line(row.key or name, row.where, name, folder)
    folder = os.path.abspath(folder) if layout.beside else folder
    places = [place.format(name) for place in layout.beside]
    placeholder = _PLACEHOLDER.match(name) if layout.path_syntax == "template" else None
    others = [name, *places, *([name[placeholder.end() :]] if placeholder else [])]
    candidates = chain(
        (os.path.join(folder, place) for place in places), (locator.find_file(n, folder) for n in others)
    )
    if (path := next(filter(os.path.exists, candidates), None)) is None and placeholder:
        advice = f"Run from the folder that {placeholder[0].rstrip('/')} stands for."
        return Unreadable(None, f"{quote(name)} is not found. {advice}")
    return file_at(path or name)


def _span(row: Row) -> Segment:
    layout = row.layout
    if not layout.starts:
        return Segment()
    duration = row.seconds(*layout.durations)
    if layout.duration_is_end:
        return _span_of_duration(row.seconds(*layout.starts), duration)
    if layout.unit == "samples":
        return _span_in_samples(row, duration)
    # A start that comes with a duration and no end is in seconds, as in Libriheavy.
    if layout.unit == "seconds" or row.has(*_ALWAYS_SECONDS) or (duration and not row.has(*layout.ends)):
        return _span_in_seconds(row, duration)
    return _span_in_either_unit(row, duration)


def _span_of_duration(start: float | None, duration: float | None) -> Segment:
    if not duration:
        return Segment(start or None)
    return Segment(start or None, (start or 0) + duration, _DURATION_ROUNDING if start is None else 0.0)


def _span_in_seconds(row: Row, duration: float | None) -> Segment:
    may_be_cut = row.layout.may_be_cut or row.has("begin_time")  # as GigaSpeech's clips are
    start, end = row.seconds(*row.layout.starts), row.seconds(*row.layout.ends)
    if end is None and start is not None and duration is not None and (start or duration):
        end = start + duration
    if not start and end is None:
        return Segment(duration=duration or None)
    end = math.inf if end is None else end
    return Segment(start or 0.0, end, may_be_cut=may_be_cut, duration=duration or None)


def _span_in_samples(row: Row, duration: float | None) -> Segment:
    """As in SpeechBrain's ``read_audio``, a stop of 0 or at the start means the end of the file."""
    first, last = row.text(*row.layout.starts) or "0", row.text(*row.layout.ends) or "0"
    if not (_WHOLE_NUMBER.fullmatch(first) and _WHOLE_NUMBER.fullmatch(last)):
        raise CorpusError(f"{row.where}: {quote(first)} to {quote(last)} must be samples")
    start, stop = float(first), float(last)
    if not start and not stop:
        return Segment(duration=duration or None)
    return Segment(
        start, math.inf if stop in (0, start) else stop, in_samples=True, duration=duration or None
    )


def _span_in_either_unit(row: Row, duration: float | None) -> Segment:
    first, last = row.text(*row.layout.starts) or "0", row.text(*row.layout.ends)
    words = [first.strip(), (last or first).strip()]
    is_whole = all(map(_WHOLE_NUMBER.fullmatch, words))
    start, stop = (
        float(word) if is_whole else _as_seconds(row.where, name, word)
        for name, word in zip(("start", "stop"), words, strict=True)
    )
    if not start and not stop:
        return Segment(duration=duration or None)
    # SpeechBrain reads on to the end of the file if its two counts of samples are equal.
    is_open = stop == start and duration != 0 and (is_whole or last is None)
    span, segment = stop - start, Segment(start, math.inf if is_open else stop)
    is_duration = bool(duration and abs(span - duration) <= 1)
    if is_whole:
        is_too_short = span < _FEWEST_SAMPLES and not (duration and duration < 0.1)
        if span <= 0 or not (is_too_short or is_duration):
            return segment._replace(in_samples=True, may_be_seconds=not duration, duration=duration or None)
    elif duration and span > 0 and not is_duration:
        raise CorpusError(
            f"{row.where}: {quote(words[0])} to {quote(words[1])} must be samples, or else seconds "
            "that differ by the duration"
        )
    elif not duration and _may_be_grouped(words, row.separator):
        raise CorpusError(
            f"{row.where}: {quote(words[1])} could mean {stop:g} seconds or {1000 * stop:.0f} samples. "
            "Add a duration, save the numbers without separators, or name the columns start_time and end_time."
        )
    return segment._replace(may_be_cut=row.layout.may_be_cut)


def _may_be_grouped(words: list[str], separator: str) -> bool:
    """Whether a spreadsheet may have grouped the thousands. Those that do so with a point save semicolons."""
    marks = ",." if separator == ";" else ","
    found = [_GROUPED_NUMBER.fullmatch(word) for word in words if not word.isdecimal()]
    return all(number and number[1] in marks for number in found)


def _as_seconds(where: str, name: str, value: object) -> float:
    """A time, which a spreadsheet may have written with a decimal comma."""
    if value is math.inf:  # which only a format puts there, for the end of the recording
        return math.inf
    with suppress(ValueError):
        if 0 <= (seconds := float(str(value).replace(",", "."))) < 1e9:
            return seconds
    raise CorpusError(f"{where}: its {name}, {quote(str(value))}, is not a time in seconds, such as 1.25")


def _channel(row: Row) -> int | None:
    """The channel. A value that is not one, such as the name of a broadcaster, is left among the unused fields."""
    if not (found := _CHANNEL.fullmatch(str(row.peek(*row.layout.channels)).lower())):
        return None
    row.take(*row.layout.channels)
    return int(found[1]) if found[1] else "ab".index(found[2])


def _speaker(row: Row) -> str | None:
    speaker = row.take(*_SPEAKERS)
    return None if speaker in (None, "N/A") else str(speaker).strip() or None


def _transcript(row: Row) -> str | None:
    if not row.has(*row.layout.texts):
        return None
    text = row.take(*row.layout.texts)
    return " ".join(map(str, text)) if isinstance(text, list) else "" if text is None else str(text)


@lru_cache(maxsize=1024)
def _looks_like_a_selection(name: str) -> bool:
    return bool(_LOOKS_LIKE_A_SELECTION.search(plain_name(name)))


def _explain_unused(row: Row, name: str, value: object) -> str:
    layout = row.layout
    if layout.starts:
        known = ", ".join([*layout.starts, *layout.ends, *layout.durations])
        advice = f"This format takes times from {known}, and a number from 0, A or B from channel."
    else:
        advice = "Each clip here is read whole. To cut it, list the files in a manifest."
    return (
        f"{row.where}: the field {quote(name)}, which holds {quote(str(value))}, looks like a time or a channel, "
        f"but is not used in this row or in others like it. {advice}"
    )
