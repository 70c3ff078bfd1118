"""The two decoders: libsndfile for what it reads whole, and FFmpeg, through PyAV, for all the rest."""

import io
import os
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import soundfile

from torchheq.corpus.formats.core.utterance import CorpusError
from torchheq.corpus.formats.decoding.parts import cut_short, damaged

Block = tuple[int, np.ndarray]  # the sample rate, and float32 samples of shape (samples, channels)

BLOCK_VALUES = 2**18

_WRONG_SIZE = re.compile(r"truncated|\(should be", re.IGNORECASE)
# Demuxers whose duration is read from a header, and not estimated from the bit rate.
_STATED_DURATION = {"ape", "argo_asf", "asf", "mpc8", "tak", "tta", "wv"}
_NUT_SYNC = b"NK\xe4\xad\xee\xca\x45\x69"
_NUT_TABLES = re.compile(rb"NM\x7a\x56|NX\xdd\x67|NI\xab\x68")  # its headers, index and tags
_NUT_OVERHEAD = 256  # bytes between two packets, at most
_OPUS_FRAME = 120  # samples at 48 kHz, of which any packet holds a multiple
_DURATION_SLACK = 0.25  # seconds: codecs' delay and padding are counted in some durations


class _Forward(soundfile.SoundFile):
    """soundfile seeks after each read, which some codecs cannot do, and others do inexactly."""

    def seekable(self) -> bool:
        return False


@contextmanager
def open_with_libsndfile(file: IO[bytes]) -> Iterator[soundfile.SoundFile | None]:
    """Open a file, or yield None if libsndfile does not know it or would only estimate its length."""
    with ExitStack() as stack:
        source: Any = file
        if isinstance(file, io.BufferedReader):
            # By its descriptor it is read without the GIL. libsndfile may close one that it cannot read.
            source = os.dup(file.fileno())
            stack.callback(os.lseek, file.fileno(), os.lseek(source, 0, os.SEEK_CUR), os.SEEK_SET)
            os.lseek(source, 0, os.SEEK_SET)
        else:
            file.seek(0)
        try:
            sound = stack.enter_context(_Forward(source))
        except soundfile.LibsndfileError:
            sound = None
        yield None if sound is None or "MPEG" in sound.subtype else sound


def check_log(sound: soundfile.SoundFile) -> None:
    """For the rarer containers, libsndfile's log is the only sign that a size in the header is wrong."""
    if _WRONG_SIZE.search(sound.extra_info):
        raise CorpusError("it is cut short or damaged: the sizes in its header do not fit it")


def libsndfile_blocks(sound: soundfile.SoundFile, first: int, stop: int) -> Iterator[Block]:
    """Decode a range, in blocks, since the length in a header is only a claim."""
    try:
        if first:
            sound.seek(first)
        while first < stop:
            block = sound.read(min(stop - first, BLOCK_VALUES // sound.channels), "float32", always_2d=True)
            if not len(block):
                raise cut_short(first, sound.frames, "samples")
            first += len(block)
            yield sound.samplerate, block
    except soundfile.LibsndfileError as error:
        raise CorpusError(f"it is cut short or damaged: {error.error_string}") from None


class _Unnamed(io.RawIOBase):
    """A file without its name, from which FFmpeg would guess the rate and type of headerless samples."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        file.seek(0)

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (
            OSError,
            ValueError,
            OverflowError,
        ):  # a damaged header leads anywhere, and FFmpeg expects a code
            return -1


@contextmanager
def _open_with_ffmpeg(file: IO[bytes], demuxer: str | None) -> Iterator[Any]:
    import av

    try:
        # With no protocol allowed, a playlist cannot make FFmpeg open other files or addresses.
        options = {"protocol_whitelist": "none"}
        with av.open(
            _Unnamed(file), "r", demuxer, container_options=options, metadata_errors="ignore"
        ) as opened:
            yield opened
    except av.FFmpegError as error:
        raise CorpusError(
            f"it cannot be read as audio, and may be cut short or damaged: {error.strerror}"
        ) from None


def find_demuxer(file: IO[bytes]) -> str | None:
    """FFmpeg's name for the container, if it finds audio there."""
    try:
        with _open_with_ffmpeg(file, None) as container:
            return container.format.name.split(",")[0] if container.streams.audio else None
    except CorpusError:
        return None


def ffmpeg_blocks(file: IO[bytes], demuxer: str | None) -> Iterator[Block]:
    """Decode a whole file, and stop at any damage that FFmpeg would otherwise conceal."""
    import av

    with _open_with_ffmpeg(file, demuxer) as container:
        if len(tracks := container.streams.audio) > 1:
            raise CorpusError(
                f"it holds {len(tracks)} audio tracks. Choose one with `ffmpeg -i IN -map 0:a:0 -c copy OUT`."
            )
        if not tracks or tracks[0].codec_context is None:
            raise CorpusError("it holds no audio that FFmpeg can decode")
        track, seconds = tracks[0], 0.0
        name = container.format.name.split(",")[0]
        track.codec_context.thread_count = 1
        # Old MP3 encoders wrote wrong checksums.
        track.codec_context.options = {"err_detect": "explode" if name == "mp3" else "explode+crccheck"}
        is_opus_in_webm = name == "matroska" and track.codec_context.name.endswith("opus")
        # Frames are short, so they are gathered in C before NumPy sees them.
        queue, converter, setting = av.AudioFifo(), av.AudioResampler("flt"), None
        for packet in _nut_packets(container, track, file) if name == "nut" else container.demux(track):
            if packet.is_corrupt and name != "adx":  # its demuxer flags the last few of any file
                raise CorpusError(f"it is cut short or damaged, after {seconds:.2f} s")
            # A decoder refuses an empty packet, but for the last, which has no time and drains it.
            for frame in packet.decode() if packet.size or packet.dts is None else ():
                if setting != (setting := (frame.sample_rate, frame.layout.name, frame.format.name)):
                    yield from _drain(queue, converter)
                    queue, converter = av.AudioFifo(), av.AudioResampler("flt")
                frame.pts = None
                queue.write(frame)
                if is_opus_in_webm and not seconds and (rest := _rest_of_delay(track, frame.samples)):
                    queue.read(rest)
                seconds += frame.samples / frame.sample_rate
                if queue.samples >= BLOCK_VALUES // 8:
                    yield from _drain(queue, converter)
        yield from _drain(queue, converter)
        if name in _STATED_DURATION and seconds < (stated := _duration(container, track)) - _DURATION_SLACK:
            raise CorpusError(
                f"it is cut short: it holds {seconds:.2f} s of the {stated:.2f} s in its header"
            )


def _nut_packets(container: Any, track: Any, file: IO[bytes]) -> Iterator[Any]:
    """FFmpeg quietly skips from damage to the next sync point. That shows as bytes that are in no packet."""

    def peek(at: int, size: int) -> bytes:
        place = file.tell()
        file.seek(max(at, 0))
        content = file.read(size)
        file.seek(place)
        return content

    def check(at: int) -> None:
        # Up to a few bytes of a packet are not stored, so its end is not known exactly.
        if not _NUT_TABLES.search(peek(at - 16, 48)):
            raise damaged(at)

    end = peek(0, 2**16).find(_NUT_SYNC)
    for packet in container.demux():
        if packet.size and packet.pos is not None:
            if end >= 0 and packet.pos > end + _NUT_OVERHEAD:
                check(end)
            end = packet.pos + packet.size
        if packet.stream.index == track.index:
            yield packet
    if peek(end + _NUT_OVERHEAD, 1):
        check(end)


def _drain(queue: Any, converter: Any) -> Iterator[Block]:
    if queue.samples:
        for frame in converter.resample(queue.read()):
            yield frame.sample_rate, frame.to_ndarray().reshape(frame.samples, -1)


def _rest_of_delay(track: Any, first_samples: int) -> int:
    """Older FFmpeg wrote Opus's delay into WebM at the input's rate, and newer FFmpeg then drops too little."""
    delay, rate = struct.unpack_from("<HI", (track.codec_context.extradata or b"").ljust(16, b"\0"), 10)
    dropped = delay * rate // 48_000
    is_short = dropped < delay < first_samples + dropped and (first_samples + dropped) % _OPUS_FRAME == 0
    return delay - dropped if is_short and (first_samples + delay) % _OPUS_FRAME else 0


def _duration(container: Any, track: Any) -> float:
    """What the header states for the audio alone, or 0."""
    if len(container.streams) > 1:
        return 0.0
    return float(track.duration * track.time_base) if track.duration else (container.duration or 0) / 1e6
