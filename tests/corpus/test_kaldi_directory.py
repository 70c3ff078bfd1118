"""What Kaldi expects of a data directory and of the tables beside an input, shown with its own programs."""

import gzip
import struct

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import (
    assert_equalized,
    assert_same,
    kaldi_entry,
    matrices,
    read_all,
    write_ark,
    write_audio,
)
from tests.kaldi_programs import kaldi
from torchheq import corpus
from torchheq.corpus import CorpusError, Utterance
from torchheq.corpus.formats import Entry, Labels, Reader, VoiceActivity, read_speakers

HEQ = torchheq.GaussianHEQ()


def test_other_files_are_kept_for_the_utterances_written(tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    write_audio(source / "a.wav", 1.0)
    (source / "conf").mkdir()
    files = {  # what the input has, and what the output should
        "wav.scp": ("r a.wav\nlost gone.wav\n", f"r {source}/a.wav\n"),
        "segments": ("b r 0.5 1\na r 0 0.5\nc lost 0 1\n", "a r 0 0.5\nb r 0.5 1\n"),
        "utt2spk": ("a ann\nb ann\nc bo\n", "a ann\nb ann\n"),
        "utt2uniq": ("c 3\r\nb 2\r\na 1\r\n", "a 1\nb 2\n"),
        "utt2lang": ("a fr\nb fr\nc de\n", "a fr\nb fr\n"),
        "text.lc": ("a oui\nc ja\n", "a oui\n"),
        "spk2age": ("ann 30\nbo 40\n", "ann 30\n"),
        "reco2dur": ("lost 1\nr 1\n", "r 1\n"),
        "vad.scp": ("a vad.ark:2\nc vad.ark:9\n", f"a {source}/vad.ark:2\n"),
        "stm": 2 * [";; all\nr A ann 0 1 OUI\n"],
        "glm": 2 * ["* name 'x'\n"],
        "conf/mfcc.conf": 2 * ["--dither=0\n"],
        "feats_type": ("raw\n", "extracted\n"),
        "feats_dim": ("80\n", "39\n"),
        "vad.ark": ("a [ 1 ]\n", None),
        "cmvn.scp": ("ann cmvn.ark:4\n", None),
    }
    for name, (text, _) in files.items():
        (source / name).write_text(text)
    assert list(corpus.apply(HEQ, source, output, format="kaldi").failures) == ["c"]
    found = {name: (output / name).read_text() if (output / name).exists() else None for name in files}
    assert found == {name: text for name, (_, text) in files.items()} and not (output / "a.wav").exists()


@pytest.mark.parametrize("output", [{"format": "kaldi"}, {}])
def test_old_statistics_do_not_stay_beside_new_features(tmp_path, caplog, output):
    source, data = write_ark(tmp_path / "in.ark", matrices()), tmp_path / "data"
    name = data if output else f"ark,scp:{tmp_path}/heq.ark,{data}/feats.scp"
    data.mkdir()
    (data / "cmvn.scp").write_text("old")
    corpus.apply(HEQ, source, name, **output)
    assert not (data / "cmvn.scp").exists() and (data / ".backup/cmvn.scp").read_text() == "old"
    assert "cmvn.scp was made for other features" in caplog.text
    (data / "cmvn.scp").write_text("new")
    corpus.apply(HEQ, source, name, **output)
    assert (data / "cmvn.scp").read_text() == "new"


def test_an_unusual_frame_shift_is_stated_and_outdates_the_voice_activity(tmp_path, caplog):
    write_audio(tmp_path / "in/a.wav")
    (tmp_path / "in/wav.scp").write_text("a a.wav\n")
    (tmp_path / "in/vad.scp").write_text("a vad.ark:2\n")
    corpus.apply(
        HEQ,
        tmp_path / "in",
        tmp_path / "out",
        format="kaldi",
        extractor=torchheq.MFCC(8000, frame_shift_ms=20),
    )
    assert (tmp_path / "out/frame_shift").read_text() == "0.02\n"
    assert not (tmp_path / "out/vad.scp").exists() and "another frame shift" in caplog.text


def test_no_key_is_written_that_could_not_be_read(tmp_path):
    inputs = {"é" * 512: np.ones((2, 2)), "é" * 512 + "x": np.ones((2, 2))}
    np.savez(tmp_path / "in.npz", **inputs)
    assert list(corpus.apply(HEQ, tmp_path / "in.npz", tmp_path / "out.ark").failures) == list(inputs)[1:]
    assert corpus.read(tmp_path / "out.ark").keys() == list(inputs)[:1]


@pytest.mark.slow
def test_a_permissive_pipe_keeps_what_comes_before_its_damage(tmp_path):
    inputs = matrices(3)
    (tmp_path / "in.ark").write_bytes(b"".join(kaldi_entry(*item) for item in inputs.items())[:-9])
    with pytest.raises(CorpusError, match="cut short"):
        corpus.apply(HEQ, f"ark:cat {tmp_path}/in.ark |", tmp_path / "strict.ark")
    assert list(corpus.apply(HEQ, f"ark,p:cat {tmp_path}/in.ark |", tmp_path / "out.ark").failures) == [
        "utt02"
    ]
    assert_equalized(read_all(tmp_path / "out.ark"), dict(list(inputs.items())[:2]))


def vector_of(table, key, frames):
    return table.of(Entry(key, "here", None), Utterance(np.ones((frames, 1)))).tolist()


@pytest.mark.slow
def test_tables_may_be_compressed_or_piped(tmp_path):
    integers = b"a \0B\4" + struct.pack("<ibibi", 2, 4, 7, 4, 0)
    contents = {"utt2spk": b"a ann\n", "ali": integers, "ali.txt": b"a 7 0\n", "vad.txt": b"a  [ 7 0 ]\n"}
    for name, content in contents.items():
        (path := tmp_path / name).write_bytes(content)
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content))
        for form in path, f"{path}.gz", f"ark:{path}.gz", f"ark,s:gunzip -c {path}.gz |":
            if name == "utt2spk":
                assert read_speakers(form) == {"a": "ann"}
                continue
            assert vector_of(VoiceActivity(form), "a", 2) == [7, 0]
            if name != "vad.txt":
                assert vector_of(Labels(form, as_manners=False, frame_shift_ms=None), "a", 2) == [7, 0]


def test_bad_voice_activity_is_named(tmp_path):
    (tmp_path / "vad.ark").write_bytes(
        b"a \0BFV \4" + struct.pack("<i2f", 2, 1, -1) + kaldi_entry("m", np.ones((1, 1), "f4"))
    )
    (tmp_path / "v").write_text("[ 1 0 ]\n")
    (tmp_path / "vad.scp").write_text("a vad.ark:2\nm vad.ark:22\nlong v\ngone gone.ark:2\n")
    reasons = {
        "a": "at least 0",
        "m": "not a vector",
        "long": "3 frames, but 2",
        "gone": "No such",
        "b": "missing",
    }
    for key, reason in reasons.items():
        with pytest.raises(CorpusError, match=f"^{key} .*{reason}"):
            vector_of(VoiceActivity(tmp_path / "vad.scp"), key, 3)
    (tmp_path / "vad.scp").write_text("a cat v |\n")
    with pytest.raises(CorpusError, match="--allow-commands"):
        VoiceActivity(tmp_path / "vad.scp")


def as_text(output):
    """The matrices in a text archive."""
    parts = (part.partition("[") for part in output.decode().split("]")[:-1])
    return {key.strip(): np.loadtxt(rows.strip().splitlines(), ndmin=2) for key, _, rows in parts}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoding", "tolerance"), [((), 1e-5), ("compressed", 0.03), ("text", 1e-5), ("float64", 1e-5)]
)
def test_kaldi_carries_on_from_our_directory(tmp_path, encoding, tolerance):
    for number, key in enumerate(["ann-1", "ann-2", "bo-1"]):
        write_audio(tmp_path / f"in/{key}.wav", 0.5 + number / 10, 16000, seed=number)
    kaldi(
        """for wav in in/*.wav; do key=$(basename $wav .wav)
            echo $key $wav >> in/wav.scp; echo $key ${key%-*} >> in/utt2spk
        done
        compute-mfcc-feats scp:in/wav.scp ark:- | copy-feats --compress ark:- ark,scp:raw.ark,in/feats.scp
        compute-vad --vad-energy-threshold=0 --vad-energy-mean-scale=1 scp:in/feats.scp ark,scp:vad.ark,in/vad.scp""",
        tmp_path,
    )
    inputs = read_all(tmp_path / "in")
    corpus.apply(HEQ, tmp_path / "in", tmp_path / "out", format="kaldi", encoding=encoding)
    ours = as_text(kaldi("copy-feats scp:feats.scp ark,t:-", tmp_path / "out"))
    assert_equalized(ours, inputs, tolerance)
    script = """export LC_ALL=C; for table in utt2spk spk2utt feats.scp vad.scp wav.scp; do sort -c $table; done
        feat-to-len scp:feats.scp ark,t:- | diff -b - utt2num_frames
        compute-cmvn-stats --spk2utt=ark:spk2utt scp:feats.scp ark,scp:cmvn.ark,cmvn.scp
        apply-cmvn --utt2spk=ark:utt2spk scp:cmvn.scp scp:feats.scp ark:- |
            select-voiced-frames ark:- scp,s,cs:vad.scp ark,t:-"""
    vad, reader = VoiceActivity(Reader(tmp_path / "in").table("vad.scp")), Reader(tmp_path / "in")
    voiced = {key: vad.of(entry, reader.load(entry)) == 1 for key, entry in reader.by_key.items()}
    assert 0 < voiced["bo-1"].sum() < len(voiced["bo-1"])
    assert_same(as_text(kaldi(script, tmp_path / "out")), {key: ours[key][voiced[key]] for key in ours}, 0.02)


@pytest.mark.parametrize("table", ["text", "utt2spk"])
def test_keys_that_the_script_lacks_are_named(tmp_path, caplog, table):
    (tmp_path / "wav.scp").write_text("a a.wav\n")
    (tmp_path / table).write_text("a x\nb x\n")
    assert corpus.read(tmp_path).keys() == ["a"]
    assert f"wav.scp lacks 1 of the keys in {table}, which are not read: 'b'" in caplog.text
