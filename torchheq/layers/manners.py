"""From a phone alignment to the manners of articulation that ``AttributeHEQ`` is fitted on. No torch."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

# ARPAbet with TIMIT's additions. Affricates count as fricatives, and closures as stops.
_PHONES = {
    "silence": "SIL SP PAU EPI H# SPN NSN NOISE LAU",
    "vowel": "AA AE AH AO AW AX AX-H AXR AY EH ER EY IH IX IY OW OY UH UW UX",
    "fricative": "CH DH F HH HV JH S SH TH V Z ZH",
    "nasal": "EM EN ENG M N NG NX",
    "stop": "B BCL D DCL DX G GCL K KCL P PCL Q T TCL",
    "approximant": "EL L R W WH Y",
}
MANNERS = tuple(_PHONES)
_LABELS = {phone: label for label, phones in enumerate(_PHONES.values()) for phone in phones.split()}
_MARKS = re.compile(r"[012]?(_[BEIS])?$")  # Stress, then Kaldi's position in the word.
_NOT_SPEECH = re.compile(r"|<.*>|\[.*\]|\+.*\+|!SIL")


def manner_labels(
    alignment: Iterable[Any],
    num_frames: int | None = None,
    *,
    frame_shift_ms: float = 10.0,
    manners: Mapping[str, str] | None = None,
) -> np.ndarray:
    """Label each frame of one utterance with its manner of articulation, for ``AttributeHEQ.fit``.

    The labels 0 to 5 are silence, vowel, fricative, nasal, stop and approximant. Phones are ARPAbet in either
    case, with or without stress digits and Kaldi's ``_B``, ``_I``, ``_E`` and ``_S``. The usual symbols for
    pauses and noises (``SIL``, ``sp``, ``spn``, ``<eps>``, ``+NOISE+``) are silence.

    Args:
        alignment: A phone for each frame, or ``(start, duration, phone)`` segments in seconds, as
            :func:`torchheq.corpus.read_ctm` gives. Frames that no segment covers are silence.
        num_frames: Frames in the utterance's features. By default, as many as the alignment covers.
        frame_shift_ms: Time between frames, for segments.
        manners: The manner of further phones, by name, such as ``{"ŋ": "nasal"}``. It overrides the table.

    Returns:
        Integers of shape ``(time,)``.

    Example:
        >>> manner_labels(["sil", "S", "IH1", "K", "S"])
        array([0, 2, 1, 4, 2])
        >>> manner_labels([(0.01, 0.02, "N_B"), (0.03, 0.02, "OW1_E")], num_frames=6)
        array([0, 3, 3, 1, 1, 0])
    """
    if isinstance(alignment, str | bytes | Mapping):
        raise TypeError(
            "alignment must list one utterance's phones or (start, duration, phone) segments, but is a "
            f"{type(alignment).__name__}. Split a string first, or pick one utterance out of a CTM."
        )
    if not 0 < frame_shift_ms < math.inf:
        raise ValueError(f"frame_shift_ms must be finite and above 0, but got {frame_shift_ms}.")
    if num_frames is not None and num_frames < 0:
        raise ValueError(f"num_frames must be at least 0, but got {num_frames}.")
    items = list(alignment)
    if items and all(isinstance(item, str) for item in items):
        if num_frames not in (None, len(items)):
            raise ValueError(f"The alignment has {len(items)} phones, but num_frames is {num_frames}.")
        labels = {phone: _label(str(phone), manners or {}) for phone in dict.fromkeys(items)}
        return np.array([labels[phone] for phone in items], np.int64)

    spans = [(*_frames(item, frame_shift_ms), _label(item[2], manners or {})) for item in items]
    covered = max((stop for _, stop, _ in spans), default=0)
    # Front ends differ by a few frames at the end. Far more than that is a mistake of units.
    if num_frames is not None and covered > 1.2 * num_frames + 10:
        raise ValueError(
            f"The alignment covers {covered} frames of {frame_shift_ms:g} ms, but num_frames is {num_frames}. "
            "Check frame_shift_ms, and that times are in seconds from the start of this utterance."
        )
    result = np.zeros(covered if num_frames is None else num_frames, np.int64)
    for start, stop, label in spans:
        result[start:stop] = label
    return result


def _frames(segment: Any, frame_shift_ms: float) -> tuple[int, int]:
    if not (isinstance(segment, tuple | list) and len(segment) == 3 and isinstance(segment[2], str)):
        raise TypeError(
            f"alignment must hold only phone names or only (start, duration, phone), but has {segment!r}. "
            "Turn phone numbers into names first."
        )
    start, duration = float(segment[0]), float(segment[1])
    if not (0 <= start < math.inf and 0 <= duration < math.inf):
        raise ValueError(
            f"A segment's start and duration must be finite and at least 0, but got {segment!r}."
        )
    # The margin keeps a boundary in one place, whether it is given as a start or reached as a sum.
    first, stop = (math.floor(1000 * time / frame_shift_ms + 0.499) for time in (start, start + duration))
    return first, stop


def _label(phone: str, manners: Mapping[str, str]) -> int:
    plain = _MARKS.sub("", phone, count=1)
    if (manner := manners.get(phone, manners.get(plain))) is not None:
        if manner not in MANNERS:
            raise ValueError(f"The manner of {phone!r} must be one of {', '.join(MANNERS)}, not {manner!r}.")
        return MANNERS.index(manner)
    name = _MARKS.sub("", phone.strip().upper(), count=1)
    if name in _LABELS:
        return _LABELS[name]
    if _NOT_SPEECH.fullmatch(name) and (name or not phone.strip()):
        return 0
    raise ValueError(
        f"{phone!r} is not an ARPAbet phone. Use an alignment of phone names, not of words or numbers, or "
        f"give its manner ({', '.join(MANNERS)}) with manners={{{phone!r}: ...}}."
    )
