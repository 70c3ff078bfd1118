import json
import re
import shutil
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import jiwer
import numpy as np
import pytest
import soundfile
import torch
from click.testing import CliRunner
from lightning.pytorch import Callback
from scipy import signal
from torch.testing import assert_close

import torchheq
from recipes.joint_training import training
from recipes.joint_training.__main__ import main
from recipes.joint_training.librispeech import runs, step_time, tables
from recipes.joint_training.librispeech.conditions import CONDITIONS
from recipes.joint_training.librispeech.data import SPLITS, Corpus
from recipes.joint_training.librispeech.front_ends import EXTRAS, PCEN, RootCompression
from recipes.joint_training.librispeech.recognizer import Recognizer, Settings

ROOT = Path(__file__).parents[2]
TINY = Settings(width=16, depth=1, epochs=1)
OPTIONS = "--width", 16, "--depth", 1, "--epochs", 1, "--accelerator", "cpu"
ECHOES = {"train": 50, "dev": 80, "test": 110}


def run(*arguments):
    return CliRunner().invoke(main, ["librispeech", *map(str, arguments)])


def prepare(root, data, train="flac"):
    parts = [f"--train={root / train / 'train'}", *(f"--{s}={root / 'flac' / s}" for s in SPLITS[1:])]
    return run(
        "prepare", "--data", data, *parts, *(f"--{k}={root / k}" for k in ("rooms", "noises", "devices"))
    )


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Synthetic speech in LibriSpeech's layout. Each split has its own echo, tone and filter."""
    root = tmp_path_factory.mktemp("librispeech")
    waveforms, lengths, texts, rate = torchheq.audio.synthetic_speech()
    for index, split in enumerate(["train"] * 8 + ["dev"] * 2 + ["test"] * 3):
        samples = signal.resample_poly(waveforms[index, : lengths[index]].numpy(), 16000, rate) / 2
        for suffix in "flac", "ogg":
            folder = root / suffix / split / str(index) / "1"
            folder.mkdir(parents=True)
            soundfile.write(folder / f"{index}-1-0.{suffix}", samples, 16000)
            (folder / f"{index}-1.trans.txt").write_text(f"{index}-1-0 {texts[index].upper()}\n")
    for split, delay in ECHOES.items():
        room = np.zeros(200)
        room[[7, 7 + delay]] = 0.4, 0.3
        sources = {
            "rooms": room,
            "noises": 0.1 * np.sin(np.arange(999) * delay / 100),
            "devices": [0.3, -0.4],
        }
        for kind, samples in sources.items():
            (root / kind / split).mkdir(parents=True)
            soundfile.write(root / kind / split / "a.wav", samples, 16000, "FLOAT")
    assert prepare(root, root / "data").exit_code == 0
    return root


@pytest.fixture(scope="module")
def corpus(root):
    return Corpus(root / "data", root / "cache")


@pytest.mark.parametrize("split", SPLITS)
def test_each_split_is_heard_through_its_own_sources(corpus, split):
    clean, noisy, room, device, everything = (corpus.waveform(split, name, 1) for name in CONDITIONS)
    assert np.array_equal(clean, soundfile.read(corpus.rows[split][1]["path"], dtype="float32")[0])
    echoed = 0.8 * clean + 0.6 * np.pad(clean, (ECHOES[split], 0))[: len(clean)]
    assert_close(room, echoed, atol=1e-5, rtol=0)
    assert_close(device, signal.lfilter([0.6, -0.8], 1, clean).astype("float32"), atol=1e-5, rtol=0)
    noise = noisy - clean
    assert 10 * np.log10((clean**2).sum() / (noise**2).sum()) == pytest.approx(10, abs=0.01)
    frequency = 2 * np.pi * np.abs(np.fft.rfft(noise)).argmax() / len(noise)
    assert frequency == pytest.approx(ECHOES[split] / 100, abs=0.01)
    chained = signal.lfilter([0.6, -0.8], 1, room + noise * np.linalg.norm(room) / np.linalg.norm(clean))
    assert_close(everything, chained.astype("float32"), atol=1e-5, rtol=0)


def test_mixtures_differ_and_repeat(corpus):
    first, again, second = ([corpus.waveform("train", k, i).tobytes() for i in range(8)] for k in (0, 0, 1))
    assert first == again != second


def test_scored_speech_gets_the_codec_of_lossy_training_speech(root, corpus, tmp_path):
    prepare(root, tmp_path, "ogg")
    lossy = Corpus(tmp_path)
    original, coded = corpus.waveform("test", "clean", 0), lossy.waveform("test", "clean", 0)
    assert 0.01 < np.linalg.norm(coded - original) / np.linalg.norm(original) < 0.5
    assert lossy.name != corpus.name


def test_features_are_made_only_for_a_batch_and_then_kept(root, tmp_path, monkeypatch):
    examples = Corpus(root / "data", tmp_path).examples("train", 0)
    assert not list(tmp_path.iterdir())
    batch = examples[2, 5]
    assert sorted(path.name for path in tmp_path.rglob("*.npy")) == ["2.npy", "5.npy"]
    assert_close(Corpus(root / "data").examples("train", 0)[2, 5], batch)
    monkeypatch.delattr(Corpus, "waveform")
    assert_close(examples[2, 5], batch)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "precision"), [("convolutional", "32-true"), ("conformer", "bf16-mixed")]
)
def test_the_layer_trains_with_each_network(corpus, tmp_path, network, precision):
    if network == "conformer":
        pytest.importorskip("torchaudio", exc_type=(ImportError, OSError))
    losses = []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, outputs, *_):
            losses.append(outputs["loss"].item())

    settings = replace(TINY, network=network, precision=precision, epochs=5, learning_rate=0.02)
    runs.train(settings, corpus, tmp_path, callbacks=[Watch()], accelerator="cpu", enable_progress_bar=False)
    checkpoint = tmp_path / runs.run_name(settings, corpus) / training.CHECKPOINT
    assert sum(losses[-2:]) < 0.7 * sum(losses[:2])
    assert all(
        p.isfinite().all() and p.all() for p in training.load(checkpoint, Recognizer).front_end.parameters()
    )
    assert run("transcribe", checkpoint, corpus.rows["dev"][0]["path"]).stdout.startswith("8-1-0\t")


def test_errors_are_counted_as_jiwer_counts_them(corpus, monkeypatch):
    recognizer, heard = Recognizer.create(replace(TINY, batch_size=2)), "ONE TOO FOUR"
    monkeypatch.setattr(recognizer, "transcribe", lambda features, lengths: [heard] * len(lengths))
    record = runs.score(recognizer, corpus, "test")
    assert record["speakers"] == ["10", "11", "12"]
    for unit, rate in ("characters", jiwer.cer), ("words", jiwer.wer):
        rates = np.divide(record[unit]["room"], record[unit]["total"])
        assert rates == pytest.approx([rate(row["text"], heard) for row in corpus.rows["test"]])


@pytest.mark.slow
def test_compare_stores_each_run_and_never_repeats_it(root, tmp_path, monkeypatch):
    places = "--data", root / "data", "--folder", tmp_path / "runs", "--results", tmp_path / "results"
    arguments = (
        "compare",
        "--front-end",
        "root",
        "--training",
        "multi-condition",
        "--seeds",
        1,
        *OPTIONS,
        *places,
    )
    first = run(*arguments).stdout
    assert sorted(re.findall(r"^\| `(\w+)` \| 1 ", first, re.M)) == ["cmvn", "root"]
    shutil.rmtree(tmp_path / "runs")
    monkeypatch.delattr(runs, "train")
    assert run(*arguments).stdout == first == run("table", *places[-2:]).stdout


@pytest.mark.slow
def test_the_command_trains_on_two_processes_with_loaders(root, tmp_path):
    places = "--data", root / "data", "--folder", tmp_path, "--results", tmp_path, "--no-cache"
    options = "--front-end", "global-mvn", "--devices", 2, "--workers", 1, *OPTIONS, *places
    command = [sys.executable, "-m", "recipes.joint_training", "librispeech", "train", *map(str, options)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0 and result.stdout.count("| `global-mvn` |") == 1, result.stderr
    assert len(list(tmp_path.glob("*.json"))) == 1
    frames = torch.cat([Corpus(root / "data").features("train", "clean", i) for i in range(8)])
    assert_close(training.load(*tmp_path.glob("*/last.ckpt"), Recognizer).front_end.mean, frames.mean(0))


def test_bad_input_gets_a_message(root, tmp_path):
    def broken(name, old, new):
        folder = shutil.copytree(root / "data", tmp_path / str(len(list(tmp_path.iterdir()))))
        (folder / name).write_text((folder / name).read_text().replace(old, new))
        return "train", "--data", folder, "--folder", folder

    (tmp_path / "other.json").write_text("[]")
    for arguments, message in [
        (("train", "--data", tmp_path), "that `prepare` has filled"),
        (broken("librispeech/dev.tsv", "\t8\t", "\t1\t"), "speaker is in two"),
        (broken("librispeech/train.tsv", "E", "é"), "has 'é'"),
        (broken("librispeech/test.tsv", "10-1-0", "gone"), "gone.flac"),
        (broken("librispeech/test.tsv", "seconds", "length"), "seconds"),
        (broken("rir/rir.tsv", "\tdev\t", "\ttest\t"), "split is 'dev'"),
        (("compare", "--data", root / "data", "--front-end", "robust"), "takes audio"),
        (("table", "--results", tmp_path), "not the record of a run"),
        (("table", "--results", root / "rooms"), "holds no runs"),
    ]:
        result = run(*arguments)
        assert isinstance(result.exception, SystemExit) and message in result.stderr
    assert "Delete the old lists" in prepare(root, root / "data").stderr


@pytest.mark.parametrize("front_end", EXTRAS)
def test_an_utterance_scores_the_same_alone_and_in_a_batch(corpus, front_end):
    recognizer = Recognizer.create(replace(TINY, front_end=front_end)).eval()
    features = corpus.examples("test", "noise")[0, 1].features
    recognizer.front_end.fit([corpus.features("train", "noise", i) for i in range(4)])
    scores, _ = recognizer(features, torch.tensor([101, features.shape[1]]))
    assert_close(scores[:1, :26], recognizer(features[:1, :101], torch.tensor([101]))[0], atol=2e-3, rtol=0)


def test_the_stored_runs_are_printed():
    tables = run("table").output.strip()
    assert "`tiny-conformer`" in tables and "| `learnable` | 3 |" in tables


def test_the_controls_follow_their_equations():
    log_mels = 12 + 3 * torch.randn(3000, 4, generator=torch.Generator().manual_seed(0))
    energy = log_mels.double().exp().numpy()
    smooth = signal.lfilter([0.025], [1, -0.975], energy, axis=0, zi=0.975 * energy[:1])[0]
    expected = (energy / smooth**0.98 + 2) ** 0.5 - 2**0.5
    assert_close(PCEN(4)(log_mels), torch.tensor(expected).float(), atol=1e-4, rtol=1e-4)
    assert_close(RootCompression(4)(log_mels), torch.tensor(energy**0.15).float())


def test_the_interval_is_paired_and_counts_seeds_and_speakers():
    theirs = np.array([[100, 900, 400, 50]] * 3) * [[1], [2], [3]]
    assert tables.error_reduction(0.9 * theirs, theirs) == pytest.approx((10, 10, 10))
    for factors in np.array([[0.8], [0.9], [1.0]]), np.array([0.8, 0.9, 1.0, 0.9]):
        value, low, high = tables.error_reduction(factors * theirs, theirs)
        assert low + 3 < value < high - 3


def test_a_table_compares_only_the_seeds_that_both_have(tmp_path):
    for name, seed, errors in ("cmvn", 0, 40), ("cmvn", 1, 50), ("root", 1, 45):
        counts = {"characters": {"total": [100], **{condition: [errors] for condition in CONDITIONS}}}
        record = {
            "settings": asdict(Settings(front_end=name, seed=seed, epochs=9)),
            "data": "",
            "test": counts,
        }
        (tmp_path / f"{name}{seed}.json").write_text(json.dumps(record))
    output = run("table", "--results", tmp_path).stdout
    assert output.startswith("**`small`, clean training, epochs=9**")
    assert "| 45.0 ± 7.1 |  |" in output and "| 45.0 | +10.0 (+10.0, +10.0) |" in output


def test_step_time_gives_the_share_beyond_cmvn(root, monkeypatch):
    def clock(jobs, device):
        jobs["learnable"]()
        return {"cmvn": 0.001, "learnable": 0.005}

    monkeypatch.setattr(step_time, "median_seconds", clock)
    monkeypatch.setattr(step_time, "seconds", lambda *_: 0.2)
    result = run("step-time", "--data", root / "data", "--front-end", "learnable", *OPTIONS[:4])
    assert "| `learnable` | 4.0 | 2.0 |" in result.stdout
