"""Holding an audio file to what its container promises, before any of it is decoded.

Decoders stop quietly at the end of a file that is cut short, and at the end of the first of several that
were joined. Only the containers' own sizes and marks tell.
"""

import re
import struct
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchheq.corpus.formats.core.utterance import CorpusError
from torchheq.corpus.formats.decoding import flac, mpeg
from torchheq.corpus.formats.decoding.parts import Data, Part, cut_short, skip_tags

_UNKNOWN_SIZE = 0x7F000000  # programs that write to a pipe put a size above this in the header, or 0
_MAX_JUNK = 1024  # bytes after the audio that are taken for a tag of some other kind
_ZEROS = re.compile(rb"\0*")
_NAME = re.compile(rb"[A-Za-z0-9_\xa9][ -~]{3}")
_METADATA = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"bext", b"iXML", b"smpl", b"_PMX")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_EBML, _SEGMENT, _CLUSTER = 0x1A45DFA3, 0x18538067, 0x1F43B675


class _Layout(NamedTuple):
    """A container made of chunks, each with a name and a size."""

    first: int  # the offset of the first chunk
    header: struct.Struct
    alignment: int
    audio: tuple[bytes, ...]
    counted: int = 0  # bytes of its header that a chunk's size includes
    empty: int = 0  # the size of an audio chunk without samples


_RIFF = _Layout(12, struct.Struct("<4sI"), 2, (b"data",))
_RIFX = _Layout(12, struct.Struct(">4sI"), 2, (b"data",))
_FORM = _Layout(12, struct.Struct(">4sI"), 2, (b"SSND", b"BODY"), empty=8)
_WAVE64 = _Layout(40, struct.Struct("<16sQ"), 8, (b"data",), counted=24)
_CAF = _Layout(8, struct.Struct(">4sQ"), 1, (b"data",), empty=4)


def _chunks(layout: _Layout, data: Data, start: int) -> Part:
    at, frame_size = start + layout.first, 1
    while True:
        name, size = layout.header.unpack_from(data, at)
        body, size = at + layout.header.size, max(size - layout.counted, 0)
        if name[:4] in layout.audio:
            break
        if name == b"fmt " and layout is _RIFF and data[body : body + 2] in (b"\1\0", b"\3\0", b"\xfe\xff"):
            frame_size = struct.unpack_from("<H", data, body + 12)[0] or 1
        at = body + size + -size % layout.alignment
        if not _NAME.match(data, at) and _NAME.match(data, body + size):  # some writers do not pad
            at = body + size
    is_long = data[start : start + 4] in (b"RF64", b"BW64")
    if is_long and size == 0xFFFFFFFF:
        size = struct.unpack_from("<Q", data, start + 28)[0]
    is_marker = (
        size >= (2**62 if is_long or layout.header.size > 8 else _UNKNOWN_SIZE) or size <= layout.empty
    )
    if body + size <= len(data) + 1:
        end = _skip_chunks(layout, data, min(body + size, len(data)), -size % layout.alignment)
        if not is_marker or end == len(data) or _survey_at(data, end):
            return Part(start, end)
    elif not is_marker:
        raise cut_short(len(data) - body, size, "bytes of audio")
    end = _next_like(data, start, body)
    if (size := end - body) % frame_size > frame_size % 2:
        raise CorpusError("it is cut short: it ends inside a sample")
    if is_long:
        return Part(start, end, patches=((20, struct.pack("<QQ", end - start - 8, size)),))
    if layout.header.size == 8 and end - start >= 2**32:
        raise CorpusError("it holds more than the 4 GB that its header can describe. Save it as FLAC.")
    patches = [(at - start, layout.header.pack(name, size + layout.counted))]
    if layout is not _CAF:
        outer = layout.header.unpack_from(data, start)[0]
        patches.append((0, layout.header.pack(outer, end - start - layout.header.size + layout.counted)))
    return Part(start, end, patches=tuple(patches))


def _skip_chunks(layout: _Layout, data: Data, at: int, padding: int) -> int:
    """Pass the chunks that follow the audio."""
    while True:
        at += len(_ZEROS.match(data, at, at + padding)[0])  # type: ignore[index]
        if at + layout.header.size > len(data) or not _NAME.match(data, at) or _survey_at(data, at):
            return at
        name, size = layout.header.unpack_from(data, at)
        end = at + layout.header.size + max(size - layout.counted, 0)
        if end > len(data):
            return len(data) if name in _METADATA else at
        at, padding = end, -size % layout.alignment


def _next_like(data: Data, start: int, after: int) -> int:
    """Where the next file of the same kind begins, or else the end."""
    magic = next(magic for magic in _SURVEYS if magic.match(data, start))
    found = magic.search(data, after)
    return found.start() if found else len(data)


def _sized(data: Data, start: int, header: int, size: int | None) -> Part:
    if size is None:
        return Part(start, _next_like(data, start, start + header))
    if start + header + size > len(data):
        raise cut_short(max(len(data) - start - header, 0), size, "bytes of audio")
    return Part(start, start + header + size)


def _sun(data: Data, start: int) -> Part:
    order = ">" if data[start : start + 1] == b"." else "<"
    header, size = struct.unpack_from(order + "II", data, start + 4)
    part = _sized(data, start, max(header, 24), size if 0 < size < _UNKNOWN_SIZE else None)
    return part if size else part._replace(patches=((8, b"\xff" * 4),))


def _sphere(data: Data, start: int) -> Part:
    length = re.match(rb"\s*(\d{1,7})", data[start + 8 : start + 16])
    header = max(int(length[1]) if length else 1024, 16)
    text = data[start : start + header]
    numbers = {name: int(value) for name, value in re.findall(rb"(\w+) -(?:i|s1) (\d{1,18})", text)}
    count = numbers.get(b"sample_count", 0)
    if b"shorten" in text:
        advice = " It is a shorten-coded SPHERE file: convert it with `sph2pipe -f wav IN.sph OUT.wav`."
        return Part(start, len(data), demuxer="nistsphere", frames=count, advice=advice)
    size = count * numbers.get(b"sample_n_bytes", 1)
    # A few corpora count the samples of all channels together.
    channels = 1 if start + header + size == len(data) else numbers.get(b"channel_count", 1)
    return _sized(data, start, header, size * channels or None)


def _ogg(data: Data, start: int) -> Part:
    pages: dict[int, int | None] = {}  # the number of each stream's next page, or None after its last
    at = start
    while not pages or any(number is not None for number in pages.values()):
        if at == len(data):
            raise CorpusError(
                "it is cut short: its last page lacks the mark that ends an Ogg stream. "
                "If the recording is whole, mend it with `ffmpeg -i IN -c copy OUT.ogg`."
            )
        mark, flags, serial, number, checksum, count = struct.unpack_from("<4sxB8xIIIB", data, at)
        end = at + 27 + count + sum(data[at + 27 : at + 27 + count])
        if end > len(data):
            raise cut_short(len(data) - at, end - at, "bytes in its last page")
        if mark != b"OggS" or _ogg_checksum(data[at : at + 22] + bytes(4) + data[at + 26 : end]) != checksum:
            raise CorpusError(f"it is damaged: the page at byte {at:,} fails its checksum")
        if pages.get(serial, number) != number:
            raise CorpusError(f"it is cut short or damaged: a page is missing at byte {at:,}")
        pages[serial], at = None if flags & 4 else number + 1, end
    return Part(start, at, demuxer="ogg" if len(pages) > 1 else None)


def _ogg_checksum(page: bytes) -> int:
    """Ogg's CRC is zlib's with the bits in the other order, and without its inversions."""
    value = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int.from_bytes(value.to_bytes(4, "little").translate(_REVERSED_BITS))


def _mp4(data: Data, start: int) -> Part:
    at, awaits_audio = start, True
    while _NAME.match(data, at + 4):
        size, name = struct.unpack_from(">I4s", data, at)
        if name == b"ftyp" and at > start:
            break
        size = struct.unpack_from(">Q", data, at + 8)[0] if size == 1 else size or len(data) - at
        if at + size > len(data):
            raise cut_short(len(data) - at, size, f"bytes in its {name.decode('latin-1')!a} box")
        awaits_audio = name == b"moof" or (awaits_audio and name != b"mdat")
        at += max(size, 8)
    if awaits_audio or 0 < len(data) - at < 8:
        raise CorpusError("it is cut short: it ends where audio should follow")
    return Part(start, at, demuxer="mov")


def _matroska(data: Data, start: int) -> Part:
    def number(at: int) -> tuple[int, int]:
        width = 9 - data[at].bit_length()
        if width > 8:
            raise CorpusError(f"it is damaged at byte {at:,}")
        return int.from_bytes(data[at : at + width]), width

    at = start
    while at < len(data):
        name, width = number(at)
        if name == _EBML and at > start:
            break
        size, size_width = number(at + width)
        body, size = at + width + size_width, size & (unknown := 2 ** (7 * size_width) - 1)
        if body > len(data):
            raise IndexError
        if size == unknown and name in (
            _SEGMENT,
            _CLUSTER,
        ):  # it was streamed, so only its children have sizes
            at = body
            continue
        if (at := body + size) > len(data):
            raise cut_short(len(data) - body, size, "bytes in its last block")
        if name == _SEGMENT:
            break
    return Part(start, at, demuxer="matroska")


def _avi(data: Data, start: int) -> Part:
    if (size := struct.unpack_from("<I", data, start + 4)[0]) < _UNKNOWN_SIZE:
        _sized(data, start, 8, size)
    return _unsized("avi", data, start)


def _transport_stream(data: Data, start: int) -> Part:
    if rest := (len(data) - start) % 188:
        raise cut_short(rest, 188, "bytes in its last packet")
    return Part(start, len(data), demuxer="mpegts")


def _unsized(demuxer: str | None, data: Data, start: int) -> Part:
    return Part(start, _next_like(data, start, start + 1), demuxer=demuxer)


_SURVEYS: dict[re.Pattern[bytes], Callable[[Data, int], Part]] = {
    re.compile(magic, re.DOTALL): survey
    for magic, survey in [
        (rb"R(?:IFF|F64).{4}WAVE", partial(_chunks, _RIFF)),
        (flac.MAGIC, flac.survey),
        (rb"OggS\0", _ogg),
        (rb"BW64.{4}WAVE", partial(_chunks, _RIFF)),
        (rb"RIFX.{4}WAVE", partial(_chunks, _RIFX)),
        (rb"FORM.{4}(?:AIF[FC]|8SVX|16SV)", partial(_chunks, _FORM)),
        (rb"riff\x2e\x91\xcf\x11", partial(_chunks, _WAVE64)),
        (rb"caff\0\x01\0\0", partial(_chunks, _CAF)),
        (rb"\.snd\0\0|dns\...\0\0", _sun),
        (rb"NIST_1A\n", _sphere),
        (rb"\0\0..ftyp", _mp4),
        (rb"\x1a\x45\xdf\xa3", _matroska),
        (rb"RIFF.{4}AVI ", _avi),
        (rb"(?:G.{187}){3}", _transport_stream),
        (rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", partial(_unsized, "asf")),
        (rb"FLV\x01.\0\0\0\x09", partial(_unsized, "flv")),
        (rb"#!AMR(?:-WB)?\n", partial(_unsized, "amr")),
        (rb"TTA1\x01\0", partial(_unsized, "tta")),
        (rb"nut/multimedia container", partial(_unsized, "nut")),
        (rb"Creative Voice File\x1a", partial(_unsized, None)),
    ]
}


def _survey_at(data: Data, at: int) -> Callable[[Data, int], Part] | None:
    found = next((survey for magic, survey in _SURVEYS.items() if magic.match(data, at)), None)
    return found or (mpeg.survey if mpeg.starts_at(data, at) else None)


def split(data: Data, start: int = 0) -> list[Part]:
    """The files that were joined to make this one, which are mostly one. None if its container is not known here."""
    parts: list[Part] = []
    while (start := skip_tags(data, start)) < len(data):
        if survey := _survey_at(data, start):
            try:
                parts.append(survey(data, start))
            except (struct.error, IndexError, OverflowError):
                raise CorpusError("it is cut short: it ends inside a header") from None
            start = parts[-1].end
        elif parts and not data[start]:
            start = _ZEROS.match(data, start).end()  # type: ignore[union-attr]
        elif parts and len(data) - start > _MAX_JUNK:
            raise CorpusError(
                f"its audio ends at byte {start:,}, but {len(data) - start:,} more bytes follow, so its header "
                "is wrong or it is damaged. If they are not audio, copy it with `ffmpeg -i IN -c copy OUT`."
            )
        else:
            break
    return parts
