"""Lists, however they were saved, and Kaldi data directories."""

import unicodedata

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import assert_same, matrices, read_all, write_audio, write_folder
from torchheq import corpus
from torchheq.corpus import CorpusError

SAVED = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "joined with marks": lambda text: b"".join(line.encode("utf-8-sig") for line in text.splitlines(True)),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\t\n  ")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "backslashes": lambda text: text.replace("/", "\\").encode(),
}


@pytest.fixture(params=SAVED)
def save(request):
    return lambda path, text: path.write_bytes(SAVED[request.param](text))


def test_data_directory(tmp_path, save):
    one = write_audio(tmp_path / "my sounds/café 1.WAV", 1.0)[:, 0]
    two = write_audio(tmp_path / "two.flac", 1.0, channels=2, seed=1)
    save(tmp_path / "wav.scp", "one  my sounds/café 1.WAV\ntwo  two.flac\n")
    save(tmp_path / "segments", "a  one  0.25  0.5\nb  one  0.5  -1\nc  two  0  1.2  1\n")
    save(tmp_path / "utt2spk", "a  ann\nb  ann\nc  bo\n")
    save(tmp_path / "text", "a  YES NO\nb\nc  GO\n")
    assert_same(read_all(tmp_path), {"a": one[2000:4000], "b": one[4000:], "c": two[:, 1]})
    assert [(u.speaker, u.text) for u in corpus.read(tmp_path)] == [
        ("ann", "YES NO"),
        ("ann", ""),
        ("bo", "GO"),
    ]
    assert_same(read_all(tmp_path / "wav.scp"), {"one": one, "two": two.mean(1)})


def test_ctm(tmp_path, save):
    save(tmp_path / "a.ctm", ";; a comment\na  1  0.5  0.25  IY  0.9\na  1  0  0.5  SIL\nb  A  0  1  S\n")
    assert corpus.read_ctm(tmp_path / "a.ctm") == {
        "a": [(0, 0.5, "SIL"), (0.5, 0.25, "IY")],
        "b": [(0, 1, "S")],
    }


def test_htk_list(tmp_path, save):
    a, b = matrices(2).values()
    write_folder(tmp_path, {"my features/café 1": a, "b": b, "x=y": b})
    save(tmp_path / "train.SCP", 'my features/café 1.npy\n"b.npy"\npart.mfc=b.npy[2,4]\nx=y.npy\n')
    assert_same(read_all(tmp_path / "train.SCP"), {"café 1": a, "b": b, "part": b[2:5], "x=y": b})


def test_htk_list_keeps_folders_in_keys_when_names_repeat(tmp_path):
    write_folder(tmp_path, dict.fromkeys(["timit/f/sa1", "timit/m/sa1"], np.ones((2, 2))))
    (tmp_path / "list").write_text("timit/f/sa1.npy\ntimit/m/sa1.npy\n")
    assert corpus.read(tmp_path / "list").keys() == ["f/sa1", "m/sa1"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("wav.scp", b"r a.wav\n\nr a.wav\n", r"wav.scp:3: duplicate key 'r' \(first in .*wav.scp:1\)"),
        ("wav.scp", b"r\n", "wav.scp:1: expected 'key file'"),
        ("wav.scp", b"r caf\xe9.wav\n", "wav.scp:1: .* not UTF-8"),
        ("wav.scp", b"r gone.wav\n", "u .*segments:1.*gone.wav: No such file"),
        ("wav.scp", b"r a.npy\n", "segments:1.*holds features"),
        ("wav.scp", b"other a.wav\n", "segments:1.*'r' is missing from .*wav.scp"),
        ("segments", b"u r 0 0.2\nu r 0.2 0.4\n", "segments:2: duplicate key 'u'"),
        ("segments", b"u r 0,1 0,2\n", "segments:1: '0,1' is not a time"),
        ("segments", b"u r 0 nan\n", "segments:1: 'nan' is not a time"),
        ("segments", b"u r 0\n", "segments:1: expected 'utterance recording start end"),
        ("segments", b"u r 0.3 0.2\n", "segments:1.*cannot run from"),
        ("segments", b"u r 0 9\n", "segments:1.*beyond the end"),
        ("segments", b"u r 0 0.2 1\n", "segments:1.*no channel 1"),
        ("segments", b"\n", "holds no utterances"),
        ("utt2spk", b"u ann\nu bo\n", "utt2spk:2: duplicate key"),
        ("utt2spk", b"u ann bo\n", "utt2spk:1: expected 'utterance speaker'"),
    ],
)
def test_mistakes_are_placed(tmp_path, name, content, message):
    write_audio(tmp_path / "a.wav")
    np.save(tmp_path / "a.npy", np.ones((30, 2)))
    (tmp_path / "wav.scp").write_text("r a.wav\n")
    (tmp_path / "segments").write_text("u r 0 0.2\n")
    (tmp_path / name).write_bytes(content)
    with pytest.raises(CorpusError, match=message):
        read_all(tmp_path)


def test_commands_run_only_on_opt_in(tmp_path):
    samples = write_audio(tmp_path / "a.wav")[:, 0]
    ran = tmp_path / "ran"
    (tmp_path / "wav.scp").write_text(
        f"r echo x >> {ran}; cat {tmp_path}/a.wav |\nbad echo oh no >&2; false |\n"
    )
    (tmp_path / "segments").write_text("a r 0 0.25\nb r 0.25 0.5\nc bad 0 1\n")
    for source in tmp_path, tmp_path / "wav.scp", f"scp:{tmp_path}/wav.scp":
        with pytest.raises(CorpusError, match=r"wav\.scp:1.*--allow-commands"):
            corpus.read(source)
    assert not ran.exists()
    allowed = corpus.read(tmp_path, allow_commands=True)
    np.testing.assert_array_equal(np.concatenate([allowed["a"].values, allowed["b"].values]), samples)
    assert ran.read_text() == "x\n"
    with pytest.raises(CorpusError, match=r"^c .*status 1: oh no"):
        allowed["c"]


def test_data_directory_as_output(tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    write_audio(source / "a.wav", 1.0)
    (source / "wav.scp").write_text("r a.wav\nlost gone.wav\n")
    (source / "segments").write_text("b r 0.5 1\na r 0 0.5\nc lost 0 1\n")
    (source / "utt2spk").write_text("a ann\nb ann\nc bo\n")
    (source / "text").write_text("a ONE\nb TWO\nc THREE\n")
    summary = corpus.apply(torchheq.GaussianHEQ(), source, output, format="kaldi")
    assert list(summary.failures) == ["c"]
    expected = {
        "utt2spk": "a ann\nb ann\n",
        "spk2utt": "ann a b\n",
        "text": "a ONE\nb TWO\n",
        "segments": "a r 0 0.5\nb r 0.5 1\n",
        "utt2num_frames": "a 48\nb 48\n",
        "wav.scp": f"r {source}/a.wav\n",
    }
    assert {name: (output / name).read_text() for name in expected} == expected
    assert [(u.key, u.values.shape) for u in corpus.read(output)] == [("a", (48, 39)), ("b", (48, 39))]


def test_a_data_directory_states_its_frame_shift(tmp_path):
    source = write_folder(tmp_path / "in", {"a": np.ones((10, 2))})
    (source / "feats.scp").write_text("a a.npy\n")
    (source / "frame_shift").write_text("0.03\n")
    for name, format in ("kaldi", "kaldi"), ("htk", "htk"), ("cuts.jsonl", None):
        corpus.apply(torchheq.CMN(), source, tmp_path / name, format=format)
        assert corpus.read(tmp_path / name)["a"].frame_shift_ms == 30
    (source / "frame_shift").write_text("30\n")
    with pytest.raises(CorpusError, match=r"frame_shift:1: .* in seconds"):
        corpus.read(source)
