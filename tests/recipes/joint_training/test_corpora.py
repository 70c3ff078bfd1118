"""What the recipe makes of a corpus: its faults, splits, noises and batches."""

import os
import threading
import unicodedata

import numpy as np
import pytest
import soundfile
from torch.testing import assert_close

from recipes.joint_training import runs
from recipes.joint_training.options import settings_for
from recipes.joint_training.own import OwnCorpus
from recipes.joint_training.telephone import Telephone
from recipes.noisy_speech import noise
from tests.recipes.joint_training.helpers import manifest


def test_faults_in_a_corpus_are_named(own, rows, tmp_path):
    soundfile.write(tmp_path / "click.wav", np.full(200, 0.1), 11025)
    click = {"audio_filepath": str(tmp_path / "click.wav"), "text": "ένα"}
    untranscribed, wordy = {"audio_filepath": rows[9]["audio_filepath"]}, rows[10] | {"text": "ένα " * 99}
    decomposed = rows[0] | {"text": f" {unicodedata.normalize('NFD', rows[0]['text'])}\t"}
    corpus = own([*rows[:9], untranscribed, wordy, click], [decomposed, rows[11] | {"text": "ένα!" * 99}])
    assert [row.key for row in corpus.rows["train"]] == list("012345678")
    assert [row.text for row in corpus.rows["test"]] == [rows[0]["text"], "ένα!" * 99]
    expected = [
        ("1 of the 12 utterances of --train are left out, since each has no transcript", ["9"]),
        ("shorter than one frame", ["click"]),
        ("--train are left out, since each has more characters than the network can write", ["10"]),
        ("--test are scored but cannot be right", ["11"]),
        ("1 of the 2 utterances of --test are also in --train", ["0"]),
        (f"99 of the {396 + len(rows[0]['text'])} characters of --test never occur", ["!"]),
    ]
    for note, (words, names) in zip(corpus.notes, expected, strict=True):
        assert words in note.message and note.names == names
    assert [row.frames for row in corpus.rows["train"]] == corpus.examples("train")[range(9)].lengths.tolist()


@pytest.mark.parametrize(
    ("num_speakers", "resampled", "count"), [(1, "utterances", 20), (10, "speakers", 10)]
)
def test_intervals_resample_speakers_only_if_there_are_enough(own, rows, num_speakers, resampled, count):
    spoken = [row | {"speaker": f"s{index % num_speakers}"} for index, row in enumerate(rows[:40])]
    corpus = own(spoken[:20], spoken[20:])
    kind, groups = corpus.groups("test")
    assert (kind, len(set(groups))) == (resampled, count)
    assert "Speakers of --test are also in --train" in str(corpus.notes[0])


def test_noise_and_rooms_are_divided_between_the_splits(own, rows, tmp_path):
    for name in "noise", "rooms/train", "rooms/test":
        (tmp_path / name).mkdir(parents=True)
    for name, frequency in ("a", 500), ("b", 2000), ("silent", 0):
        soundfile.write(
            tmp_path / f"noise/{name}.wav", np.sin(2 * np.pi * frequency * np.arange(8000) / 8000), 8000
        )
    for split, delay in ("train", 50), ("test", 80):
        response = np.zeros(200)
        response[[7, 7 + delay]] = 0.4, 0.3
        soundfile.write(tmp_path / f"rooms/{split}/a.wav", response, 11025, "FLOAT")
    plain = own(rows[:9], rows[:1])
    corpus = own(rows[:9], rows[:2], {"noise": [str(tmp_path / "noise")], "room": [str(tmp_path / "rooms")]})
    assert corpus.conditions == ["clean", "noise", "room", "all"] and corpus.notes[-1].names == ["silent"]
    for split, frequency, delay in ("test", 500, 80), ("train", 2000, 50):
        clean, noisy, room = (corpus.waveform(split, name, 0) for name in corpus.conditions[:3])
        added = noisy - clean
        assert np.abs(np.fft.rfft(added)).argmax() * 11025 / len(added) == pytest.approx(frequency, abs=2)
        assert (clean**2).sum() / (added**2).sum() == pytest.approx(10, rel=0.01)
        assert_close(room, 0.8 * clean + 0.6 * np.pad(clean, (delay, 0))[: len(clean)], atol=1e-5, rtol=0)
    # Another test set or more noise is scored anew, but does not train a clean recognizer again.
    assert corpus.name != plain.name
    assert (
        plain.training_name("clean")
        == corpus.training_name("clean")
        != corpus.training_name("multi-condition")
    )
    assert own([rows[0] | {"text": "ένα"}, *rows[1:9]], rows[:1]).training_name(
        "clean"
    ) != plain.training_name("clean")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_manifest_may_come_through_a_pipe(own, rows, tmp_path):
    from_files, pipe = own(rows[:4], rows[4:6]), tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=manifest, args=(pipe, rows[:4]), daemon=True).start()
    piped = OwnCorpus({"train": [str(pipe)], "test": [str(tmp_path / "test.jsonl")]}, {})
    assert_close(piped.examples("train")[3, 0], from_files.examples("train")[3, 0])


def test_a_small_corpus_gets_more_epochs_by_default(own, rows):
    corpus = own(rows, rows[:1])
    assert settings_for(corpus, None).epochs == -(-1300 * 4 // len(corpus.rows["train"]))
    assert settings_for(corpus, None, epochs=2).epochs == 2


def test_scored_noise_is_never_heard_in_training_or_tuning(digits, tmp_path):
    tuning = Telephone("synthetic", tmp_path, tuning=True)
    assert (digits.scored, tuning.scored) == (["test"], ["dev"]) and digits.name != tuning.name
    heard = {*digits.training_noises, *tuning.training_noises, *tuning.unseen_noises}
    assert not heard & set(digits.unseen_noises) and not set(tuning.unseen_noises) & set(
        tuning.training_noises
    )


def test_the_errors_in_noise_are_the_mean_over_every_noise_and_snr(digits):
    said = [row.text for row in digits.rows["test"]]
    passes = iter([said, *[[""] * len(said)] * 5, *[said] * 15])
    words = runs.score(digits, "test", lambda examples: next(passes))["words"]
    assert not any(words["clean"]) and words["noise"] == [total / 4 for total in words["total"]]
    clean, noisy = (digits.waveform("test", version, 0) for version in ("clean", "10dB-3"))
    assert digits.utterances["test"][0].level ** 2 / np.mean((noisy - clean) ** 2) == pytest.approx(
        10, rel=0.01
    )


def test_clean_training_fetches_only_the_noises_that_it_is_scored_in(digits, monkeypatch):
    fetched = []
    monkeypatch.setattr(digits.noise, "fetch", fetched.extend)
    digits.check("clean")
    assert tuple(fetched) == noise.NOISE_SETS["B"]


def test_processes_share_each_batch(digits):
    examples = digits.examples("train")
    whole, *parts = (examples.loader(8, [0], *share).sampler for share in [(0, 1), (0, 2), (1, 2)])
    assert [sorted(a + b) for a, b in zip(*parts, strict=True)] == list(map(sorted, whole))
    assert sorted(np.concatenate(whole)) == list(range(48))
