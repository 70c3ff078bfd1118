"""NumPy's ``.npy``, with the header checked before anything is allocated, and never a pickle."""

import io
import tokenize
import warnings
from collections.abc import Collection
from typing import IO

import numpy as np

from torchheq.corpus.formats.core.base import FileFormat, Input
from torchheq.corpus.formats.core.output import Pieces
from torchheq.corpus.formats.core.streams import read_array
from torchheq.corpus.formats.core.utterance import CorpusError, Utterance, check_shape

_MAGIC = b"\x93NUMPY"
_MAX_HEADER = 4096


class Npy(FileFormat):
    """One ``(time, feature)`` array."""

    name = "npy"
    suffixes = (".npy",)
    _title = "NumPy .npy"

    def recognizes(self, source: Input) -> bool:
        return source.head.startswith(_MAGIC) or super().recognizes(source)

    def decode(self, file: IO[bytes]) -> Utterance:
        return read_npy(file)

    def _pieces(self, utterance: Utterance, encoding: Collection[str]) -> Pieces:
        return encode_npy(utterance.values)


def read_npy(file: IO[bytes]) -> Utterance:
    """Read a ``(time, feature)`` array of numbers."""
    start = file.read(8)
    if len(start) < 8 or not start.startswith(_MAGIC):
        raise CorpusError("it is not a .npy file")
    size = int.from_bytes(file.read(2 if start[6] == 1 else 4), "little")
    if size > _MAX_HEADER:
        raise CorpusError(f"its header is damaged: it claims {size:,} bytes")
    header = io.BytesIO(size.to_bytes(2, "little") + file.read(size))
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(header)
    except (ValueError, TypeError, SyntaxError, IndexError, RecursionError, tokenize.TokenError):
        raise CorpusError("its header is damaged") from None
    if dtype.kind not in "fiu":
        what = "pickled Python objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise CorpusError(f"it holds {what}. Save a float array of shape (time, feature).")
    if len(shape) != 2:
        raise CorpusError(f"it has shape {shape}, but features have shape (time, feature)")
    check_shape(*shape)
    values = read_array(file, dtype, *shape[::-1]).T if fortran_order else read_array(file, dtype, *shape)
    return Utterance(values.astype(np.float64 if dtype.itemsize > 4 else np.float32, copy=False))


def encode_npy(values: np.ndarray) -> Pieces:
    """The pieces of a ``.npy`` file."""
    values = np.ascontiguousarray(values)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
    return [header.getvalue(), values.data.cast("B")]
