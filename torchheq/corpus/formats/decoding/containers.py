"""Holding an audio file to what its container promises, before any of it is decoded.

Decoders stop quietly at the end of a file that is cut short, and at the end of the first of several that
were joined. Only the containers' own sizes and marks tell.
"""

import re
import struct
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchheq.corpus.formats.core.utterance import CorpusError
from torchheq.corpus.formats.decoding import flac, frames, packets
from torchheq.corpus.formats.decoding.parts import CHUNK_NAME, Data, Part, cut_short, damaged, skip_tags

_UNKNOWN_SIZE = 0x7F000000  # programs that write to a pipe put a size above this in the header, or 0
_MAX_JUNK = 1024  # bytes after the audio that are taken for a tag of some other kind
_ZEROS = re.compile(rb"\0*")
_NUT_INDEX = b"NX\xdd\x67\x2f\x23\xe6\x4e"
_GSM = 0x31
_WHOLE_BLOCKS = (1, 2, 3, 6, 7, 0x11, _GSM, 0xFFFE)  # the WAV codecs whose blocks have one size
_METADATA = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"bext", b"iXML", b"smpl", b"_PMX")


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
    # In 8SVX, and in GSM below, libsndfile would decode the byte that pads a chunk.
    demuxer = "iff" if data[start + 8 : start + 12] == b"8SVX" else None
    while True:
        name, size = layout.header.unpack_from(data, at)
        body, size = at + layout.header.size, max(size - layout.counted, 0)
        if name[:4] in layout.audio:
            break
        if name == b"fmt " and layout is _RIFF and size >= 14:
            codec, block = struct.unpack_from("<H10xH", data, body)
            frame_size, demuxer = (
                max(block, 1) if codec in _WHOLE_BLOCKS else 1,
                "wav" if codec == _GSM else None,
            )
        at = body + size + -size % layout.alignment
        if not CHUNK_NAME.match(data, at) and CHUNK_NAME.match(data, body + size):  # some writers do not pad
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
            whole = layout.header.pack(name, size - size % frame_size) if demuxer == "wav" else b""
            return Part(start, end, demuxer, ((at - start, whole),) if whole else ())
    elif not is_marker:
        raise cut_short(len(data) - body, size, "bytes of audio")
    end = _next_like(data, start, body)
    if (size := end - body) % frame_size > frame_size % 2:
        raise CorpusError("it is cut short: it ends inside a sample")
    if is_long:
        return Part(start, end, patches=((20, struct.pack("<QQ", end - start - 8, size)),))
    if layout.header.size == 8 and end - start >= 2**32:
        raise CorpusError("it holds more than the 4 GB that its header can describe. Save it as FLAC.")
    patches = [(at - start, layout.header.pack(name, size - size % frame_size + layout.counted))]
    if layout is not _CAF:
        outer = layout.header.unpack_from(data, start)[0]
        patches.append((0, layout.header.pack(outer, end - start - layout.header.size + layout.counted)))
    return Part(start, end, demuxer, tuple(patches))


def _skip_chunks(layout: _Layout, data: Data, at: int, padding: int) -> int:
    """Pass the chunks that follow the audio."""
    while True:
        at += len(_ZEROS.match(data, at, at + padding)[0])  # type: ignore[index]
        if at + layout.header.size > len(data) or not CHUNK_NAME.match(data, at) or _survey_at(data, at):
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


def _sox(data: Data, start: int) -> Part:
    header, samples = struct.unpack_from("<IQ", data, start + 4)
    return _sized(data, start, 4 + max(header, 28), 4 * samples or None)._replace(demuxer="sox")


def _avr(data: Data, start: int) -> Part:
    _, bits, samples = struct.unpack_from(">HH10xI", data, start + 12)
    _sized(data, start, 128, samples * bits // 8)  # writers differ on whether that counts both channels
    return _unsized(None, data, start)


def _counted(field: str, header: int, demuxer: str | None, data: Data, start: int) -> Part:
    """A container in which one field, given as a ``struct`` format, counts the bytes after the header."""
    if (size := struct.unpack_from(field, data, start)[0]) < _UNKNOWN_SIZE:
        _sized(data, start, header, size)
    return _unsized(demuxer, data, start)


def _avi(data: Data, start: int) -> Part:
    part, at = _counted("<4xI", 8, "avi", data, start), start
    while at < part.end and data[at : at + 4] == b"RIFF":  # a long file has several
        size = struct.unpack_from("<I", data, at + 4)[0]
        packets.avi(data, at, end := min(at + 8 + size, part.end) if size else part.end)
        at = end + size % 2
    return part


def _asf(data: Data, start: int) -> Part:
    header = struct.unpack_from("<Q", data, start + 16)[0]
    part = _counted(f"<{min(header, len(data)) + 16}xQ", header, "asf", data, start)
    size, count = struct.unpack_from("<Q16xQ", data, start + header + 16)
    if count and 50 < size <= part.end - start - header and not (size - 50) % count:  # packets of one size
        for at in range(start + header + 50, start + header + size, (size - 50) // count):
            if not any(data[at : at + 8]):
                raise damaged(at)
    return part


def _adx(data: Data, start: int) -> Part:
    """FFmpeg counts the block of 32 samples that marks the end."""
    frames = max(struct.unpack_from(">I", data, start + 12)[0] - 32, 0)
    return _unsized("adx", data, start)._replace(frames=frames)


def _matlab_4(data: Data, start: int) -> Part:
    """The samples are the matrix after that of the sample rate."""
    kind, rows, columns, _, name = struct.unpack_from("<5I", data, start + 39)
    return _sized(data, start, 59 + name, rows * columns * {0: 8, 30: 2}.get(kind, 4) or None)


def _matlab_5(data: Data, start: int) -> Part:
    """Two matrices follow the header: the sample rate, and the samples after 64 bytes that describe them."""
    order = "<" if data[start + 126 : start + 128] == b"IM" else ">"
    second = 136 + min(struct.unpack_from(order + "I", data, start + 132)[0], len(data))
    if data[start + second + 48 : start + second + 56] != b"wavedata":
        return _unsized(None, data, start)
    return _counted(f"{order}{second + 60}xI", second + 64, None, data, start)


def _nut(data: Data, start: int) -> Part:
    part = _unsized("nut", data, start)
    index = part.end - int.from_bytes(data[part.end - 12 : part.end - 4])
    if index < start or data[index : index + len(_NUT_INDEX)] != _NUT_INDEX:
        raise CorpusError(
            "it is cut short: it lacks the index that ends a NUT file. "
            "If the recording is whole, mend it with `ffmpeg -i IN -c copy OUT.nut`."
        )
    return part


def _unsized(demuxer: str | None, data: Data, start: int) -> Part:
    return Part(start, _next_like(data, start, start + 1), demuxer=demuxer)


_BY_MAGIC: list[tuple[bytes, Callable[[Data, int], Part]]] = [
    (rb"R(?:IFF|F64).{4}WAVE", partial(_chunks, _RIFF)),
    (flac.MAGIC, flac.survey),
    (rb"OggS\0", packets.ogg),
    (rb"BW64.{4}WAVE", partial(_chunks, _RIFF)),
    (rb"RIFX.{4}WAVE", partial(_chunks, _RIFX)),
    (rb"FORM.{4}(?:AIF[FC]|8SVX|16SV)", partial(_chunks, _FORM)),
    (rb"riff\x2e\x91\xcf\x11", partial(_chunks, _WAVE64)),
    (rb"caff\0\x01\0\0", partial(_chunks, _CAF)),
    (rb"\.snd\0\0|dns\...\0\0", _sun),
    (rb"NIST_1A\n", _sphere),
    (rb"\0\0..ftyp", packets.mp4),
    (rb"\x1a\x45\xdf\xa3", packets.matroska),
    (rb"RIFF.{4}AVI ", _avi),
    (rb"(?:G.{187}){3}", partial(packets.transport_stream, 188)),
    (rb"(?:.{4}G.{187}){3}", partial(packets.transport_stream, 192)),
    (rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", _asf),
    (rb"FLV\x01.\0\0\0\x09", packets.flv),
    (rb"#!AMR(?:-WB)?\n", packets.amr),
    (rb".{4}\xf8\x72\x6f[\xba\xbb].{4}\xb7\x52", packets.true_hd),
    (rb"TTA1\x01\0", partial(_unsized, "tta")),
    (rb"nut/multimedia container", _nut),
    (rb"Creative Voice File\x1a", packets.creative_voice),
    (rb"\0\0\x01\xba", packets.program_stream),
    (rb"\.SoX", _sox),
    (rb"2BIT", _avr),
    (rb"MATLAB 5", _matlab_5),
    (rb"\0{4}(?:\x01\0\0\0){2}\0{4}\x0b\0\0\0samplerate\0", _matlab_4),
    (rb"\x80\0\0\x20\x03\x12\x04[\x01\x02]", _adx),
    (rb"ALawSoundFile\*\*", partial(_counted, ">18xI", 32, None)),
    (rb"FORM.{4}MAUD", partial(_counted, ">4xI", 8, "iff")),
    (rb"MMMD.{4}CNTI", partial(_counted, ">4xI", 8, "mmf")),
    (rb"STRM.{4}\0[\0\x01]\0\x10", partial(_counted, ">4xI", 64, "ast")),
    (rb"KVAG.{6}\0\0[\0\x01]\0", partial(_counted, "<4xI", 14, "kvag")),
    (rb"\0 [\x01\x02]\0.{16}vs12", partial(_counted, "<24xI", 0, "apm")),
    # These are known only so that the next of several joined files is found.
    (rb"\.RMF\0\0\0\x12", partial(_unsized, "rm")),
    (rb"\xb7\xd8\0\x20\x37\x49\xda\x11", partial(_unsized, "wtv")),
    (rb"ASF\0[\x01\x02]\0[\x01\x02]\0", partial(_unsized, "argo_asf")),
    (rb"ALP [\x08\x0c]\0\0\0ADPCM", partial(_unsized, "alp")),
    (rb"FWS.{12,22}\x46\x0b", partial(_unsized, "swf")),
    (rb"\x64\xa3[\x01-\x04]\0.{4}[\0-\x08]\0\0", partial(_unsized, None)),  # IRCAM
    (rb" paf\0\0\0\0|fap \0\0\0\0|PVF1\n\d|Extended Instrument: ", partial(_unsized, None)),
    (rb"\xf0\x7e.\x01.{16}\xf7\xf0\x7e", partial(_unsized, None)),  # a MIDI sample dump
]
_SURVEYS = {re.compile(magic, re.DOTALL): survey for magic, survey in _BY_MAGIC}


def _survey_at(data: Data, at: int) -> Callable[[Data, int], Part] | None:
    found = next((survey for magic, survey in _SURVEYS.items() if magic.match(data, at)), None)
    return found or (frames.survey if frames.starts_at(data, at) else None)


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
