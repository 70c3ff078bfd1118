"""Small corpora, an independent Gaussian HEQ, and forked processes."""

import os
import signal
import struct
import traceback
import warnings

import numpy as np
import soundfile
import torch
from scipy.stats import norm, rankdata

from torchheq import corpus


def matrices(count=8, features=5, seed=0):
    """Utterances of different lengths and offsets, with ties."""
    random = np.random.default_rng(seed)
    return {
        f"utt{index:02d}": (random.gamma(2, size=(random.integers(10, 60), features)) + index % 3)
        .round(1)
        .astype(np.float32)
        for index in range(count)
    }


def gaussian_heq(values):
    return norm.ppf((rankdata(values, axis=0) - 0.5) / len(values))


def kaldi_entry(key, values):
    rows, columns = values.shape
    return f"{key} ".encode() + b"\0BFM " + struct.pack("<bibi", 4, rows, 4, columns) + values.tobytes()


def write_ark(path, utterances):
    path.write_bytes(b"".join(kaldi_entry(*item) for item in utterances.items()))
    return path


def write_folder(path, utterances):
    for key, values in utterances.items():
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        np.save(path / f"{key}.npy", values)
    return path


def write_audio(path, seconds=0.5, rate=8000, channels=1, seed=0, **options):
    samples = np.random.default_rng(seed).integers(-8000, 8000, (round(seconds * rate), channels), np.int16)
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, **options)
    return samples / np.float32(32768)


def read_all(source, **options):
    return {utterance.key: utterance.values for utterance in corpus.read(source, **options)}


def samples_of(path, **options):
    (utterance,) = corpus.read(path, **options)
    return utterance.values


def assert_same(found, expected, tolerance=0.0):
    assert list(found) == list(expected)
    for key, values in expected.items():
        assert found[key].shape == values.shape, key
        np.testing.assert_allclose(found[key], values, rtol=0, atol=tolerance, err_msg=key)


def assert_equalized(found, inputs, tolerance=1e-5):
    assert_same(found, {key: gaussian_heq(values) for key, values in inputs.items()}, tolerance)


def visible_files(folder):
    """The bytes of each file that is not hidden."""
    paths = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
    return {str(p): (folder / p).read_bytes() for p in paths if not any(part[0] == "." for part in p.parts)}


def fork(function, *arguments):
    """Run a function in a copy of this process, which spares it the import of torch."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pid = os.fork()
    if pid:
        return pid
    try:
        signal.alarm(120)
        torch.set_num_threads(1)
        function(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def wait(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
