"""What every reader produces, how it fails, and the limits that it enforces."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

MAX_FRAMES = 2**24
MAX_FEATURES = 2**16
MAX_VALUES = 2**30
MAX_LINE_LENGTH = 2**24
MAX_KEY_LENGTH = 1024

FilePath = str | os.PathLike[str]


class CorpusError(ValueError):
    """An input or output cannot be used. The message names the file, line or key, and the cause."""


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

    @property
    def frame_shift_ms(self) -> float | None:
        """Time from one frame to the next, if the input says so."""
        return self._frame_shift and round(1000 * self._frame_shift, 9)


@dataclass(slots=True, eq=False)
class Entry:
    """An utterance that has been found, but not yet read."""

    key: str
    where: str  # the file, or "file:line", that named it
    load: Callable[[], Utterance]
    path: str | None = None  # the file that holds its values
    part: str = ""  # with the file's size and time, this tells whether the values have changed
    speaker: str | None = None
    text: str | None = None
    manifest: str | None = None  # its line of a lhotse manifest
    position: int = 0  # in the input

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


def quote(text: str) -> str:
    """Show the start of a piece of input in a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def explain(error: Exception) -> str:
    """Give the cause of an error without Python's decorations."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__
