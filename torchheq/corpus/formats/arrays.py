"""NumPy's ``.npy``, with the header checked before anything is allocated, and never a pickle."""

import io
import tokenize
import warnings
import zipfile
import zlib
from typing import IO

import numpy as np

from torchheq.corpus.formats.streams import read_array
from torchheq.corpus.formats.utterance import CorpusError, Utterance, check_shape

MAGIC = b"\x93NUMPY"
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, UnicodeError)
_MAX_HEADER = 4096


def read_npy(file: IO[bytes]) -> Utterance:
    """Read a ``(time, feature)`` array of numbers."""
    start = file.read(8)
    if len(start) < 8 or not start.startswith(MAGIC):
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


def read_npz_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Utterance:
    """Read one array of a ``.npz`` file."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise CorpusError("it is compressed in a way that NumPy does not use")
    try:
        with archive.open(member) as file:
            return read_npy(file)
    except ZIP_ERRORS as error:
        raise CorpusError(f"the .npz file is damaged: {error}") from None


def encode_npy(values: np.ndarray) -> list[bytes | memoryview]:
    """The pieces of a ``.npy`` file."""
    values = np.ascontiguousarray(values)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
    return [header.getvalue(), values.data.cast("B")]
