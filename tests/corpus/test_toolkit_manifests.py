"""The manifests of NeMo, WeNet, SpeechBrain and Common Voice, laid out as their sources read and write them."""

import csv
import gzip
import io
import json

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import assert_same, read_all, write_audio
from tests.corpus.test_lists import SAVED
from torchheq import corpus
from torchheq.corpus import CorpusError

TEXTS = ['"Yes, he said', "déjà vu; no"]


@pytest.fixture
def audio(tmp_path):
    return {
        key: write_audio(tmp_path / f"clips/{key}.wav", 1.003, seed=n)[:, 0] for n, key in enumerate("ab")
    }


def rows(names):
    """Two utterances, with these names for the id, the path, the speaker and the text."""
    values = [(key, f"clips/{key}.wav", f"s{key}", text) for key, text in zip("ab", TEXTS, strict=True)]
    return [
        {name: value for name, value in zip(names.split(), row, strict=True) if name != "-"} for row in values
    ]


def json_lines(items):
    return "".join(json.dumps(item, ensure_ascii=False) + "\n" for item in items)


def table(items, separator=",", **options):
    file = io.StringIO()
    writer = csv.DictWriter(file, items[0], delimiter=separator, lineterminator="\n", **options)
    writer.writeheader()
    writer.writerows(items)
    return file.getvalue()


NEMO = [row | {"duration": 1.0} for row in rows("- audio_filepath speaker text")]
SPEECHBRAIN = [row | {"duration": 1.003} for row in rows("ID wav spk_id wrd")]
COMMON_VOICE = [row | {"path": row["path"][6:], "age": ""} for row in rows("- path client_id sentence")]
MANIFESTS = {
    "nemo.json": json_lines(NEMO),
    "data.list": json_lines(rows("key wav speaker txt")),
    "speechbrain.csv": table(SPEECHBRAIN),
    "speechbrain.json": json.dumps(
        {r.pop("ID"): r for r in rows("ID wav spk_id words")}, indent=2, ensure_ascii=False
    ),
    "validated.tsv": "".join(
        "\t".join(row) + "\n" for row in [COMMON_VOICE[0], *(r.values() for r in COMMON_VOICE)]
    ),
}
WAYS = {
    name: SAVED[name] for name in SAVED if name not in ("backslashes", "decomposed accents", "blank lines")
} | {
    "Windows-1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "title": lambda text: f"Training set, May\n\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n \t\n").encode(),
}


def assert_read(path, audio):
    assert_same(read_all(path), audio)
    assert [(u.speaker, u.text) for u in corpus.read(path)] == [("sa", TEXTS[0]), ("sb", TEXTS[1])]


@pytest.mark.parametrize("name", MANIFESTS)
def test_a_manifest_reads_the_same_however_it_was_saved(tmp_path, audio, name):
    for way, save in WAYS.items():
        (path := tmp_path / f"{way} {name}".upper()).write_bytes(save(MANIFESTS[name]))
        assert_read(path, audio)


@pytest.mark.parametrize("items", [SPEECHBRAIN, COMMON_VOICE])
@pytest.mark.parametrize("separator", ",;\t|")
def test_a_table_reads_the_same_from_any_spreadsheet(tmp_path, audio, items, separator):
    shuffled = [{"": "", **{f" {name.title()} ": row[name] for name in reversed(row)}} for row in items]
    texts = [
        table(items, separator),
        table(items, separator, quoting=csv.QUOTE_ALL),
        table(shuffled, separator),
    ]
    texts += [
        f"sep={separator}\n{texts[0]}{3 * separator}\n",
        table(items[:1], separator) + table(items[1:], separator),
    ]
    for text in texts:
        (tmp_path / "in.txt").write_text(
            text.replace("1.003", "1,003") if separator == ";" else text, "utf-8"
        )
        assert_read(tmp_path / "in.txt", audio)


@pytest.mark.parametrize("text", ["one\ttwo", "one\ntwo", '"Hi," she said'])
def test_a_spreadsheet_may_quote_a_sentence_of_common_voice(tmp_path, audio, text):
    (tmp_path / "in.tsv").write_text(
        table([COMMON_VOICE[0] | {"sentence": text}, COMMON_VOICE[1]], "\t"), "utf-8"
    )
    assert [utterance.text for utterance in corpus.read(tmp_path / "in.tsv")] == [text, TEXTS[1]]


@pytest.mark.parametrize(
    ("name", "column", "start", "end"),
    [
        ("in.tsv", "path", 0.3, 1.3),
        ("in.tsv", "path", 2400, 10400),
        ("metadata.csv", "file_name", 2400, 10400),
    ],
)
def test_a_clip_that_keeps_its_times_is_not_cut_again(tmp_path, audio, name, column, start, end):
    row = {"client_id": "sa", column: "clips/a.wav", "sentence": "Yes", "start": start, "end": end}
    path, separator = tmp_path / name, "\t" if name.endswith("tsv") else ","
    path.write_text(table([row], separator))
    with pytest.raises(CorpusError, match=r"starts at 0\.3 s.*cut already"):
        list(corpus.read(path))
    path.write_text(table([row | {"end": 2 * start}], separator))
    (utterance,) = corpus.read(path)
    np.testing.assert_array_equal(utterance.values, audio["a"][2400:4800])


def test_a_split_of_common_voice_may_lie_below_its_clips(tmp_path, audio):
    (tmp_path / "splits").mkdir()
    (tmp_path / "splits/mine.tsv").write_text(MANIFESTS["validated.tsv"], "utf-8")
    assert_read(tmp_path / "splits/mine.tsv", audio)


def test_json_may_be_a_list_or_indented_with_any_case(tmp_path, audio):
    upper = [{name.upper(): value for name, value in row.items()} for row in NEMO]
    for text in (
        json.dumps(NEMO),
        json.dumps(upper, indent=1),
        "\n".join(json.dumps(r, indent=1) for r in NEMO),
    ):
        (tmp_path / "in.json").write_text(text)
        assert_read(tmp_path / "in.json", audio)


def test_nemo_offsets_durations_and_repeated_lines(tmp_path, audio):
    spans = [
        {"duration": 0.5},
        {"offset": 0.25, "duration": 0.5},
        {"offset": 0, "duration": 1.0},
        {"offset": 0.5},
    ]
    (tmp_path / "in.json").write_text(json_lines({"audio_filepath": "clips/a.wav"} | span for span in spans))
    a = audio["a"]
    expected = {"a": a[:4000], "a-000000250": a[2000:6000], "a-copy2": a[:8000], "a-000000500": a[4000:]}
    assert_same(read_all(tmp_path / "in.json"), expected)


def test_wenet_segments(tmp_path, audio):
    (tmp_path / "in").write_text(
        json_lines([{"key": "k", "wav": "clips/a.wav", "txt": "", "start": 0.25, "end": 0.5}])
    )
    assert_same(read_all(tmp_path / "in"), {"k": audio["a"][2000:4000]})


def test_speechbrain_placeholders_samples_and_seconds(tmp_path, audio):
    stereo = write_audio(tmp_path / "call.wav", 1.0, channels=2)
    (tmp_path / "save").mkdir()
    (tmp_path / "save/in.csv").write_text(
        "ID, duration, wav, start, stop, channel\n"
        "samples, 1.003, $data_root/clips/a.wav, 100, 900\n"
        "rest, 1.003, $data_root/clips/a.wav, 100, 100\n"
        "seconds, 0.25, call.wav, 0.5, 0.75, B\n"
    )
    expected = {"samples": audio["a"][100:900], "rest": audio["a"][100:]}
    assert_same(read_all(tmp_path / "save/in.csv"), expected | {"seconds": stereo[4000:6000, 1]})
    path = "{data_root}/clips/a.wav"
    members = {
        "samples": {"wav": {"file": path, "start": 100, "stop": 900}},
        "rest": {"wav": {"files": [path], "start": 100}},
    }
    (tmp_path / "save/in.json").write_text(json.dumps(members))
    assert_same(read_all(tmp_path / "save/in.json"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"audio_filepath": "clips/a.wav", "duration": 9}', r"in:1.*beyond the end"),
        (
            '{"audio_filepath": "clips/a.wav", "duration": "long"}',
            "in:1: its duration, 'long', is not a time",
        ),
        ('{"audio_filepath": "clips/a.wav"}\n{"text": "hi"}', "in:2: it has no 'audio_filepath'"),
        ('{"audio_filepath": "clips/a.wav"}\n{"audio_filepath": "cl', "in:2: this is not JSON"),
        ('{"key": "k", "wav": "touch ran |"}', "--allow-commands"),
        ('{"key": "k", "wav": "clips/a.wav", "start": 0.5, "end": 0.25}', "cannot run from"),
        ('{"a": {"wav": "clips/a.wav"}, "a": {"wav": "clips/b.wav"}}', "duplicate key 'a'"),
        ('{"a": {"wav": {"files": ["clips/a.wav", "clips/b.wav"]}}}', "in 2 files"),
        ("ID,wav\na,$root/gone.wav", r"Run from the folder that \$root stands for"),
        ("ID,wav\na,clips/a.wav\na,clips/b.wav", "in:3: duplicate key"),
        ("ID,duration,wav\na,60,clips/a.wav", "1.00 s of audio, but its duration is given as 60 s"),
        ("ID,duration,wav,start,stop\na,0.5,clips/a.wav,250,750", "its duration is given as 0.5 s"),
        ("ID,wav\na,clips/a.wav,more", "in:2: it has 3 cells"),
        ('ID,wav,wrd\na,clips/a.wav,"open\nb,clips/b.wav,hi', "in:2: the row cannot be split"),
        ("ID;duration;wav;start;stop\na;1;clips/a.wav;0;4,000", "must be samples"),
        ("client_id\tpath\nx\tgone.mp3", r"in:2.*gone\.mp3: No such file"),
    ],
)
def test_mistakes_are_placed(tmp_path, audio, text, message):
    (tmp_path / "in").write_text(text)
    with pytest.raises(CorpusError, match=message):
        read_all(tmp_path / "in")


def test_text_in_another_code_page_is_not_taken_for_western(tmp_path, audio, caplog):
    (tmp_path / "in").write_bytes(MANIFESTS["data.list"].encode("cp1252"))
    corpus.read(tmp_path / "in")
    assert "in:2 is not UTF-8" in caplog.text
    (tmp_path / "in").write_bytes('{"key": "k", "wav": "clips/a.wav", "txt": "你好"}'.encode("gbk"))
    with pytest.raises(CorpusError, match="save it as UTF-8"):
        corpus.read(tmp_path / "in")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.json", b'{"data": [1, 2]}'),
        ("a.json", b"[1, 2, 3]"),
        ("a.jsonl", b'{"id": "a", "sound": "a.wav"}'),
        ("a.jsonl", 2 * b'{"audio": {"path": "a.wav"}, "sentence": "x"}\n'),
        ("a.json", b'{"config": {"path": "/x/y", "n": 3}, "lr": 3}'),
        ("a.csv", b"name,length\na,1\n"),
        ("a.txt", b"Notes [draft]\n"),
        ("a.xlsx", b"PK\3\4" + bytes(22) + b"\5\0\0\0a.xml"),
        ("a.png", b"\x89PNG\r\n\x1a\n" + bytes(99)),
        ("a.h5", b"\x89HDF\r\n\x1a\n" + np.random.default_rng(0).bytes(5000)),
    ],
)
def test_an_unknown_file_is_called_unknown(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(
        CorpusError, match=r"is in an unknown format\. torchheq reads: .*Parquet.*NeMo.*Common Voice"
    ):
        corpus.read(tmp_path / name)


def test_other_fields_reach_the_output(tmp_path, audio):
    (tmp_path / "in.json").write_text(json_lines(row | {"lang": "fr", "snr": 12.5} for row in NEMO))
    corpus.apply(torchheq.CMN(), tmp_path / "in.json", tmp_path / "out.jsonl")
    (part,) = json.loads((tmp_path / "out.jsonl").read_text().splitlines()[1])["supervisions"]
    assert [part[name] for name in ("text", "speaker", "language", "custom")] == [
        TEXTS[1],
        "sb",
        "fr",
        {"snr": 12.5},
    ]
    corpus.apply(torchheq.CMN(), tmp_path / "in.json", tmp_path / "data", format="kaldi")
    assert (tmp_path / "data/text").read_text("utf-8") == f"a {TEXTS[0]}\nb {TEXTS[1]}\n"


def test_gigaspeechs_unknown_speaker_is_no_speaker(tmp_path):
    write_audio(tmp_path / "a.wav", 1)
    (tmp_path / "in.csv").write_text("ID,audio_path,speaker\nk,a.wav,N/A\nl,a.wav,Ann\n")
    assert [item.speaker for item in corpus.read(tmp_path / "in.csv")] == [None, "Ann"]


@pytest.mark.parametrize(
    ("text", "key", "span"),
    [
        ("ID,audio_path,begin_time,end_time,duration\nk,long.wav,1.0,3.5,2.5", "k", (1, 3.5)),
        ("ID,audio_path,begin_time,end_time,duration\nk,long.wav,60.0,65.0,5.0", "k", (0, 5)),  # a clip
        ("ID,audio_path,begin_time,end_time,duration\nk,long.wav,0.25,5.25,5.0", "k", (0, 5)),
        ("ID,duration,start,wav\nk,2.0,1.0,long.wav", "k", (1, 3)),
        ("ID,duration,start,wav\nk,2.0,1.25,long.wav", "k", (1.25, 3.25)),
        ("ID,duration,start,wav\nk,2.0,0.0,long.wav", "k", (0, 2)),
        ("ID,wav,start,end\nk,long.wav,1.0,3.0", "k", (1, 3)),
        ("ID,wav,start,stop\nk,long.wav,8000.0,16000.0", "k", (1, 2)),
        ("ID,duration,path,start,stop,sentence\nk,2.0,long.wav,0,16000,hi", "k", (0, 2)),
        ("path,sentence,start,end\nlong.wav,hi,1.5,3.5", "long-000001500", (1.5, 3.5)),
        ('{"key": "k", "wav": "long.wav", "offset": 1.0, "duration": 2.0}', "k", (1, 3)),
        ("ID,duration,wav\nk,5000,long.wav", "k", (0, 5)),
    ],
)
def test_times_as_recipes_write_them(tmp_path, caplog, text, key, span):
    samples = write_audio(tmp_path / "long.wav", 5)[:, 0]
    (tmp_path / "in").write_text(text)
    assert_same(read_all(tmp_path / "in"), {key: samples[int(8000 * span[0]) : int(8000 * span[1])]})
    assert not caplog.text


def test_times_that_are_rough_or_in_doubt(tmp_path, audio, caplog):
    (tmp_path / "in").write_text("ID,duration,wav\na,2,clips/a.wav\nb,0.5,clips/b.wav\n")
    assert_same(read_all(tmp_path / "in"), audio)
    assert caplog.text.count("its duration is given as") == 1
    write_audio(tmp_path / "long.wav", 250, rate=1000)
    (tmp_path / "in").write_text("ID,wav,start,end\na,long.wav,0,240\n")
    with pytest.raises(CorpusError, match="both as samples and as seconds"):
        read_all(tmp_path / "in")


def test_a_table_that_ends_inside_a_row(tmp_path, audio):
    text = "ID,wav,wrd,note\na,clips/a.wav,hi,\nb,clips/b.wav"
    for whole in text + "\n", text + ",ho":  # an editor has dropped empty cells
        (tmp_path / "in").write_text(whole)
        assert_same(read_all(tmp_path / "in"), audio)
    (tmp_path / "in").write_text(text)
    with pytest.raises(CorpusError, match=r"in:3: the file ends after 2 of this row's 4 cells"):
        corpus.read(tmp_path / "in")
