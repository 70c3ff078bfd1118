"""The times in a manifest's row, which recipes name and count in several ways."""

import re
from typing import Any

from torchheq.corpus.formats.core.records import Row, as_seconds
from torchheq.corpus.formats.core.utterance import CorpusError, quote

_STARTS, _ENDS = ("begin_time", "start_time", "offset", "start"), ("end_time", "stop_time", "stop", "end")
_WHOLE_NUMBER = re.compile(r"\d{1,12}(?:\.0)?")
_FEWEST_SAMPLES = 200  # a frame of 25 ms at 8 kHz


def segment_in_seconds(row: Row, duration: float | None) -> dict[str, Any]:
    """The keywords for a locator, from a start and an end or a duration. Without either time, it is all the file."""
    may_be_cut = row.has("begin_time")  # GigaSpeech's clips keep the times that they had in their recordings
    start, end = row.seconds(*_STARTS), row.seconds(*_ENDS)
    if end is None and start is not None and duration:
        end = start + duration
    segment = {"start": start or 0.0, "end": end} if start or end is not None else {}
    return segment | ({"may_be_cut": True} if segment and may_be_cut else {}) | _stated(duration)


def segment_in_any_unit(row: Row, duration: float | None) -> dict[str, Any]:
    """The same for a table, whose ``start`` and ``stop`` are samples, as in SpeechBrain, unless they cannot be."""
    if row.has(*_STARTS[:-1], *_ENDS[:-2]) or (duration and not row.has(*_ENDS)):  # the second is Libriheavy
        return segment_in_seconds(row, duration)
    words = [first := row.text("start") or "0", row.text("stop", "end") or first]
    is_whole = all(_WHOLE_NUMBER.fullmatch(word.strip()) for word in words)
    start, stop = (
        float(word) if is_whole else as_seconds(row.where, name, word)
        for name, word in zip(("start", "stop"), words, strict=True)
    )
    span, segment = stop - start, {"start": start, "end": None if stop == start else stop}
    if not start and not stop:
        return _stated(duration)
    if is_whole:
        is_too_short = span < _FEWEST_SAMPLES and not (duration and duration < 0.1)
        if span > 0 and (is_too_short or (duration and abs(span - duration) <= 1)):
            return segment
        return segment | {"in_samples": True} | (_stated(duration) or {"may_be_seconds": True})
    if duration and span > 0 and abs(span - duration) > 1:
        raise CorpusError(
            f"{row.where}: {quote(words[0])} to {quote(words[1])} must be samples, or else seconds "
            "that differ by the duration"
        )
    return segment


def segment_in_samples(row: Row, duration: float | None) -> dict[str, Any]:
    """The same for what SpeechBrain's ``read_audio`` is given, which is always samples."""
    start, stop = (row.text(name) or "0" for name in ("start", "stop"))
    if not (_WHOLE_NUMBER.fullmatch(start) and _WHOLE_NUMBER.fullmatch(stop)):
        raise CorpusError(f"{row.where}: {quote(start)} to {quote(stop)} must be samples")
    first, end = float(start), float(stop)
    segment = {"start": first, "end": None if end in (0, first) else end, "in_samples": True}
    return (segment if first or end else {}) | _stated(duration)


def _stated(duration: float | None) -> dict[str, Any]:
    return {"duration": duration} if duration else {}
