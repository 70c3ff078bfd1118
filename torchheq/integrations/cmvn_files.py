"""Read the global CMVN statistics of Kaldi, WeNet and ESPnet into a ``GlobalMVN``."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from torchheq.corpus.formats import CorpusError, Utterance, read_key, read_object
from torchheq.layers.global_mvn import GlobalMVN


def load_cmvn(path: str | os.PathLike[str], *, norm_vars: bool = True, key: str | None = None) -> GlobalMVN:
    """Read the statistics with which a model was trained, and return a fitted :class:`~torchheq.GlobalMVN`.

    The file may be any of these, and is recognized by its contents:

    - Kaldi's matrix from ``compute-cmvn-stats``, in binary or text, alone or in an archive such as ``cmvn.ark``;
    - WeNet's ``global_cmvn``, which is JSON with ``mean_stat``, ``var_stat`` and ``frame_num``;
    - ESPnet's ``feats_stats.npz``, with ``sum``, ``sum_square`` and ``count``, or Kaldi's matrix as a ``.npy``.

    Args:
        path: The file of statistics.
        norm_vars: Whether to divide by the standard deviation. WeNet and ESPnet do so by default, but Kaldi's
            ``apply-cmvn`` only with ``--norm-vars=true``.
        key: The speaker to take from a Kaldi archive that has several.

    Raises:
        ValueError: If the file holds no such statistics.
    """
    content = Path(path).read_bytes()
    try:
        count, sums, squares = (np.asarray(item, np.float64) for item in _read_sums(content, key))
        if count.size != 1 or not count.item() > 0:
            raise ValueError(f"its count of frames is {count}")
        mean = sums / count.item()
        variance = squares / count.item() - mean**2
        if (variance < -1e-4 * mean**2).any():
            raise ValueError("its sums give a negative variance")
        return GlobalMVN.from_moments(mean, variance.clip(min=0), norm_vars=norm_vars)
    except KeyError as error:
        raise ValueError(f"Cannot read CMVN statistics from {os.fspath(path)}: it lacks {error}") from None
    except (ValueError, TypeError, EOFError, CorpusError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read CMVN statistics from {os.fspath(path)}: {error}") from None


def _read_sums(content: bytes, key: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number of frames, their sums, and the sums of their squares."""
    content = content.removeprefix(b"\xef\xbb\xbf").lstrip()
    is_archive = not content.startswith((b"{", b"PK\3\4", b"\x93NUMPY", b"\0B", b"["))
    if key is not None and not is_archive:
        raise ValueError("it is not a Kaldi archive, so it has no keys. Leave out key.")
    if content.startswith(b"{"):
        fields = json.loads(content)
        return fields["frame_num"], fields["mean_stat"], fields["var_stat"]
    file = io.BytesIO(content)
    if content.startswith(b"PK\3\4"):
        arrays = dict(np.load(file))
        return arrays["count"], arrays["sum"], arrays["sum_square"]
    if is_archive:
        matrix = _choose_matrix(file, key)
    else:
        matrix = np.load(file) if content.startswith(b"\x93NUMPY") else _read_matrix(file)
    if matrix.ndim != 2 or len(matrix) != 2 or matrix[1, -1] != 0:
        raise ValueError(
            f"its matrix of shape {matrix.shape} is not what compute-cmvn-stats writes: a row of sums that ends "
            "with the count, and a row of squares that ends with 0"
        )
    return matrix[0, -1], matrix[0, :-1], matrix[1, :-1]


def _choose_matrix(file: io.BytesIO, key: str | None) -> np.ndarray:
    matrices = {name: _read_matrix(file) for name in iter(lambda: read_key(file), None)}
    if not matrices:
        raise ValueError("it is empty")
    if key is None and len(matrices) > 1:
        raise ValueError(
            f"it has statistics for {len(matrices)} speakers or utterances. Choose one, as in "
            f"key={next(iter(matrices))!r}, or pool them with `matrix-sum ark:cmvn.ark global_cmvn`."
        )
    return matrices[next(iter(matrices)) if key is None else key]


def _read_matrix(file: io.BytesIO) -> np.ndarray:
    found = read_object(file)
    if not isinstance(found, Utterance):
        raise ValueError("it holds audio")
    return found.values
