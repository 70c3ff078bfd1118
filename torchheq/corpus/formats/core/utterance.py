"""What every reader produces, how it fails, and the limits that it enforces."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

MAX_FRAMES = 2**24
MAX_FEATURES = 2**16
MAX_VALUES = 2**30
MAX_LINE_LENGTH = 2**24
MAX_KEY_LENGTH = 1024

FilePath = str | os.PathLike[str]


class CorpusError(ValueError):
    """An input or output cannot be used. The message names the file, line or key, and the cause."""


class SetupError(ValueError):
    """A library is missing. It would fail every utterance alike, so it is no reason to skip one."""


@dataclass(slots=True, eq=False)
class Utterance:
    """The features or the audio of one utterance.

    Attributes:
        values: Features, shape ``(time, feature)``, or mono float32 audio in [-1, 1], shape ``(samples,)``.
        sample_rate: In hertz for audio, and None for features.
        key: The name. In a folder it is the path below the folder, without its suffix.
        speaker: From ``utt2spk`` or a manifest, if there is one.
        text: The transcript, if the input has one.
    """

    values: np.ndarray
    sample_rate: int | None = None
    key: str = ""
    speaker: str | None = None
    text: str | None = None
    _frame_shift: float | None = field(default=None, repr=False)  # in seconds, as the formats have it
    _htk_kind: int | None = field(default=None, repr=False)
    # The (start, length) in seconds of each stretch of padding. The starts are counted as if there were none.
    _padding: tuple[tuple[float, float], ...] = field(default=(), repr=False)
    _recorded_rate: int | None = field(default=None, repr=False)  # if the input itself has upsampled it

    @property
    def frame_shift_ms(self) -> float | None:
        """Time from one frame to the next, if the input says so."""
        return self._frame_shift and round(1000 * self._frame_shift, 9)

    @frame_shift_ms.setter
    def frame_shift_ms(self, value: float | None) -> None:
        self._frame_shift = value and value / 1000


def with_values(utterance: Utterance, values: np.ndarray) -> Utterance:
    """The utterance with what a layer made of its features."""
    kind = utterance._htk_kind if values.shape == utterance.values.shape else None
    return replace(utterance, values=values, _htk_kind=kind)


def as_features(utterance: Utterance, values: np.ndarray, frame_shift: float) -> Utterance:
    """The utterance with the features of its audio, whose frames are ``frame_shift`` seconds apart."""
    return replace(utterance, values=values, sample_rate=None, _frame_shift=frame_shift)


def recorded_rate(utterance: Utterance) -> int | None:
    """The lowest sample rate that the audio has had, which limits its bandwidth. It is None for features."""
    return utterance._recorded_rate or utterance.sample_rate


def speech_mask(utterance: Utterance, *, is_padded: bool) -> np.ndarray:
    """Which frames or samples are not padding, whether or not its values hold the padding now."""
    if not utterance._padding:
        return np.ones(len(utterance.values), bool)
    rate = utterance.sample_rate or 1 / (utterance._frame_shift or 0.01)
    starts, lengths = rate * np.array(utterance._padding).T
    ends = starts + lengths.cumsum()
    first, stop = np.floor(np.array([ends - lengths, ends]) + 0.500001).astype(int)
    counts = stop - first
    places = stop - counts.cumsum()
    speech = len(utterance.values) - (counts.sum() if is_padded else 0)
    if (
        not is_padded
    ):  # the frames that an extractor loses at the end become padding, so the whole keeps its length
        counts[-1] += max(places[-1] - speech, 0)
    return np.insert(np.ones(speech, bool), np.repeat(places.clip(max=speech), counts), False)


@dataclass(slots=True, eq=False)
class Entry:
    """An utterance that has been found, but not yet read.

    Attributes:
        key: Its name, which no other in the input may have.
        where: The file, or ``"file:line"``, that named it, for messages.
        load: Reads it. Several threads may call it at once, and more than once.
        path: The file that holds its values, if one does. A job that resumes checks that it is unchanged.
        part: Its place in that file, or any other text that changes when its values do. A job that resumes
            checks this too.
        speaker: Who spoke, if that is known.
        text: The transcript, if there is one.
    """

    key: str
    where: str
    load: Callable[[], Utterance]
    path: str | None = None
    part: str = ""
    speaker: str | None = None
    text: str | None = None
    manifest: str | None = None  # its line of a lhotse manifest
    position: int = 0  # in the input
    fields: Mapping[str, Any] | None = None  # the other columns of its line in any other manifest
    segment: Mapping[str, Any] | None = None  # if ``path`` is read as one file, the times and channel to take
    recording: str | None = None  # the input's id for that file

    def __str__(self) -> str:
        return f"{self.key} ({self.where})"


@dataclass(frozen=True)
class Summary:
    """What a job did, over all its processes.

    Attributes:
        utterances: How many were used or written, those of earlier runs included.
        frames: The frames in them.
        resumed: How many of them an earlier run had already written.
        failures: For the key of each bad utterance, a message with its place and the cause.
    """

    utterances: int
    frames: int
    resumed: int = 0
    failures: Mapping[str, str] = field(default_factory=dict)


def refuse(reason: str) -> NoReturn:
    """Stand in for the ``load`` of an entry that is already known to be bad."""
    raise CorpusError(reason)


def refuse_empty(entry: Entry, utterance: Utterance) -> Utterance:
    """Return the utterance, if it has any values."""
    if not utterance.values.size:
        raise CorpusError(f"{entry}: it is empty")
    return utterance


def refuse_nan(entry: Entry, utterance: Utterance) -> Utterance:
    """Return the utterance, if none of its values is NaN."""
    if np.isnan(utterance.values.min()):
        place = np.argwhere(np.isnan(utterance.values))[0]
        where = f"frame {place[0]}, feature {place[1]}" if len(place) == 2 else f"sample {place[0]}"
        raise CorpusError(f"{entry}: it holds NaN, first in {where}")
    return utterance


def check_shape(frames: int, features: int) -> None:
    """Refuse a matrix that is beyond the limits, before anything is allocated for it."""
    if frames < 0 or features < 0:
        raise CorpusError(f"the header is damaged: it gives {frames} frames of {features} features")
    for count, limit, unit in (
        (frames, MAX_FRAMES, "frames"),
        (features, MAX_FEATURES, "features"),
        (frames * features, MAX_VALUES, "values"),
    ):
        if count > limit:
            raise CorpusError(f"{count:,} {unit} are more than the limit of {limit:,} for one utterance")


def printable(text: object) -> str:
    """Escape control characters and undecodable bytes, so that users' text cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def warn(message: str) -> None:
    """Tell the user of something that does not stop the job."""
    logging.getLogger("torchheq.corpus").warning("%s", printable(message))


def quote(text: str) -> str:
    """Show the start of a piece of input in a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def explain(error: Exception) -> str:
    """Give the cause of an error without Python's decorations."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__
