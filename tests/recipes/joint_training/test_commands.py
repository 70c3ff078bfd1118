"""The recipe's commands, as docs/comparing.md gives them."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from rapidfuzz.distance import Levenshtein
from scipy.signal import resample_poly
from torch.testing import assert_close

import torchheq
from recipes.joint_training import step_time, training
from tests.recipes.joint_training.helpers import manifest, run
from torchheq import cli

ROOT = Path(__file__).parents[3]
OPTIONS = "--width", 16, "--depth", 1, "--epochs", 1, "--accelerator", "cpu"


def blocks(language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs/comparing.md").read_text(encoding="utf-8"), re.S
    )


def commands(index):
    return list(map(shlex.split, blocks("sh")[index].replace("\\\n", "").splitlines()))


@pytest.fixture(scope="module")
def compared(root, rows):
    """The first command of docs/comparing.md, with a network that is just large enough to learn."""
    manifest(root / "train.jsonl", rows[:48]), manifest(root / "test.jsonl", rows[48:])
    arguments = [root / word if "." in word or "/" in word else word for word in commands(0)[0][3:]]
    arguments += "--whole-words", "--seeds", 1, "--epochs", 8, "--width", 64, "--depth", 2, "--batch-size", 2
    result = run(*arguments)
    assert result.exit_code == 0, result.output
    return arguments, result


@pytest.mark.slow
def test_compare_reports_on_any_corpus_and_never_repeats_a_run(compared, root, monkeypatch):
    arguments, first = compared
    rates = dict(re.findall(r"^\| `(.+)` \| 1 \| ([\d.]+) \|", first.stdout, re.M))
    assert rates.keys() == {"cmvn", "pheq", "pheq(adapt=true)"} and max(map(float, rates.values())) < 60
    assert "resample seeds and utterances" in first.stdout and "learned nothing" not in first.stdout
    assert "Run 2 of 3: pheq" in first.stderr and "Epoch 8 of 8" in first.stderr
    assert (root / "exp/mine/results.md").read_text(encoding="utf-8") in first.stdout
    assert (root / "exp/mine/results.png").read_bytes().startswith(b"\x89PNG")
    assert len(list((root / "exp/mine/results").iterdir())) == 3
    monkeypatch.delattr(training, "train")
    assert run(*arguments).stdout == first.stdout
    assert run("table", "--folder", root / "exp/mine").stdout in first.stdout


@pytest.mark.slow
def test_a_checkpoint_transcribes_any_audio_in_a_fresh_process(compared, root, rows, tmp_path):
    samples, rate = soundfile.read(rows[0]["audio_filepath"])
    soundfile.write(tmp_path / "stéréo.flac", np.tile(resample_poly(samples, 48000, rate), (2, 1)).T, 48000)
    soundfile.write(tmp_path / "click.wav", samples[:20], rate)
    command = [
        sys.executable,
        "-m",
        "recipes.joint_training",
        "transcribe",
        root / "exp/mine/models/cmvn.ckpt",
    ]
    result = subprocess.run(
        [*command, rows[0]["audio_filepath"], tmp_path],
        cwd=ROOT,
        env=os.environ | {"PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert result.stdout == f"0\t{rows[0]['text']}\nclick\t\nstéréo\t{rows[0]['text']}\n", result.stderr


@pytest.mark.slow
def test_the_manual_reloads_the_trained_layer_and_draws_it(compared, root, rows, monkeypatch, capsys):
    monkeypatch.chdir(root)
    shutil.copy(rows[0]["audio_filepath"], "speech.wav")
    transcribe, info = commands(1)
    heard = run(*transcribe[3:]).stdout
    assert (
        heard.startswith("speech\t") and Levenshtein.distance(heard.split()[1:], rows[0]["text"].split()) <= 1
    )
    assert CliRunner().invoke(cli.main, info[1:]).exit_code == 0
    exec("\n".join(blocks("python")), names := {})
    assert capsys.readouterr().out == heard.replace("\t", " ")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("curves.png", "utterance.png"))

    assert_close(names["layer"].state_dict(), names["recognizer"].front_end.state_dict(), rtol=0, atol=0)
    whole = torchheq.load_front_end(info[2])
    assert (whole.sample_rate, whole.num_features) == (11025, 55)


@pytest.mark.slow
def test_a_corpus_of_features_trains_and_a_recognizer_that_learned_nothing_is_named(tmp_path):
    for split in "train", "test":
        (tmp_path / split).mkdir()
        keys = [f"{split}{index}" for index in range(12)]
        for key in keys:
            np.save(tmp_path / f"{key}.npy", np.random.default_rng(list(key.encode())).normal(size=(40, 13)))
        (tmp_path / split / "feats.scp").write_text("".join(f"{key} {tmp_path / key}.npy\n" for key in keys))
        text = "".join(f"{key} {'一二三'[index % 3]}\n" for index, key in enumerate(keys))
        (tmp_path / split / "text").write_text(text, encoding="utf-8")
    corpus = "--train", tmp_path / "train", "--test", tmp_path / "test", "--folder", tmp_path / "exp"
    result = run("train", *corpus, "--front-end", "cmvn, deltas", *OPTIONS)
    assert "the recognizer learned nothing" in result.stdout, result.output
    checkpoint = result.stdout.partition("Checkpoint: ")[2].strip()
    assert run("transcribe", checkpoint, tmp_path / "test").stdout.startswith("test0\t")
    np.save(tmp_path / "wide.npy", np.zeros((9, 23)))
    assert "has 23 features" in run("transcribe", checkpoint, tmp_path / "wide.npy").stderr
    assert "needs audio" in run("train", *corpus, "--noises", tmp_path).stderr


@pytest.mark.slow
def test_bad_input_gets_a_message(compared, root, rows, tmp_path):
    np.save(features := tmp_path / "features.npy", np.zeros((9, 23), "float32"))
    few = manifest(tmp_path / "few.jsonl", rows[:2])
    compare = "compare", "--folder", tmp_path, "--front-end", "learnable", "--train", few
    for arguments, message in [
        (["transcribe", root / "exp/mine/models/cmvn.ckpt", features], "needs audio"),
        (["transcribe", features, tmp_path], "Pass the last.ckpt"),
        (["train", "--front-end", "lernable", "--folder", tmp_path], "Did you mean 'learnable'"),
        (compare, "need both --train and --test"),
        ([*compare, "--test", rows[0]["audio_filepath"]], "has no transcripts"),
        ([*compare, "--test", few, "--corpus", "an4"], "do not go with"),
        ([*compare, "--test", few, "--tuning"], "Pass --dev"),
        ([*compare, "--test", few, "--training", "multi-condition"], "needs one of --noises"),
        ([*compare, "--test", few, "--front-end", "robust-mels"], "--sample-rate 16000"),
        (["step-time", "--train", few, "--test", few, "--front-end", "mfcc-cmvn"], "of its own"),
        (["table", "--folder", root / "exp/mine", "--baseline", "gaussian"], "No run has"),
    ]:
        result = run(*arguments)
        assert isinstance(result.exception, SystemExit) and message in result.stderr, result.output
    assert not list(tmp_path.rglob("*.ckpt"))


def test_step_time_gives_the_share_beyond_cmvn(tmp_path, monkeypatch):
    def clock(jobs, device):
        jobs["learnable"]()
        return {"cmvn": 0.001, "learnable": 0.005}

    monkeypatch.setattr(step_time, "median_seconds", clock)
    monkeypatch.setattr(step_time, "seconds", lambda *_: 0.2)
    options = (
        "--corpus",
        "synthetic",
        "--front-end",
        "learnable",
        "--width",
        8,
        "--width",
        16,
        "--data",
        tmp_path,
    )
    assert run("step-time", *options).stdout.count("| `learnable` | 4.0 | 2.0 |") == 2
