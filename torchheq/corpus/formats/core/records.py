"""The record of which audio or features an utterance means. It is plain data, so it can be pickled."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from torchheq.corpus.formats.core.spool import Spool
from torchheq.corpus.formats.core.utterance import CorpusError

Item = dict[str, Any]  # a JSON object, or a table's row by the names of its columns

_MAX_OVERSHOOT = 0.5  # seconds that a segment may reach past its recording, as in Kaldi's extract-segments
_MAX_SHORTFALL = (
    1.0  # seconds that a clip may lack, where a recipe gives every clip the same number of samples
)
_CLIP_SLACK = 0.15  # seconds that rounding and a codec may add to a clip


class Segment(NamedTuple):
    """The span and the channel to take from a recording. What the input does not state is None or False.

    Attributes:
        start: Where the span starts, in seconds unless ``in_samples``.
        end: Where it ends. Infinity means the end of the recording.
        slack: An end within this many seconds of the recording's is a rounded duration, and means all of it.
        may_be_cut: A file that is just as long as the span has already been cut, and is read whole.
        in_samples: The start and the end count samples.
        may_be_seconds: Only custom says that they count samples.
        duration: The length in seconds that the input states, against which the audio is checked.
        channel: The channel, counted from 0.
        may_be_split: A mono file has already been split from the other channels, and is that channel.
        must_be_uncut: Unless ``may_be_cut``, a file that is just as long as the span is refused. This only checks
            the audio and selects none, so ``stated()`` leaves it out.
    """

    # Stored jobs hold a digest of ``stated()``, so the order of these fields must not change.
    start: float | None = None
    end: float | None = None
    slack: float | None = None
    may_be_cut: bool = False
    in_samples: bool = False
    may_be_seconds: bool = False
    duration: float | None = None
    channel: int | None = None
    may_be_split: bool = False
    must_be_uncut: bool = False

    def stated(self) -> dict[str, Any]:
        """The fields that the input states, with None for an open end."""
        return {
            name: None if value == math.inf else value
            for name, value in zip(self._fields, self, strict=True)
            if value is not None and value is not False and name != "must_be_uncut"
        }

    @property
    def is_whole(self) -> bool:
        """Whether the span is all of the recording, whatever its length."""
        return not self.start and self.end in (None, math.inf)

    def bounds(self, rate: int, frames: int) -> tuple[int, int]:
        """The first sample of the span in a recording of ``frames`` samples, and the one after its last."""
        seconds, start, end = frames / rate, self.start or 0.0, None if self.end == math.inf else self.end
        if self.may_be_seconds and (last := end or start) <= seconds + _MAX_OVERSHOOT:
            raise CorpusError(
                f"its times fit its recording both as samples and as seconds: {last:.0f} could mean "
                f"{last / rate:g} s or {last:.0f} s. Add a duration."
            )
        scale = 1 if self.in_samples else rate
        first, stop = start * scale, frames if end is None else end * scale
        is_clip = abs(frames - (stop - first)) < min(_CLIP_SLACK * rate, abs(frames - stop))
        if self.may_be_cut and is_clip:
            return 0, frames
        if self.must_be_uncut and is_clip:
            raise CorpusError(
                f"its span starts at {first / rate:g} s, but is as long as the whole file, {seconds:.2f} s, so the "
                "clip seems to be cut already. If it is, take the start and the end out of the row."
            )
        if end is not None and end <= start:
            raise CorpusError(f"a segment cannot run from {start} to {end}")
        overshoot = _MAX_SHORTFALL if self.in_samples and not start else _MAX_OVERSHOOT
        if (first and first >= frames) or stop > frames + overshoot * rate:
            raise CorpusError(f"the segment lies beyond the end of its recording, at {seconds:.2f} s")
        return round(first), frames if stop > frames - (self.slack or 0) * rate else round(stop)


class Crop(NamedTuple):
    """A range of frames and a range of features. Both ends of each are included, as in Kaldi and HTK."""

    first: int | None
    last: int | None
    left: int | None = None
    right: int | None = None


@dataclass(frozen=True, slots=True)
class Location:
    """Where the bytes of one recording or matrix are. Each kind of container has a subclass.

    Attributes:
        path: The file on the disk that holds them, if one does.
        crops: The ranges to take from a matrix, one after the other.
    """

    path: str | None
    crops: tuple[Crop, ...] = field(default=(), kw_only=True)

    @property
    def name(self) -> str:
        """The name whose suffix may tell the format."""
        return self.path or ""

    @property
    def place(self) -> object:
        """Where in the file the bytes are, or None if they are all of it."""
        return None

    def open(self, spool: Spool) -> AbstractContextManager[Any]:
        """Give a binary file to decode, or else an ``Utterance``, whose audio may be ``(samples, channels)``."""
        raise NotImplementedError

    def describe(self, segment: Mapping[str, Any]) -> str:
        """The text for ``Entry.part``. Stored jobs hold a digest of it, so it must not change."""
        return f"{self.place} {segment if self.path is None else segment or ''}"

    def cropped(self, crop: Crop) -> Self:
        """The location of a part of this one's matrix."""
        return replace(self, crops=(*self.crops, crop))


class UtteranceRecord(NamedTuple):
    """All that an input says of one utterance, except for its key.

    Attributes:
        where: The file, or ``"file:line"``, that says so.
        fields: The fields of its row that nothing has used, or None if the format has no rows of named fields.
        frame_shift: The seconds from one frame to the next, if the input states that and the file does not.
    """

    where: str
    location: Location
    segment: Segment = Segment()
    speaker: str | None = None
    text: str | None = None
    fields: Mapping[str, Any] | None = None
    frame_shift: float | None = None
