"""Tars, Parquet, Shar and ESPnet's archives: read right, in bounded memory, in parts, and within their bounds."""

import io
import json
import pickle
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lhotse
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import soundfile

import torchheq
from tests.corpus.helpers import assert_same, read_all, write_audio
from tests.corpus.stored.write import flac, samples
from tests.corpus.test_bad_input import Trap, allocating_under, npy_header
from torchheq import corpus
from torchheq.corpus import CorpusError
from torchheq.corpus.formats.core import spool, tars

STORED = Path(__file__).parent / "stored"
HEQ = torchheq.GaussianHEQ()


def write_tar(path, members):
    with tarfile.open(path, "w:" + path.suffix[1:].replace("tar", "")) as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return path


def write_parquet(path, files, rows=2):
    audio = [{"bytes": content, "path": name} for name, content in files.items()]
    pyarrow.parquet.write_table(pyarrow.table({"audio": audio}), path, row_group_size=rows)
    return path


WRITERS = {"tar": write_tar, "tar.gz": write_tar, "tar.xz": write_tar, "parquet": write_parquet}


def wave(seconds, seed):
    file = io.BytesIO()
    soundfile.write(
        file, np.random.default_rng(seed).uniform(-1, 1, round(8000 * seconds)), 8000, format="WAV"
    )
    return file.getvalue()


def causes(source):
    opened, found = corpus.read(source), {}
    for key in opened.keys():  # noqa: SIM118
        try:
            opened[key]
        except CorpusError as error:
            found[key] = str(error)
    return found


@pytest.mark.parametrize("name", ["datasets.parquet", "webdataset.tar.gz"])
def test_shards_that_the_toolkits_wrote(name):
    assert_same(read_all(STORED / name), {key: samples(n) for n, key in enumerate("abc")})
    assert [(u.speaker, u.text) for u in corpus.read(STORED / name)] == [
        ("7", "one"),
        ("7", "two"),
        ("8", "three"),
    ]


@pytest.mark.parametrize("suffix", WRITERS)
def test_shards_in_a_folder_a_list_or_a_pattern(tmp_path, suffix):
    for shard in 9, 10:
        WRITERS[suffix](
            tmp_path / f"s{shard:03d}.{suffix}", {f"u{shard}-{n}.flac": flac(shard + n) for n in range(3)}
        )
    (tmp_path / "data.list").write_text(f"s009.{suffix}\ns010.{suffix}\n")
    expected = {f"u{shard}-{n}": samples(shard + n) for shard in (9, 10) for n in range(3)}
    for name in "", "data.list", f"s{{009..010}}.{suffix}", f"s_OP_009..010_CL_.{suffix}":
        assert_same(read_all(tmp_path / name), expected)
    with pytest.raises(CorpusError, match=r"the shard .* is not a file"):
        corpus.read(tmp_path / f"s{{009..999999999}}.{suffix}")


def test_keys_that_repeat_among_shards_get_the_shard_in_front(tmp_path, caplog):
    for shard in range(2):
        write_tar(tmp_path / f"s{shard}.tar", {"0.flac": flac(shard)})
    assert_same(read_all(tmp_path), {"s0/0": samples(0), "s1/0": samples(1)})
    (tmp_path / "unpacked.flac").write_bytes(flac(0))
    assert corpus.read(tmp_path).keys() == ["unpacked"] and "2 .tar" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["tar", "tar.gz", "parquet"])
def test_shards_divide_and_resume(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(tars, "_PIECE", 5000)
    files = {f"u{n}.wav": wave(0.3, n) for n in range(7)}
    (tmp_path / "loose").mkdir()
    for name, content in files.items():
        (tmp_path / "loose" / name).write_bytes(content)
    source = WRITERS[suffix](tmp_path / f"in.{suffix}", files)
    corpus.apply(HEQ, tmp_path / "loose", tmp_path / "loose.ark")
    for part in 1, 2:
        corpus.apply(HEQ, source, tmp_path / f"{part}.ark", shard=(part, 2))
    assert (
        b"".join((tmp_path / f"{part}.ark").read_bytes() for part in (1, 2))
        == (tmp_path / "loose.ark").read_bytes()
    )
    corpus.apply(HEQ, source, tmp_path / "out")
    (tmp_path / "out/u4.npy").unlink()
    assert corpus.apply(HEQ, source, tmp_path / "out").resumed == 6
    assert_same(read_all(tmp_path / "out"), read_all(tmp_path / "loose.ark"))
    opened, keys = corpus.read(source), [f"u{n}" for n in (6, 0, 3, 5, 1, 4, 2)] * 3
    with ThreadPoolExecutor(4) as pool:
        found = {utterance.key: utterance.values for utterance in pool.map(opened.__getitem__, keys)}
    assert_same(dict(sorted(found.items())), read_all(tmp_path / "loose"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["tar", "tar.gz", "parquet"])
def test_memory_does_not_grow_with_a_shard(tmp_path, suffix, monkeypatch):
    for module, name in (tars, "_PIECE"), (spool, "_FIRST_BUDGET"), (spool, "_IN_MEMORY"):
        monkeypatch.setattr(module, name, 2**18)
    files = {f"u{n}.wav": wave(5, n) for n in range(200)}
    if suffix == "parquet":  # one group of rows, as pandas writes, in pages of the usual size
        table = pyarrow.table(
            {"audio": [{"bytes": content, "path": name} for name, content in files.items()]}
        )
        pyarrow.parquet.write_table(table, tmp_path / "in.parquet", write_batch_size=4)
    else:
        write_tar(tmp_path / f"in.{suffix}", files)
    with allocating_under(sum(map(len, files.values())) // 3):
        assert sum(len(u.values) for u in corpus.read(tmp_path / f"in.{suffix}")) == 200 * 40000


@pytest.mark.parametrize("suffix", ["tar", "tar.gz"])
def test_a_tar_that_is_cut_short_gives_what_comes_before(tmp_path, suffix):
    path = write_tar(tmp_path / f"in.{suffix}", {f"u{n}.wav": wave(2, n) for n in range(4)})
    whole, content = read_all(path), path.read_bytes()
    at_a_header = [2 * (512 + 32256)] * (suffix == "tar")
    for size in int(0.6 * len(content)), *at_a_header:
        path.write_bytes(content[:size])
        found = causes(path)
        assert "cut short" in found.pop(f"rest-of-in.{suffix}") and set(found) <= {"u2"}
        np.testing.assert_array_equal(corpus.read(path)["u1"].values, whole["u1"])


def test_a_compressed_tar_with_a_changed_byte_is_refused_whole(tmp_path):
    path = write_tar(tmp_path / "in.tar.gz", {f"u{n}.wav": wave(2, n) for n in range(2)})
    content = bytearray(path.read_bytes())
    content[9000] ^= 1
    path.write_bytes(content)
    with pytest.raises(CorpusError, match="is damaged"):
        corpus.read(path)


def test_joined_tars_and_wenet_keys(tmp_path):
    parts = [
        write_tar(tmp_path / f"{n}.tar", {f"u.{n}.txt": b"hi", f"u.{n}.flac": flac(n)}) for n in range(2)
    ]
    (tmp_path / "all").write_bytes(b"".join(path.read_bytes() for path in parts))
    assert_same(read_all(tmp_path / "all"), {"u.0": samples(0), "u.1": samples(1)})


def test_rules_hold_inside_a_tar(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([[Trap(tmp_path / "sprung")]]))
    members = {
        "../up.npy": b"",
        "/root.npy": b"",
        "huge.npy": npy_header((2**20, 2**16)),
        "short.npy": npy_header((9**6, 80)),
    }
    path = write_tar(tmp_path / "in.tar", members | {"pickle.npy": pickled.getvalue(), "._fork.npy": b""})
    np.save(tmp_path / "outside.npy", np.ones((2, 2)))
    with tarfile.open(path, "a") as tar:
        link = tarfile.TarInfo("link.npy")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "outside.npy")
        tar.addfile(link)
    expected = {
        "../up": "leads out",
        "/root": "leads out",
        "huge": "limit",
        "short": "cut short",
        "pickle": "pickled",
        "link": "a link",
    }
    with allocating_under(2**22):
        found = causes(path)
    assert list(found) == list(expected) and all(expected[key] in found[key] for key in found)
    assert not (tmp_path / "sprung").exists()
    for kind, name in (
        (tarfile.GNUTYPE_LONGNAME, "name"),
        (tarfile.REGTYPE, "a.txt"),
        (tarfile.REGTYPE, "a.wav"),
    ):
        info = tarfile.TarInfo(name)
        info.type, info.size = kind, 2**32 - 1
        path.write_bytes(info.tobuf() + bytes(2048))
        with allocating_under(2**22), pytest.raises(CorpusError, match=r"limit|cut short"):
            read_all(path)


def test_a_transcript_without_audio_is_named(tmp_path):
    path = write_tar(tmp_path / "in.tar", {"a.flac": flac(0), "a.txt": b"one", "b.txt": b"two"})
    assert list(causes(path)) == ["b"]


def test_nemo_tarred_dataset(tmp_path):
    write_tar(tmp_path / "audio_3.tar", {"_data_a.flac": flac(0), "_data_filtered.flac": flac(1)})
    lines = [
        {"audio_filepath": "_data_a.flac", "duration": 0.02},
        {"audio_filepath": "_data_a-sub1.flac", "offset": 0.01, "duration": 0.01},
    ]
    (tmp_path / "tarred_audio_manifest.json").write_text(
        "\n".join(json.dumps(line | {"shard_id": 3}) for line in lines)
    )
    expected = {"_data_a": samples(0), "_data_a-sub1-000000010": samples(0)[80:160]}
    assert_same(read_all(tmp_path / "tarred_audio_manifest.json"), expected)


def test_parquet_columns(tmp_path):
    (tmp_path / "a.flac").write_bytes(flac(0))
    arrays = [{"array": samples(n).tolist(), "sampling_rate": 8000} for n in range(2)]
    cases = [
        (
            {
                "audio": [{"bytes": None, "path": "a.flac"}, {"bytes": flac(1), "path": "b.flac"}],
                "id": [1, 1],
            },
            "a b",
        ),
        ({"speech": [flac(0), flac(1)]}, "in-000000 in-000001"),
        ({"audio": arrays, "id": [5, 6]}, "5 6"),
    ]
    for columns, keys in cases:
        pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "in.parquet")
        assert_same(
            read_all(tmp_path / "in.parquet"), {key: samples(n) for n, key in enumerate(keys.split())}
        )
    pyarrow.parquet.write_table(pyarrow.table({"audio": [flac(0), None]}), tmp_path / "in.parquet")
    assert "no audio" in causes(tmp_path / "in.parquet")["in-000001"]
    pyarrow.parquet.write_table(pyarrow.table({"text": ["hi"]}), tmp_path / "in.parquet")
    with pytest.raises(CorpusError, match=r"no column of audio\. Its columns are text"):
        corpus.read(tmp_path / "in.parquet")
    (tmp_path / "in.parquet").write_bytes((STORED / "datasets.parquet").read_bytes()[:-99])
    with pytest.raises(CorpusError, match="cut short"):
        corpus.read(tmp_path / "in.parquet")


def test_nested_columns_are_kept_unless_they_are_bulky(tmp_path, caplog):
    write_audio(tmp_path / "a.wav")
    small = {"words": ["one", "two"], "room": {"size": 3}}
    row = {"audio": {"bytes": (tmp_path / "a.wav").read_bytes()}, "inputs": [0.0] * 999, **small}
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), tmp_path / "in.parquet")
    corpus.apply(torchheq.CMN(), tmp_path / "in.parquet", tmp_path / "out.jsonl")
    assert json.loads((tmp_path / "out.jsonl").read_text())["supervisions"][0]["custom"] == small
    assert "bulky: inputs" in caplog.text


def test_a_missing_library_stops_the_job_and_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        corpus.read(STORED, prefer="audio")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("storage", ["numpy", "lilcom"])
def test_shar(tmp_path, storage):
    cuts = []
    with lhotse.NumpyFilesWriter(tmp_path / "stored") as writer:
        for number in range(3):
            write_audio(tmp_path / f"{number}.wav", 1.0, 16000, seed=number)
            cut = lhotse.Recording.from_file(tmp_path / f"{number}.wav").to_cut().with_id(f"cut.{number}")
            cut.supervisions = [
                lhotse.SupervisionSegment("s", cut.recording_id, 0.3, 0.4, text="HI", speaker="ann")
            ]
            cut = cut.compute_and_store_features(lhotse.Fbank(), writer)
            cuts.append(cut.truncate(offset=0.2, preserve_id=True).with_custom("snr", number))
    (shar := tmp_path / "shar").mkdir()
    lhotse.CutSet(cuts).to_shar(
        shar, {"recording": "flac", "features": storage, "snr": "jsonl"}, shard_size=2
    )
    cuts = list(lhotse.CutSet.from_shar(in_dir=shar))
    assert_same(read_all(shar), {cut.id: cut.load_features() for cut in cuts}, 1e-6)
    assert_same(read_all(shar, prefer="audio"), {cut.id: cut.load_audio()[0] for cut in cuts})
    assert corpus.read(shar / "cuts.000001.jsonl.gz").keys() == ["cut.2"]
    for prefer in "audio", "features":
        corpus.apply(HEQ, shar, tmp_path / f"{prefer}.jsonl", prefer=prefer)
        written = lhotse.CutSet.from_file(tmp_path / f"{prefer}.jsonl").to_eager()
        lhotse.validate(written, read_data=True)
        assert [(cut.snr, cut.supervisions[0].text) for cut in written] == [(n, "HI") for n in range(3)]
    (shar / "features.000000.tar").write_bytes((shar / "features.000000.tar").read_bytes()[:3000])
    assert list(causes(shar)) == ["cut.0", "cut.1"]
    (shar / "cuts.000000.jsonl.gz").unlink()
    assert "cuts.000000.jsonl.gz is missing" in causes(shar)["cuts.000000"]


@pytest.mark.slow
def test_espnet_archives(tmp_path):
    def wrapped(mark, content):
        size = len(content).to_bytes((len(content).bit_length() + 7) // 8, "little")
        return mark + bytes([len(size)]) + size + content

    first = b"a " + wrapped(b"AUDIO", flac(0))
    (tmp_path / "data").write_bytes(first + b"b " + wrapped(b"AUDIO", flac(9)))
    (tmp_path / "wav.scp").write_text(f"a data:2\nb data:{len(first) + 2}\n")
    for source in tmp_path, tmp_path / "data", f"ark:cat {tmp_path}/data |":
        assert_same(read_all(source), {"a": samples(0), "b": samples(9)})
    (tmp_path / "segments").write_text("u b 0.01 0.02\n")
    assert_same(read_all(tmp_path), {"u": samples(9)[80:160]})
    array = npy_header((2, 3)) + np.arange(6, dtype="<f4").tobytes()
    (tmp_path / "data").write_bytes(
        b"a " + wrapped(b"NPY", array) + b"b PKL" + pickle.dumps(Trap(tmp_path / "sprung"))
    )
    np.testing.assert_array_equal(corpus.read(tmp_path / "data")["a"].values, np.arange(6).reshape(2, 3))
    assert "never loaded" in causes(tmp_path / "data")["b"] and not (tmp_path / "sprung").exists()


def test_the_notes_in_a_tar_are_read_right_or_named(tmp_path, caplog):
    notes = {"a.txt": "héllo".encode("cp1252"), "b.json": b'{"text": "hi"', "c.txt": "你好".encode("gbk")}
    notes |= {"d.meta.json": b"{}", "lost.txt": b"hi", "README.txt": b"hi"}
    path = write_tar(tmp_path / "in.tar", {f"{key}.flac": flac(0) for key in "abcd"} | notes)
    assert corpus.read(path)["a"].text == "héllo" and "Windows-1252" in caplog.text
    found, expected = causes(path), {"b": "not JSON", "c": "not UTF-8", "lost": "no audio"}
    assert list(found) == list(expected) and all(expected[key] in found[key] for key in found)
    write_tar(path, {"u.1.flac": flac(0), "u.1.txt": b"hi", "u.2.txt": b"ho"})
    assert list(causes(path)) == ["u.2"]
