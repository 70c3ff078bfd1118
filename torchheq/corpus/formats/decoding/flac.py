"""The true length of a FLAC stream, from the numbers of its first and last frames."""

import re
from collections.abc import Iterator
from itertools import islice

from torchheq.corpus.formats.core.utterance import CorpusError
from torchheq.corpus.formats.decoding.parts import Data, Part, cut_short

MAGIC = rb"fLaC[\0\x80]\0\0\x22"

_START = re.compile(MAGIC)
_CANDIDATES = 6


def survey(data: Data, start: int) -> Part:
    """Find where the stream ends, and correct a length that is missing or too small."""
    first, is_last = start + 4, False
    while not is_last:
        is_last = data[first] >= 0x80
        first += 4 + int.from_bytes(data[first + 1 : first + 4])
    end = data.find(b"fLaC", first)
    while end >= 0 and not _START.match(data, end):
        end = data.find(b"fLaC", end + 1)
    end = len(data) if end < 0 else end
    field = int.from_bytes(data[start + 21 : start + 26])
    stated, block = field % 2**36, int.from_bytes(data[start + 10 : start + 12])
    if not (origin := _frame(data, first, block)):
        if first == end and not stated:
            raise CorpusError("it is empty")
        raise CorpusError("it is cut short or damaged: no frame follows its header")
    # A frame's data can look like a header, so one counts only if the stated length or its neighbour agrees.
    frames: list[tuple[int, int]] = []
    for frame in islice(_last_frames(data, first, end, block), _CANDIDATES):
        if frame[1] - origin[0] == stated and not any(other[0] == frame[1] for other in frames):
            return Part(start, end)
        frames.append(frame)
    ends = {origin[0], *(stop for _, stop in frames)}
    held = next((stop - origin[0] for begin, stop in frames if begin in ends), 0)
    if not held:
        raise CorpusError("it is damaged: its last frames do not follow each other")
    if held < stated:
        raise cut_short(held, stated, "samples")
    return Part(start, end, patches=((21, (field - stated + held % 2**36).to_bytes(5)),))


def _last_frames(data: Data, first: int, at: int, block: int) -> Iterator[tuple[int, int]]:
    sync = data[first : first + 2]
    while (at := data.rfind(sync, first, at)) >= 0:
        if frame := _frame(data, at, block):
            yield frame


def _frame(data: Data, at: int, block: int) -> tuple[int, int] | None:
    """The first sample of the frame whose header is at this byte, and the sample after its last."""
    header = data[at : at + 16].ljust(16, b"\0")
    size_code, rate_code = divmod(header[2], 16)
    width = 8 - (header[4] ^ 0xFF).bit_length()  # the number is coded as in UTF-8
    if header[:2] not in (b"\xff\xf8", b"\xff\xf9") or not size_code or width in (1, 8):
        return None
    number, end = header[4] & (0x7F >> width), 4 + max(width, 1)
    for byte in header[5:end]:
        number = number << 6 | byte & 0x3F
    if size_code in (6, 7):
        size, end = int.from_bytes(header[end : end + size_code - 5]) + 1, end + size_code - 5
    else:
        size = 192 if size_code == 1 else (144 if size_code < 6 else 1) << size_code
    checksum = 0
    for byte in header[: end + {12: 1, 13: 2, 14: 2}.get(rate_code, 0) + 1]:
        checksum ^= byte
        for _ in range(8):
            checksum = checksum << 1 ^ (0x107 if checksum & 0x80 else 0)
    first = number if header[1] & 1 else number * block
    return None if checksum else (first, first + size)
