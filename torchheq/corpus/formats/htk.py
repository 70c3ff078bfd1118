"""HTK parameter files, in either byte order, compressed (``_C``) and checksummed (``_K``)."""

import io
import os
import struct
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from torchheq.corpus.formats.core.base import FileFormat, Input
from torchheq.corpus.formats.core.output import Output, Pieces, Target, Written, encode_text
from torchheq.corpus.formats.core.streams import read_array, read_bytes
from torchheq.corpus.formats.core.utterance import CorpusError, Utterance, check_shape

_HEADER = "iiHH"  # frames, period in units of 100 ns, bytes per frame, kind
_HEADER_SIZE = 12
_BASE_KIND, _COMPRESSED, _CHECKSUM = 0x3F, 0x400, 0x1000
_WAVEFORM, _IREFC, _USER, _DISCRETE, _LAST_KIND = 0, 5, 9, 10, 12
_MODULUS = 36897
_WORDS = 2048


class Htk(FileFormat):
    """It is known by a header that fits its size, so it may have any name."""

    name = "htk"
    suffixes = (".htk", ".mfc", ".mfcc", ".fea", ".feat", ".fb", ".fbk", ".fbank", ".plp")
    encodings = ("compressed", "checksum", "little-endian")
    _title = "HTK parameter files"

    def recognizes(self, source: Input) -> bool:
        with source.open() as file:
            size = file.seek(0, os.SEEK_END)
        return bool(byte_order(source.head, size)) or super().recognizes(source)

    def decode(self, file: IO[bytes]) -> Utterance:
        return read_htk(file)

    def _pieces(self, utterance: Utterance, encoding: Collection[str]) -> Pieces:
        return encode_htk(utterance, encoding)

    def _plan(self, target: Target) -> Output:
        target.check_encoding(self.encodings, "HTK files")
        output = super()._plan(target)
        assert output.folder is not None
        output.lists[output.folder / f"files{target.shard_label}.scp"] = partial(_write_list, output.folder)
        return output


def _write_list(folder: Path, file: IO[bytes], written: Written) -> None:
    for _, record in written:
        path = f"{folder / record.key}.htk"
        file.write(encode_text(f'"{path}"\n' if " " in path else f"{path}\n"))


def byte_order(head: bytes, size: int) -> str | None:
    """The byte order in which ``head`` describes an HTK file of ``size`` bytes, if there is one."""
    if len(head) >= _HEADER_SIZE:
        for order in "><":
            frames, period, width, kind = struct.unpack_from(order + _HEADER, head)
            checksum = 2 if kind & _CHECKSUM else 0
            fits = size == _HEADER_SIZE + frames * width + checksum
            if fits and period >= 0 and width and kind & _BASE_KIND <= _LAST_KIND:
                return order
    return None


def read_htk(file: IO[bytes]) -> Utterance:
    """Read a whole file."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(_HEADER_SIZE)
    order = byte_order(head, size)
    if order is None:
        raise CorpusError(
            f"it is cut short, or not an HTK file: its header fits its {size:,} bytes in neither byte order"
        )
    frames, period, width, kind = struct.unpack(order + _HEADER, head)
    if kind & _BASE_KIND in (_WAVEFORM, _DISCRETE):
        what = "a waveform" if kind & _BASE_KIND == _WAVEFORM else "vector-quantizer codes"
        raise CorpusError(f"it is an HTK file that holds {what}, not features")
    item_size = 2 if kind & _COMPRESSED or kind & _BASE_KIND == _IREFC else 4
    if width % item_size:
        raise CorpusError(f"its header is damaged: a frame cannot have {width} bytes")
    features = width // item_size
    check_shape(frames - 4 if kind & _COMPRESSED else frames, features)
    if kind & _CHECKSUM:
        body = read_bytes(file, frames * width)
        if _checksum(body.view(order + "u2")) != struct.unpack(order + "H", file.read(2))[0]:
            raise CorpusError("its checksum is wrong, so the file is damaged")
        file = io.BytesIO(body.data)
    if kind & _COMPRESSED:
        scale, offset = read_array(file, order + "f4", 2, features)
        with np.errstate(all="ignore"):
            values = (read_array(file, order + "i2", frames - 4, features) + offset) / scale
    elif item_size == 2:
        values = read_array(file, order + "i2", frames, features) / np.float32(32767)
    else:
        values = read_array(file, order + "f4", frames, features)
    kept = kind & ~(_COMPRESSED | _CHECKSUM) if kind & _BASE_KIND != _IREFC else None
    return Utterance(values, _frame_shift=period / 1e7 or None, _htk_kind=kept)


def encode_htk(utterance: Utterance, encoding: Collection[str]) -> Pieces:
    """The pieces of a file. Its kind is the one that was read, or else ``USER``."""
    order = "<" if "little-endian" in encoding else ">"
    values = utterance.values
    frames, features = values.shape
    kind = utterance._htk_kind or _USER
    if "compressed" in encoding:
        low, high = values.min(axis=0).astype(np.float64), values.max(axis=0).astype(np.float64)
        # A nearly constant feature gets a wider range, or float32 could not hold its offset exactly enough.
        span = np.maximum(high - low, 1e-2 * np.maximum(np.abs(high), 1e-3))
        table = np.stack([2 * 32767 / span, (high + low) * 32767 / span]).astype(order + "f4")
        codes = np.rint(values * table[0].astype(np.float64) - table[1]).clip(-32767, 32767)
        body = table.tobytes() + codes.astype(order + "i2").tobytes()
        frames, width, kind = frames + 4, 2 * features, kind | _COMPRESSED
    else:
        body, width = values.astype(order + "f4").tobytes(), 4 * features
    if width > 32767:
        raise CorpusError(f"an HTK file cannot hold {features} features")
    tail = b""
    if "checksum" in encoding:
        kind |= _CHECKSUM
        tail = struct.pack(order + "H", _checksum(np.frombuffer(body, order + "u2")))
    period = min(round((utterance._frame_shift or 0.01) * 1e7), 2**31 - 1)
    return [struct.pack(order + _HEADER, frames, period, width, kind), body, tail]


_POWERS = np.array([pow(65536, n, _MODULUS) for n in reversed(range(_WORDS))])


def _checksum(words: np.ndarray) -> int:
    """Run ``c = (65536 c + word) mod 36897`` over the words, a block at a time."""
    total = 0
    for start in range(0, len(words), _WORDS):
        block = words[start : start + _WORDS]
        total = (total * pow(65536, len(block), _MODULUS) + int(block @ _POWERS[-len(block) :])) % _MODULUS
    return total
