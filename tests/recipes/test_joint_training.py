import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from click.testing import CliRunner
from lightning.pytorch import Callback
from scipy.signal import resample_poly
from torch.testing import assert_close

from recipes.joint_training import results, training
from recipes.joint_training.__main__ import main
from recipes.joint_training.data import Task
from recipes.joint_training.front_ends import EXTRAS
from recipes.joint_training.network import spec_augment
from recipes.joint_training.recognizer import Recognizer, Settings
from recipes.noisy_speech.scores import CLEAN, Condition, Scores

SHORT = Settings("synthetic", "multi-condition", "sigmoid(trainable=true), learnable", epochs=3)
QUIET = {"accelerator": "cpu", "enable_progress_bar": False}
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return Task("synthetic", tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def trained(task, tmp_path_factory):
    """The checkpoint of a run in bfloat16, and each step's loss and the type that the network computed in."""
    folder, losses, types = tmp_path_factory.mktemp("runs"), [], set()

    class Watch(Callback):
        def on_train_start(self, trainer, module):
            module.network.subsample.register_forward_hook(lambda *call: types.add(call[2].dtype))

        def on_train_batch_end(self, trainer, module, outputs, *_):
            losses.append(outputs["loss"].item())

    settings = Settings("synthetic", epochs=16, batch_size=2, precision="bf16-mixed")
    training.train(settings, task, folder, [Watch()], **QUIET)
    return training.run_folder(settings, folder) / training.CHECKPOINT, losses, types


class Kill(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 9:  # Half way through the second epoch.
            os.kill(os.getpid(), signal.SIGKILL)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.mark.slow
def test_bfloat16_trains_the_front_end_and_the_network_without_nan(trained, task):
    checkpoint, losses, types = trained
    recognizer = training.load(checkpoint)
    assert types == {torch.bfloat16} and np.isfinite(losses).all()
    assert np.mean(losses[-24:]) < 0.2 * np.mean(losses[:24])
    assert all(p.isfinite().all() and p.all() for p in recognizer.front_end.parameters())
    scores = training.score(recognizer, task)
    assert scores.clean < 35 and scores.wer(snrs=[0]) > scores.wer(snrs=[20])


@pytest.mark.slow
def test_files_are_transcribed_at_any_rate(trained, task, tmp_path):
    utterance = task.corpus.train[0]
    soundfile.write(tmp_path / "mono.wav", utterance.samples, 8000)
    soundfile.write(
        tmp_path / "stéréo.flac", np.tile(resample_poly(utterance.samples, 2, 1), (2, 1)).T, 16000
    )
    soundfile.write(tmp_path / "click.wav", utterance.samples[:20], 8000)
    result = run("transcribe", trained[0], *(tmp_path / n for n in ("mono.wav", "stéréo.flac", "click.wav")))
    words = " ".join(utterance.words)
    assert result.stdout == f"mono\t{words}\nstéréo\t{words}\nclick\t\n"


@pytest.mark.slow
def test_a_checkpoint_holds_the_fitted_robust_front_end(task, tmp_path):
    settings = Settings("synthetic", front_end="robust(max_steps=3)", epochs=1)
    trained = training.train(settings, task, tmp_path, **QUIET).lightning_module
    loaded = training.load(training.run_folder(settings, tmp_path) / training.CHECKPOINT)
    waveform = torch.from_numpy(task.corpus.test[0].samples)
    assert_close(loaded.extractor(waveform), trained.extractor(waveform), rtol=0, atol=0)
    assert training.score(loaded, task).errors.tolist() == training.score(trained, task).errors.tolist()


@pytest.mark.slow
def test_bad_input_gets_a_message(trained, tmp_path):
    np.save(tmp_path / "features.npy", np.zeros((9, 23), "float32"))
    for arguments, message in [
        (["transcribe", trained[0], tmp_path / "features.npy"], "needs audio"),
        (["transcribe", tmp_path / "features.npy", tmp_path], "Pass the last.ckpt"),
        (["train", "--front-end", "lernable", "--folder", tmp_path], "Did you mean 'learnable'"),
        (["compare", "--front-end", "table(bins=9)", "--folder", tmp_path], "num_bins"),
        (["step-time", "--corpus", "synthetic", "--front-end", "robust", "--data", tmp_path], "of its own"),
    ]:
        result = run(*arguments)
        assert isinstance(result.exception, SystemExit) and message in result.stderr


@pytest.mark.slow
def test_a_killed_run_resumes_and_ends_as_an_unbroken_one(task, tmp_path):
    script = (
        "import sys; from tests.recipes.test_joint_training import *\n"
        "training.train(SHORT, Task('synthetic', Path(sys.argv[1])), Path(sys.argv[2]), [Kill()], **QUIET)"
    )
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    command = [sys.executable, "-c", script, task.folder, tmp_path / "killed"]
    killed = subprocess.run(command, cwd=ROOT, env=os.environ | threads, capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    steps = []

    class Count(Callback):
        def on_train_batch_end(self, trainer, *_):
            steps.append(trainer.global_step)

    resumed = training.train(SHORT, task, tmp_path / "killed", [Count()], **QUIET).lightning_module
    unbroken = training.train(SHORT, task, tmp_path / "unbroken", **QUIET).lightning_module
    assert steps == list(range(7, 19))
    assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_the_command_trains_on_two_processes(task, tmp_path):
    options = "--corpus synthetic --front-end global --epochs 3 --accelerator cpu --devices 2".split()  # noqa: SIM905
    command = [
        sys.executable,
        "-m",
        "recipes.joint_training",
        "train",
        "--data",
        task.folder,
        "--folder",
        tmp_path,
    ]
    result = subprocess.run([*command, *options], cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0 and result.stdout.count("Word errors on test speech") == 1, result.stderr
    layer = training.load(*tmp_path.glob("*/last.ckpt")).front_end
    frames = torch.cat(task.examples("train").features)
    assert_close((layer.mean, layer.std), (frames.mean(0), frames.std(0, correction=0)))


@pytest.mark.slow
def test_compare_prints_a_table_and_skips_finished_runs(task, tmp_path, monkeypatch):
    arguments = (
        "compare --corpus synthetic --training clean --front-end gaussian --seeds 1 --epochs 1 --tuning"
    )
    first = run(*arguments.split(), "--data", task.folder, "--folder", tmp_path).stdout
    assert [line.split(" | ")[2] for line in first.strip().splitlines()[2:]] == ["`cmvn`", "`gaussian`"]
    monkeypatch.delattr(results, "train")
    assert run(*arguments.split(), "--data", task.folder, "--folder", tmp_path).stdout == first


def test_the_table_gives_the_spread_over_seeds(capsys):
    def runs(*errors):
        return [Scores([CLEAN, Condition("B", 10)], np.array([[1], [e]]), np.array([100])) for e in errors]

    results.print_results({("c", "t", "cmvn"): runs(18, 20, 22), ("c", "t", "ours"): runs(14, 15, 16)})
    assert "| c | t | `ours` | 1.0 ± 0.0 | 15.0 ± 1.0 | +25.0 (" in capsys.readouterr().out


@pytest.mark.slow
def test_step_time_prints_ratios(task, monkeypatch):
    def clock(jobs, device):
        jobs["learnable"]()
        return {"cmvn": 0.16, "learnable": 0.24}

    monkeypatch.setattr("recipes.joint_training.step_time.median_seconds", clock)
    options = "--corpus", "synthetic", "--front-end", "learnable", "--batch-size", 1, "--data", task.folder
    assert "| `learnable` | 30.0 | 1.50 | 30.0 | 1.50 |" in run("step-time", *options).stdout


def test_scored_noise_is_never_heard_in_training_or_tuning(task):
    tuning = Task("synthetic", task.folder, tuning=True)
    assert (task.split, tuning.split) == ("test", "development")
    assert not set(task.unseen_noises) & {
        *task.training_noises,
        *tuning.training_noises,
        *tuning.unseen_noises,
    }
    assert not set(tuning.unseen_noises) & set(tuning.training_noises)


def test_processes_share_each_batch(task):
    examples = task.examples("train")
    whole, *parts = (examples.loader(8, [0], *share).sampler for share in [(0, 1), (0, 2), (1, 2)])
    assert [sorted(a + b) for a, b in zip(*parts, strict=True)] == list(map(sorted, whole))
    assert sorted(np.concatenate(whole)) == list(range(48))


@pytest.mark.parametrize("front_end", ["cmvn", "learnable", *EXTRAS, "cmvn, deltas"])
def test_an_utterance_scores_the_same_alone_and_in_a_batch(task, front_end):
    recognizer = Recognizer.create(replace(SHORT, front_end=front_end), task.vocabulary).eval()
    features = task.heard_by(recognizer.extractor).examples("test")[0, 1].features
    recognizer.front_end.fit(features)
    scores, lengths = recognizer(features, torch.tensor([101, features.shape[1]]))
    assert lengths[0] == 26
    assert_close(
        scores[:1, :26], recognizer(features[:1, :101], torch.tensor([101]))[0], atol=1e-4, rtol=1e-4
    )


def test_spec_augment_masks_whole_bands_and_spans_within_the_utterance():
    torch.manual_seed(0)
    masked = spec_augment(torch.ones(200, 300, 20), torch.full((200,), 100)) == 0
    spans, bands = masked.all(2), masked.all(1)
    assert torch.equal(masked, spans[:, :, None] | bands[:, None])
    assert not spans[:, 100:].any() and 5 < spans.sum(1).max() <= 10 and 3 < bands.sum(1).max() <= 6
