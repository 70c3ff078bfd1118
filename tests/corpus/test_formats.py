"""Each format, against the tool that owns it or its layout written out by hand."""

import gzip
import io
import struct
import zipfile

import kaldi_native_io as kaldi
import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import (
    assert_equalized,
    assert_same,
    gaussian_heq,
    kaldi_entry,
    matrices,
    read_all,
    write_ark,
    write_audio,
    write_folder,
)
from torchheq import corpus
from torchheq.corpus import CorpusError

HEQ = torchheq.GaussianHEQ()
UNCHANGED = torchheq.Sequential()


def read_with_kaldi(specifier):
    with kaldi.SequentialFloatMatrixReader(specifier) as reader:
        return {key: np.array(values) for key, values in reader}


@pytest.mark.parametrize(
    "name",
    [
        "ark:kaldi/feats.ark",
        "ark:kaldi/feats_ascii.ark",
        "ark:kaldi/feats_compressed.ark",
        "ark:lhotse/mini_librispeech2/data/raw_mfcc_mini_librispeech2.1.ark",
    ],
)
def test_archives_from_kaldi(data, name):
    path = data / "formats" / name[4:]
    expected = read_with_kaldi(f"ark:{path}")
    for source in path, f"ark:{path}", f"ark,s,cs:cat {path} |":
        assert_same(read_all(source), expected, 2e-5)


@pytest.mark.parametrize(
    "name", ["", "feats.scp", "data/raw_mfcc_mini_librispeech2.1.scp", "lhotse/features.jsonl.gz"]
)
def test_real_data_directory(data, name):
    folder = data / "formats/lhotse/mini_librispeech2"
    expected = read_with_kaldi(f"ark:{folder}/data/raw_mfcc_mini_librispeech2.1.ark")
    assert_same(read_all(folder / name), expected, 2e-5)


def test_real_files_without_features_are_refused_with_the_reason(data):
    folder = data / "formats/lhotse/mini_librispeech2"
    reasons = {
        data / "formats/kaldi/ali.ark": "adg04_sr009_trn.*vector of integers",
        data / "formats/kaldi/conf.ark": "vector of floats",
        folder / "lhotse/supervisions.jsonl.gz": "holds supervisions",
        folder / "lhotse/recordings.jsonl.gz": "--allow-commands",
        folder / "wav.scp": "wav.scp:1.*--allow-commands",
    }
    tables = (
        "frame_shift reco2dur segments spk2gender spk2utt text utt2dur utt2num_frames utt2spk conf/mfcc.conf"
    )
    reasons |= {folder / name: "unknown format. torchheq reads: .*Kaldi" for name in tables.split()}
    for path, reason in reasons.items():
        with pytest.raises(CorpusError, match=reason):
            read_all(path)


@pytest.mark.parametrize(
    ("name", "size"), [("fbank_htk.1", 23), ("fea_htk.1", 39), ("fea_htk.2", 39), ("plp_htk.1", 39)]
)
def test_files_from_hcopy(data, tmp_path, name, size):
    path = data / f"formats/htk/test.wav.{name}"
    (utterance,) = corpus.read(path)
    np.testing.assert_array_equal(utterance.values, np.fromfile(path, ">f4", offset=12).reshape(142, size))
    corpus.apply(UNCHANGED, path, tmp_path, format="htk")
    assert next(tmp_path.glob("*.htk")).read_bytes() == path.read_bytes()


def test_real_audio(data):
    for name, offset in ("stereo.wav", 44), ("stereo.sph", 1024):
        path = data / "formats/lhotse" / name
        samples = np.fromfile(path, "<i2", offset=offset).reshape(-1, 2) / 32768
        assert_same(read_all(path), {"stereo": samples.mean(1)}, 1e-7)
        assert_same(read_all(path, channel=1), {"stereo": samples[:, 1]})
    (utterance,) = corpus.read(data / "formats/htk/test.wav")
    assert (len(utterance.values), utterance.sample_rate) == (23001, 16000)


def test_each_entry_is_read_by_its_own_header(tmp_path):
    random = np.random.default_rng(0)
    methods = list(kaldi.CompressionMethod.__members__.values())
    with kaldi.CompressedMatrixWriter(f"ark:{tmp_path}/compressed.ark") as writer:
        for index, method in enumerate(methods):
            for frames in 5, 40, 300:
                writer.write(f"c{index}-{frames}", random.random((frames, 3), np.float32), method)
    with kaldi.DoubleMatrixWriter(f"ark:{tmp_path}/double.ark") as writer:
        writer.write("double", random.random((7, 3)))
    with kaldi.FloatMatrixWriter(f"ark,t:{tmp_path}/text.ark") as writer:
        writer.write("text", random.random((7, 3), np.float32))
        writer.write("one-frame", random.random((1, 3), np.float32))
    parts = [(tmp_path / f"{name}.ark").read_bytes() for name in ("text", "compressed", "double")]
    (tmp_path / "all.ark").write_bytes(b"".join(parts))
    expected = read_with_kaldi(f"ark:{tmp_path}/all.ark")
    assert len(expected) == 3 * len(methods) + 3
    assert_same(read_all(tmp_path / "all.ark"), expected, 1e-6)


@pytest.mark.parametrize(
    ("encoding", "token", "tolerance"),
    [
        ((), b"FM ", 1e-5),
        ("float64", b"DM ", 1e-5),
        ("text", b"[\n", 1e-5),
        ("compressed", b"CM ", 0.02),
        ("two-byte", b"CM2 ", 1e-4),
        ("one-byte", b"CM3 ", 0.01),
    ],
)
def test_kaldi_opens_what_we_write(tmp_path, encoding, token, tolerance):
    inputs = matrices() | {"flat": np.ones((20, 5), np.float32), "one": np.ones((1, 5), np.float32)}
    source = write_ark(tmp_path / "in.ark", inputs)
    corpus.apply(HEQ, source, f"ark,scp:{tmp_path}/o.ark,{tmp_path}/o.scp", encoding=encoding)
    assert token in (tmp_path / "o.ark").read_bytes()[:14]
    for specifier in f"ark:{tmp_path}/o.ark", f"scp:{tmp_path}/o.scp":
        assert_equalized(read_with_kaldi(specifier), inputs, tolerance)
        assert_equalized(read_all(specifier), inputs, tolerance)


def test_float64_keeps_apart_what_float32_would_tie(tmp_path):
    values = 1 + 1e-12 * np.arange(9.0)[:, None]
    corpus.apply(HEQ, write_folder(tmp_path / "in", {"a": values}), tmp_path / "out", encoding="float64")
    np.testing.assert_allclose(np.load(tmp_path / "out/a.npy"), gaussian_heq(values), atol=1e-12)


def test_script_ranges(tmp_path):
    values = matrices()["utt00"]
    write_ark(tmp_path / "in.ark", {"a": values})
    ranges = {"rows": "[2:5]", "both": "[0:3,1:2]", "columns": "[:,3:4]"}
    (tmp_path / "in.scp").write_text("".join(f"{k} {tmp_path}/in.ark:2{r}\n" for k, r in ranges.items()))
    assert_same(read_all(tmp_path / "in.scp"), read_with_kaldi(f"scp:{tmp_path}/in.scp"))
    (tmp_path / "in.scp").write_text("a in.ark:2[0:999]\n")
    with pytest.raises(CorpusError, match=r"in\.scp:1.*outside the matrix"):
        read_all(tmp_path / "in.scp")


@pytest.mark.slow
def test_pipes_in_and_out(tmp_path):
    inputs = matrices()
    source = write_ark(tmp_path / "in.ark", inputs)
    corpus.apply(HEQ, f"ark:cat {source} |", f"ark:| gzip > {tmp_path}/out.gz")
    (tmp_path / "out.ark").write_bytes(gzip.decompress((tmp_path / "out.gz").read_bytes()))
    assert_equalized(read_with_kaldi(f"ark:{tmp_path}/out.ark"), inputs)
    with pytest.raises(CorpusError, match="status 7: no such thing"):
        corpus.apply(HEQ, f"ark:cat {source}; echo no such thing >&2; exit 7 |", tmp_path / "failed.ark")
    assert not (tmp_path / "failed.ark").exists()
    with pytest.raises(CorpusError, match="status 7"):
        corpus.apply(HEQ, source, "ark:| cat > /dev/null; exit 7")


@pytest.mark.parametrize("piped", [False, True])
def test_empty_matrices_and_vectors_are_named_and_passed(tmp_path, piped):
    inputs = matrices(2)
    vector = b"vector \0BFV \4" + struct.pack("<i2f", 2, 1, 2)
    entries = [kaldi_entry(*item) for item in inputs.items()]
    middle = kaldi_entry("empty", np.empty((0, 0), np.float32)) + vector + b"blank  [ ]\nrow  [ 1 2 ]\n"
    (path := tmp_path / "in.ark").write_bytes(middle.join(entries))
    summary = corpus.apply(HEQ, f"ark:cat {path} |" if piped else path, tmp_path / "out")
    causes = {key: message.rpartition(": ")[2][:17] for key, message in summary.failures.items()}
    assert causes == {"empty": "it is empty", "blank": "it is empty"} | dict.fromkeys(
        ["vector", "row"], "it holds a vector"
    )
    assert_equalized(read_all(tmp_path / "out"), inputs)


def htk_bytes(values, order=">", compressed=False, checksum=False, kind=6):
    frames, width = len(values), 4 * values.shape[1]
    body = values.astype(order + "f4").tobytes()
    if compressed:
        low, high = values.min(0), values.max(0)
        a, b = 2 * 32767 / (high - low), (high + low) * 32767 / (high - low)
        codes = np.rint(a * values - b).astype(order + "i2")
        body = np.stack([a, b]).astype(order + "f4").tobytes() + codes.tobytes()
        frames, width, kind = frames + 4, width // 2, kind | 0x400
    if checksum:
        total = 0
        for (word,) in struct.iter_unpack(order + "H", body):
            total = (65536 * total + word) % 36897
        body, kind = body + struct.pack(order + "H", total), kind | 0x1000
    return struct.pack(order + "iihH", frames, 125000, width, kind) + body


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("checksum", [False, True])
def test_htk_in_and_out(tmp_path, order, compressed, checksum):
    # Whole numbers that span the 16-bit range, so that the compression is exact and bytes can be compared.
    values = np.random.default_rng(0).integers(-30000, 30000, (500, 5)).astype(np.float32)
    values[:2] = [[-32767], [32767]]
    values = values / 4 + 100
    (path := tmp_path / "a.mfc").write_bytes(htk_bytes(values, order, compressed, checksum))
    assert_same(read_all(path), {"a": values})
    chosen = {"little-endian": order == "<", "compressed": compressed, "checksum": checksum}
    corpus.apply(UNCHANGED, path, tmp_path / "o", format="htk", encoding=[n for n in chosen if chosen[n]])
    assert (tmp_path / "o/a.htk").read_bytes() == path.read_bytes()
    assert_same(read_all(tmp_path / "o/files.scp"), {"a": values})


def test_htk_kind_becomes_user_when_the_size_changes(tmp_path):
    (tmp_path / "a.mfc").write_bytes(htk_bytes(np.ones((9, 2))))
    corpus.apply(torchheq.Deltas(), tmp_path / "a.mfc", tmp_path / "o", format="htk", encoding="compressed")
    assert struct.unpack(">iihH", (tmp_path / "o/a.htk").read_bytes()[:12]) == (13, 125000, 12, 9 | 0x400)
    assert_same(read_all(tmp_path / "o"), {"a": np.tile([1, 1, 0, 0, 0, 0], (9, 1))}, 1e-6)


def test_bad_htk_files(tmp_path):
    sound = htk_bytes(np.ones((9, 2)), checksum=True)
    cases = {
        "checksum is wrong": sound[:20] + b"\1" + sound[21:],
        "cut short": sound[:-5],
        "holds a waveform": htk_bytes(np.ones((9, 2)), kind=0),
    }
    for reason, content in cases.items():
        (tmp_path / "a.mfc").write_bytes(content)
        with pytest.raises(CorpusError, match=reason):
            read_all(tmp_path)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", "<f2", "<i2", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    values = np.arange(12).reshape(4, 3).astype(dtype, order=order)
    assert_same(read_all(write_folder(tmp_path, {"a": values})), {"a": values})


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_in_and_out(tmp_path, save):
    inputs = matrices() | {"sub/folder é": np.ones((3, 5), np.float32)}
    save(tmp_path / "in.npz", **inputs)
    corpus.apply(HEQ, tmp_path / "in.npz", tmp_path / "out.npz")
    assert zipfile.ZipFile(tmp_path / "out.npz").testzip() is None
    assert_equalized(dict(np.load(tmp_path / "out.npz")), inputs)


def test_folder_search(tmp_path):
    values = np.ones((3, 2), np.float32)
    write_folder(tmp_path, {"b/x": values, "a.b/é y": values, ".hidden/x": values, "._fork": values})
    (tmp_path / "b/x.npy").rename(tmp_path / "b/x.NPY")
    (tmp_path / "b/loop").symlink_to(tmp_path)
    (tmp_path / "notes.txt").write_text("hello")
    np.savez(tmp_path / "one.npz", values)
    np.savez(tmp_path / "two.npz", p=values, q=values)
    assert corpus.read(tmp_path).keys() == ["a.b/é y", "b/x", "one", "two/p", "two/q"]
    write_audio(tmp_path / "s.WAV")
    with pytest.raises(CorpusError, match="both audio"):
        corpus.read(tmp_path)
    assert corpus.read(tmp_path, prefer="audio").keys() == ["s"]


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "au", "caf", "w64", "nist", "ogg", "mp3"])
def test_audio_formats(tmp_path, suffix):
    samples = write_audio(tmp_path / f"a.{suffix}", channels=2)
    (utterance,) = corpus.read(tmp_path)
    assert (utterance.sample_rate, utterance.values.dtype) == (8000, np.float32)
    if suffix in ("ogg", "mp3"):
        assert np.corrcoef(utterance.values, samples.mean(1))[0, 1] > 0.5
    else:
        np.testing.assert_allclose(utterance.values, samples.mean(1))


@pytest.mark.parametrize("rate", [16000, 44100, 44101, 6000])
def test_resampling_keeps_a_tone(tmp_path, rate):
    import soundfile

    soundfile.write(tmp_path / "a.wav", 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate // 2) / rate), rate)
    (utterance,) = corpus.read(tmp_path, sample_rate=8000)
    expected = 0.5 * np.sin(2 * np.pi * 440 * np.arange(4000) / 8000)
    np.testing.assert_allclose(utterance.values[100:3900], expected[100:3900], atol=0.01)


def test_bad_audio(tmp_path):
    write_audio(tmp_path / "a.wav")
    sound = (tmp_path / "a.wav").read_bytes()
    sphere = b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n".ljust(1100)
    for reason, content in {
        "cut short": sound[:-999],
        "sph2pipe": sphere,
        "as audio": b"x" * 99,
        "empty": b"",
    }.items():
        (tmp_path / "a.wav").write_bytes(content)
        with pytest.raises(CorpusError, match=reason):
            read_all(tmp_path)


def test_wave_from_a_pipe_has_no_true_size_in_its_header(tmp_path):
    samples = write_audio(tmp_path / "a.wav")
    content = io.BytesIO((tmp_path / "a.wav").read_bytes())
    content.seek(40)
    content.write(struct.pack("<I", 0x7FFFF000))
    (tmp_path / "a.wav").write_bytes(content.getvalue())
    assert_same(read_all(tmp_path), {"a": samples[:, 0]})


def test_archive_of_waveforms(tmp_path):
    samples = write_audio(tmp_path / "a.wav")[:, 0]
    wave = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "wav.ark").write_bytes(b"a " + wave + b"b " + wave)
    for source in tmp_path / "wav.ark", f"ark:cat {tmp_path}/wav.ark |":
        assert_same(read_all(source), {"a": samples, "b": samples})
