"""Limits, hostile keys and headers, and a seeded fuzz of every parser.

``TORCHHEQ_FUZZ_ROUNDS=20000 pytest tests/corpus/test_bad_input.py`` fuzzes for longer.
"""

import io
import json
import os
import random
import struct
import tarfile
import tracemalloc
import zipfile
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import matrices, read_all, visible_files, write_ark, write_audio, write_folder
from torchheq import corpus
from torchheq.corpus import CorpusError, Utterance
from torchheq.corpus.formats import Labels, htk, kaldi_object

ROUNDS = int(os.environ.get("TORCHHEQ_FUZZ_ROUNDS", 150))


@contextmanager
def allocating_under(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue()


@pytest.mark.parametrize(
    ("frames", "features", "message"),
    [
        (4_000_000, 80, "cut short"),
        (2**24 + 1, 1, "frames are more than the limit"),
        (1, 2**16 + 1, "features are more than the limit"),
        (2**20, 2**16, "values are more than the limit"),
        (-1, 80, "damaged"),
    ],
)
def test_a_header_cannot_make_us_allocate(tmp_path, frames, features, message):
    (tmp_path / "a.ark").write_bytes(b"a \0BFM " + struct.pack("<bibi", 4, frames, 4, features) + bytes(64))
    (tmp_path / "b.ark").write_bytes(b"a \0BCM " + struct.pack("<ffii", 0, 1, frames, features) + bytes(999))
    (tmp_path / "a.scp").write_text("a a.ark:2\n")
    (tmp_path / "a.npy").write_bytes(npy_header((frames, features)))
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", npy_header((frames, features)))
    sources = [*tmp_path.iterdir(), f"ark:cat {tmp_path}/a.ark |", f"ark:cat {tmp_path}/b.ark |"]
    for source in sources:
        with allocating_under(2**22), pytest.raises(CorpusError, match=message):
            read_all(source)


def test_an_audio_header_cannot_either(tmp_path):
    write_audio(tmp_path / "a.flac")
    content = bytearray((tmp_path / "a.flac").read_bytes())
    content[22:26] = (10**9).to_bytes(4)  # the number of samples
    (tmp_path / "a.flac").write_bytes(content)
    with allocating_under(2**23), pytest.raises(CorpusError):
        read_all(tmp_path)


def test_long_lines_and_keys(tmp_path):
    (tmp_path / "wav.scp").write_bytes(b"a " + b"x" * 2**24)
    with pytest.raises(CorpusError, match=r"wav\.scp:1: the line is over the limit"):
        corpus.read(tmp_path)
    (tmp_path / "a.ark").write_bytes(b"x" * 5000 + b" [ ]")
    with pytest.raises(CorpusError, match="no key"):
        read_all(tmp_path / "a.ark")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([[Trap(tmp_path / "sprung")]])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", trap)
    for name in "a.npy", "a.npz":
        with pytest.raises(CorpusError, match="pickled"):
            read_all(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("output", ["out", "out/o.npz", "out/cuts.jsonl"])
def test_keys_cannot_leave_the_output(tmp_path, output):
    keys = [
        "../x",
        "a/../../x",
        f"{tmp_path}/x",
        "..\\x",
        "C:x",
        "a//b",
        ".torchheq/job/x",
        "x" * 300,
        "ok.npy/x",
    ]
    source = write_ark(
        tmp_path / "in.ark", dict.fromkeys([*keys, "ok", "sub/ok"], np.ones((3, 2), np.float32))
    )
    summary = corpus.apply(torchheq.CMN(), source, tmp_path / output)
    assert list(summary.failures) == keys
    assert sorted(os.listdir(tmp_path)) == ["in.ark", "out"]
    assert list(read_all(tmp_path / output)) == ["ok", "sub/ok"]


def test_keys_cannot_leave_through_a_link(tmp_path):
    for name in "out", "elsewhere":
        (tmp_path / name).mkdir()
    (tmp_path / "out/link").symlink_to(tmp_path / "elsewhere")
    source = write_ark(tmp_path / "in.ark", dict.fromkeys(["link/x", "ok"], np.ones((3, 2), np.float32)))
    assert list(corpus.apply(torchheq.CMN(), source, tmp_path / "out").failures) == ["link/x"]
    assert not visible_files(tmp_path / "elsewhere")


def mutate(content, generator):
    content = bytearray(content)
    tokens = [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4), b"-1", b"1e999", b"null", b"[]", b"{}", b"9" * 30]
    tokens += [b"\\u0000", b"\\ud800", b"NaN"]
    tokens += [bytes([byte]) for byte in b'\0\n []":,=|\\\xff']
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(min(len(content), generator.choice([32, 10**6])) + 1)
        piece = generator.choice([*tokens, *(generator.randbytes(1) for _ in range(8)), b""])
        content[at : at + generator.choice([len(piece), len(piece), len(piece), 0, 3, 10**6])] = piece
    return bytes(content)


def write_samples(folder):
    """A small sound file for each parser."""
    values = matrices(1, 2)["utt00"][:9]
    encodings = (), ["text"], ["compressed"], ["two-byte"], ["one-byte"]
    for name, chosen in ("a.ark", encodings), ("cm.ark", encodings[2:]), ("text.ark", encodings[1:2]):
        pieces = (
            p for n, e in enumerate(chosen) for p in (b"k%d " % n, *kaldi_object.encode_matrix(values, e))
        )
        (folder / name).write_bytes(b"".join(pieces))
    (folder / "a.mfc").write_bytes(b"".join(htk.encode_htk(Utterance(values), ["compressed"])))
    (folder / "b.mfc").write_bytes(b"".join(htk.encode_htk(Utterance(values), ["checksum"])))
    write_folder(folder, {"a": values})
    np.savez_compressed(folder / "a.npz", a=values)
    write_audio(folder / "a.wav", 0.02)
    stored = {"num_frames": 9, "num_features": 2, "frame_shift": 0.01, "sampling_rate": 8000, "start": 0}
    stored |= {"duration": 0.09, "storage_type": "numpy_files", "storage_path": ".", "storage_key": "a.npy"}
    recording = {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}]}
    cut = {
        "id": "c",
        "start": 0.01,
        "duration": 0.01,
        "channel": 0,
        "supervisions": [{"start": 0, "text": "x"}],
    }
    items = stored, recording, cut | {"features": stored}, cut | {"id": "d", "recording": recording}
    texts = {
        "a.jsonl": "\n".join(map(json.dumps, items)),
        "a.scp": "a a.ark:3[1:4,0:1]\nb a.npy\nc a.wav\n",
        "a.list": 'a.mfc\n"x=b.mfc[1,3]"\n',
        "nemo.json": '{"audio_filepath": "a.wav", "offset": 0.01, "duration": 0.01}',
        "speechbrain.json": '{"a": {"wav": {"file": "a.wav", "start": 1, "stop": 9}, "length": 1}}',
        "a.csv": 'ID,duration,wav,start,stop\na,0.02,"$root/a.wav",0,9\n',
        "wav.scp": "r a.wav\n",
        "segments": "a r 0 0.01 0\nb r 0.01 -1\n",
        "utt2spk": "a s\nb s\n",
        "a.ctm": "a 1 0.0 0.5 SIL\na 1 0.5 0.1 IY\n",
        "phones.txt": "a SIL IY\nb S S\n",
        "classes.txt": "a 0 1\nb 2 2\n",
        "ali.ark": "a \0B\4\2\0\0\0\4\1\0\0\0\4\2\0\0\0",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    for name in "a.flac", "a.ogg", "a.mp3":
        write_audio(folder / name, 0.3)
    with tarfile.open(folder / "a.tar", "w", format=tarfile.GNU_FORMAT) as tar:
        tar.add(folder / "a.wav", "a.wav")
    os.truncate(folder / "a.tar", 1536)
    (folder / "utf16.scp").write_text(texts["a.scp"], "utf-16")


INPUTS = "a.ark cm.ark text.ark a.mfc b.mfc a.npy a.npz a.wav a.jsonl a.scp utf16.scp a.list"
INPUTS += " a.flac a.ogg a.mp3 a.tar nemo.json speechbrain.json a.csv"
TABLES, LABELS = ["wav.scp", "segments", "utt2spk"], ["a.ctm", "phones.txt", "classes.txt", "ali.ark"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*INPUTS.split(), *TABLES, *LABELS])
def test_fuzzed_files_are_read_or_refused(tmp_path, name):
    write_samples(tmp_path)
    path = tmp_path / name

    def parse():
        if name in LABELS:
            return Labels(path, as_manners=True, frame_shift_ms=None)
        opened = corpus.read(tmp_path if name in TABLES else path)
        errors = []
        for key in opened.keys():  # noqa: SIM118
            try:
                utterance = opened[key]
                assert utterance.values.ndim == (1 if utterance.sample_rate else 2)
            except CorpusError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    parse()
    sound, generator, read = path.read_bytes(), random.Random(name), 0
    with allocating_under(2**24), open(path, "r+b", 0) as file:
        for _ in range(ROUNDS):
            file.seek(0)
            file.truncate(file.write(mutate(sound, generator)))
            with suppress(CorpusError):
                parse()
                read += 1
    assert read < ROUNDS


@pytest.mark.parametrize("output", ["out", "out.ark", "out.npz"])
def test_a_key_that_cannot_be_encoded_is_skipped(tmp_path, output, caplog):
    write_audio(tmp_path / "a.wav")
    sources = [{"type": "file", "channels": [0], "source": "a.wav"}]
    lines = (json.dumps({"id": key, "sources": sources}) for key in ("\ud800", "ok"))
    (tmp_path / "in.jsonl").write_text("\n".join(lines))
    summary = corpus.apply(torchheq.CMN(), tmp_path / "in.jsonl", tmp_path / output)
    assert (summary.utterances, list(summary.failures)) == (1, ["\ud800"])
    assert rb"Skipped \ud800" in caplog.text.encode()


@pytest.mark.parametrize("option", [{"frame_shift_ms": 0.01}, {"sample_rate": 16}, {"channel": -1}])
def test_python_keywords_have_the_ranges_of_their_flags(tmp_path, option):
    write_audio(tmp_path / "a.wav")
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must be"):
        corpus.fit(torchheq.CMN(), tmp_path / "a.wav", tmp_path / "m", **option)
