"""What every reader produces, how it fails, and the limits that it enforces."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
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


@dataclass(slots=True, eq=False)
class Utterance:
    """The features or the audio of one utterance.

    Attributes:
        values: Features, shape ``(time, feature)``, or mono float32 audio in [-1, 1], shape ``(samples,)``.
        sample_rate: In hertz for audio, and None for features.
        key: The name. In a folder it is the path below the folder, without its suffix.
        speaker: From ``utt2spk`` or a manifest, if there is one.
        text: The transcript, if the input has one.
        frame_shift: Seconds from one frame to the next, if the input says so.
    """

    values: np.ndarray
    sample_rate: int | None = None
    key: str = ""
    speaker: str | None = None
    text: str | None = None
    frame_shift: float | None = None
    _htk_kind: int | None = field(default=None, repr=False)


@dataclass(slots=True, eq=False)
class Entry:
    """An utterance that has been found, but not yet read."""

    key: str
    where: str  # the file, or "file:line", that named it
    load: Callable[[], Utterance]
    path: str | None = None  # the file that holds its values
    part: str = ""  # with the file's size and time, this tells whether the values have changed
    speaker: str | None = None
    manifest: dict[str, Any] | None = None  # its line of a lhotse manifest


def refuse(reason: str) -> NoReturn:
    """Stand in for the ``load`` of an entry that is already known to be bad."""
    raise CorpusError(reason)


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
