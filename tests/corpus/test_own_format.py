"""Formats that a user adds with ``torchheq.extend`` alone."""

import json
from functools import partial

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import assert_equalized, assert_same, matrices, read_all, write_ark
from tests.corpus.test_shards import write_tar
from torchheq import corpus, extend
from torchheq.corpus.formats.core import registry

HEQ = torchheq.GaussianHEQ()


class Raw(extend.FileFormat):
    name = "raw"
    suffixes = (".raw.f32",)

    def decode(self, file):
        utterance = extend.Utterance(np.frombuffer(file.read(), "<f4").reshape(-1, 5))
        utterance.frame_shift_ms = 25
        return utterance

    def encode(self, utterance, encoding):
        return utterance.values.astype("<f4").tobytes()


class Pcm(extend.FileFormat):
    name = "pcm"
    suffixes = (".pcm",)

    def decode(self, file):
        return extend.Utterance(np.frombuffer(file.read(), "<i2") / 32768, 8000)


class Lines(extend.Format):
    name = "lines"
    suffixes = (".lines",)

    def entries(self, source):
        for where, line in source.lines():
            key, rows = json.loads(line)
            yield extend.Entry(key, where, partial(extend.Utterance, np.array(rows, np.float32)), source.path)

    def encode(self, utterance, encoding):
        return json.dumps([utterance.key, utterance.values.tolist()]).encode() + b"\n"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_added", {})
    for cls in Raw, Pcm, Lines, Lines:
        assert extend.register(cls) is cls


@pytest.mark.parametrize(("name", "options"), [("out", {"format": "raw"}), ("out.LINES", {})])
def test_it_is_written_read_fitted_on_and_resumed(tmp_path, name, options):
    source = write_ark(tmp_path / "in.ark", inputs := matrices())
    corpus.apply(HEQ, source, tmp_path / name, **options)
    assert_equalized(read_all(tmp_path / name), inputs)
    assert corpus.apply(HEQ, source, tmp_path / name, **options).resumed == len(inputs)
    corpus.apply(torchheq.Sequential(), source, tmp_path / f"copy-{name}", **options)
    corpus.fit(torchheq.GlobalMVN, tmp_path / f"copy-{name}", tmp_path / "model")
    frames = np.concatenate(list(inputs.values()))
    corpus.apply(tmp_path / "model", tmp_path / f"copy-{name}", tmp_path / "again.npz")
    expected = {key: (values - frames.mean(0)) / frames.std(0) for key, values in inputs.items()}
    assert_same(read_all(tmp_path / "again.npz"), expected, 1e-4)


def test_its_files_work_in_scripts_and_tars_and_a_bad_one_is_named(tmp_path):
    values = matrices(1)["utt00"]
    (tmp_path / "a.raw.f32").write_bytes(values.tobytes())
    (tmp_path / "b.raw.f32").write_bytes(b"too short")
    (tmp_path / "list").write_text("k a.raw.f32[0:3]\n")
    assert_same(read_all(tmp_path / "list"), {"k": values[:4]})
    assert_same(read_all(write_tar(tmp_path / "in.tar", {"x.raw.f32": values.tobytes()})), {"x": values})
    assert corpus.read(tmp_path)["a"].frame_shift_ms == 25
    assert "b.raw.f32): buffer size" in corpus.apply(HEQ, tmp_path, tmp_path / "out.ark").failures["b"]


def test_its_audio_is_cut_into_segments(tmp_path):
    (tmp_path / "a.pcm").write_bytes(np.arange(8000, dtype="<i2").tobytes())
    (tmp_path / "wav.scp").write_text("r a.pcm\n")
    (tmp_path / "segments").write_text("u r 0.25 0.5\n")
    assert_same(read_all(tmp_path), {"u": np.arange(2000, 4000) / 32768})


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"suffixes": (".x",)}, "needs a name"),
        ({"name": "x"}, "needs the endings"),
        ({"name": "x", "suffixes": ".x"}, "must be a tuple"),
        ({"name": "htk", "suffixes": (".x",)}, "Htk is already the format 'htk'"),
    ],
)
def test_mistakes_in_a_class_are_named(attributes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        extend.register(type("Mine", (extend.FileFormat,), attributes))


def test_values_of_the_wrong_shape_are_refused(tmp_path):
    (tmp_path / "a.lines").write_text('["k", [1, 2]]\n')
    with pytest.raises(corpus.CorpusError, match=r"a\.lines:1\): it has shape \(2,\)"):
        read_all(tmp_path / "a.lines")
