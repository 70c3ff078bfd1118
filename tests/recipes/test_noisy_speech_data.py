"""The noisy-speech recipe's downloads, corpora and noise."""

import functools
import hashlib
import http.server
import io
import tarfile
import threading

import numpy as np
import pytest
import soundfile

from recipes.noisy_speech import download
from recipes.noisy_speech.data import digit_strings, hold_out, load_corpus, read_lexicon
from recipes.noisy_speech.download import SOURCES, Source, content_checksum, fetch, locate
from recipes.noisy_speech.noise import NOISE_SETS, Noise, Utterance, active_level, channel, telephone_band
from recipes.noisy_speech.stages import stage

MEMBERS = ("etc/*.txt", "wav/*.wav", "wav/*.flac")
SAMPLES = np.arange(-400, 400, dtype=np.int16)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A folder, and the address at which this process serves it."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("TORCHHEQ_DATA", raising=False)
    (tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01]).start()
        yield tmp_path / "served", f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def write_archive(path, samples=SAMPLES):
    audio = io.BytesIO()
    soundfile.write(audio, samples, 8000, format="WAV")
    files = {"etc/a.txt": b"ONE TWO\r\n", "wav/a.wav": audio.getvalue(), "LICENSE": b"free", "other.py": b""}
    with tarfile.open(path, "w:gz") as tar:
        for name, content in {**files, "../etc/outside.txt": b"no"}.items():
            member = tarfile.TarInfo(f"corpus-abc/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


@pytest.fixture
def archive(server, tmp_path):
    """A source whose checksum comes from a FLAC copy of the WAV that is served."""
    for name in ("etc", "wav"):
        (tmp_path / "copy" / name).mkdir(parents=True)
    (tmp_path / "copy/etc/a.txt").write_text("ONE TWO\n")
    soundfile.write(tmp_path / "copy/wav/a.flac", SAMPLES, 8000)
    write_archive(server[0] / "c.tar.gz")
    return Source(f"{server[1]}/c.tar.gz", content_checksum(tmp_path / "copy", MEMBERS), MEMBERS)


def test_an_archive_is_downloaded_once_and_only_its_wanted_files_are_kept(
    archive, server, tmp_path, monkeypatch
):
    monkeypatch.setattr(download, "SOURCES", {"corpus": archive})
    root = locate("corpus", tmp_path / "exp")
    kept = {path.relative_to(root.parent).as_posix() for path in root.parent.rglob("*") if path.is_file()}
    assert kept == {"corpus/etc/a.txt", "corpus/wav/a.wav", "corpus/LICENSE"}
    (server[0] / "c.tar.gz").unlink()
    assert locate("corpus", tmp_path / "exp") == root


@pytest.mark.parametrize(
    ("fault", "message"),
    [("changed", "checksum"), ("cut", "not the expected"), ("page", "not the expected"), ("gone", "404")],
)
def test_a_bad_archive_leaves_nothing_behind(archive, server, tmp_path, fault, message):
    path = server[0] / "c.tar.gz"
    if fault == "changed":
        write_archive(path, SAMPLES + 1)
    elif fault == "gone":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:600] if fault == "cut" else b"<html>")
    with pytest.raises(OSError, match=message):
        fetch(archive, tmp_path / "data/corpus")
    assert not list((tmp_path / "data").iterdir())


def test_a_file_is_kept_only_with_the_right_checksum(server, tmp_path):
    (server[0] / "n.ogg").write_bytes(b"noise")
    target = tmp_path / "data/n.ogg"
    with pytest.raises(OSError, match="checksum"):
        fetch(Source(f"{server[1]}/n.ogg", hashlib.sha256(b"other").hexdigest()), target)
    assert not list(target.parent.iterdir())
    fetch(Source(f"{server[1]}/n.ogg", hashlib.sha256(b"noise").hexdigest()), target)
    assert target.read_bytes() == b"noise"


def test_torchheq_data_replaces_the_download(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "SOURCES", {})
    monkeypatch.setenv("TORCHHEQ_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="unset TORCHHEQ_DATA"):
        locate("an4", tmp_path / "exp")
    (tmp_path / "an4").mkdir()
    assert locate("an4", tmp_path / "exp") == tmp_path / "an4"


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.slow
def test_the_pinned_checksums_are_those_of_the_data(data, name):
    source, path = SOURCES[name], data / name
    found = (
        content_checksum(path, source.members)
        if source.members
        else hashlib.sha256(path.read_bytes()).hexdigest()
    )
    assert found == source.sha256


def test_a_stage_is_redone_only_if_its_settings_change_or_its_file_is_damaged(tmp_path):
    calls = []

    def run(settings):
        return stage(tmp_path, "s", settings, lambda: calls.append(1) or {"call": np.array(len(calls))})[
            "call"
        ]

    assert [run({"a": 1}), run({"a": 1}), run({"a": 2}), run({"a": 1})] == [1, 1, 2, 1]
    for path in (tmp_path / "stages").iterdir():
        path.write_bytes(path.read_bytes()[:50])
    assert run({"a": 1}) == 3


def tone(frequency, seconds=1.0, rate=8000):
    return np.sin(2 * np.pi * frequency * np.arange(round(seconds * rate)) / rate).astype(np.float32)


def decibels(samples):
    return 10 * np.log10(np.mean(samples**2))


def test_the_active_level_follows_the_counters_of_p56():
    samples = 0.1 * np.concatenate(
        [tone(0, 0.5), tone(500, 0.6), tone(0, 1), 0.3 * tone(700, 0.4), tone(0, 0.5)]
    )
    thresholds, decay = 2.0 ** np.arange(-15, 0), np.exp(-1 / 240)
    active, since, first, second = np.zeros(15), np.full(15, 1600), 0.0, 0.0
    for value in np.abs(samples).tolist():
        first = decay * first + (1 - decay) * value
        second = decay * second + (1 - decay) * first
        since = np.where(second >= thresholds, 0, since + 1)
        active += since <= 1600
    levels = 10 * np.log10((samples**2).sum() / active[active > 0])
    expected = np.interp(-15.9, 20 * np.log10(thresholds[active > 0]) - levels, levels)
    assert 20 * np.log10(active_level(samples)) == pytest.approx(expected, abs=0.05)
    assert expected > decibels(samples) + 2.5
    assert active_level(np.zeros(10)) == 0


@pytest.mark.parametrize(("frequency", "response"), [(200, -13), (500, -6), (1000, -4), (2000, 0), (3000, 2)])
def test_the_channel_of_set_c(frequency, response):
    assert decibels(channel(tone(frequency))) - decibels(tone(frequency)) == pytest.approx(response, abs=1)


def test_the_telephone_band():
    low, middle, high = (decibels(telephone_band(tone(f, rate=44100), 44100)) for f in (100, 1000, 6000))
    assert middle == pytest.approx(-3.01, abs=0.1)
    assert max(low, high) < -30


@pytest.fixture
def noise():
    generator = np.random.default_rng(0)
    return Noise(
        {name: generator.normal(size=20000).astype("f4") for name in NOISE_SETS["A"] + NOISE_SETS["B"]}
    )


def utterances(count, speakers=1, seconds=0.2):
    return [Utterance(f"u{i:02d}", f"s{i % speakers}", ("A",), tone(440, seconds), 0.5) for i in range(count)]


@pytest.mark.parametrize("seconds", [0.2, 3])
def test_noise_is_added_at_the_snr_and_is_seeded(noise, seconds):
    clean = utterances(4, seconds=seconds)
    noisy = noise.add(clean, "test", "A", 10)
    for before, after in zip(clean, noisy, strict=True):
        assert 20 * np.log10(0.5) - decibels(after.samples - before.samples) == pytest.approx(10, abs=0.01)
    assert np.array_equal(noise.add(clean, "test", "A", 10)[0].samples, noisy[0].samples)
    assert not np.array_equal(noise.add(clean, "test", "A", 10, copy=1)[0].samples, noisy[0].samples)


def test_splits_never_hear_the_same_noise(noise):
    parts = [noise.stretch("car", split) for split in ("train", "development", "test")]
    assert np.array_equal(np.concatenate(parts), noise.recordings["car"])
    for name in "BC":
        with pytest.raises(ValueError, match="kept for the test split"):
            noise.add(utterances(2), "development", name, 10)


def test_multi_condition_speech_has_equal_parts(noise):
    clean = utterances(20)
    added = [b.samples - a.samples for a, b in zip(clean, noise.multi_condition(clean), strict=True)]
    snrs = sorted(round(20 * np.log10(0.5) - decibels(item)) for item in added if item.any())
    assert snrs == [5] * 4 + [10] * 4 + [15] * 4 + [20] * 4


@pytest.mark.parametrize("speakers", [1, 12])
def test_a_sixth_is_held_out(speakers):
    train, development = hold_out(utterances(24, speakers))
    assert (len(train), len(development)) == (20, 4)
    assert speakers == 1 or not {u.speaker for u in train} & {u.speaker for u in development}


def test_a_lexicon_is_read_however_it_was_saved(tmp_path):
    (tmp_path / "l").write_bytes(b"\xef\xbb\xbfA\tAH0\r\n\r\n;;; note\r\nA(2) EY1\r\nA AH1\r\n")
    assert read_lexicon(tmp_path / "l") == {"A": [("AH",), ("EY",)]}


@pytest.mark.slow
def test_an4_splits_share_no_speaker(data, tmp_path):
    corpus = load_corpus("an4", folder=tmp_path)
    assert (len(corpus.train) + len(corpus.development), len(corpus.test)) == (948, 130)
    splits = [{u.speaker for u in split} for split in (corpus.train, corpus.development, corpus.test)]
    assert len(set.union(*splits)) == sum(map(len, splits))
    assert corpus.test[3].words == ("GO",)


def test_digit_strings_use_each_test_recording_once(data):
    words = [word for utterance in digit_strings("test") for word in utterance.words]
    assert np.unique(words, return_counts=True)[1].tolist() == [30] * 10
