import re

import numpy as np
import pytest
import soundfile
import torch
from click.testing import CliRunner
from matplotlib.image import imread
from sklearn.metrics import cohen_kappa_score

from torchheq.audio import synthetic_speech
from torchheq.cli.demo import experiment
from torchheq.cli.demo.command import demo
from torchheq.cli.demo.experiment import add_noise, load_clips
from torchheq.cli.demo.scales import confusion, distance, fit_classes

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "speech").mkdir()


@pytest.fixture(scope="module")
def clips():
    return load_clips(None, 0, print)[0]


def run(*arguments):
    return CliRunner().invoke(demo, arguments, catch_exceptions=False)


def scores(result):
    assert result.exit_code == 0, result.output
    rows = re.findall(r"^(\D+?) +((?: +\d\.\d{3}){6})$", result.stdout, re.MULTILINE)
    assert [name for name, _ in rows] == ["No normalization", "CMVN", "HEQ", "Adapted HEQ"]
    return np.array([row.split() for _, row in rows], dtype=float).reshape(4, 2, 3)


def test_the_default_demo(tmp_path):
    result = run()
    table = scores(result)
    assert (table[1:] < table[0]).all()
    assert (np.diff(table) > 0).all()
    assert "synthetic" in result.stdout
    assert str(tmp_path / "torchheq-demo.png") in result.stdout
    assert imread("torchheq-demo.png").std() > 0.05


def test_an_untidy_folder(clips, tmp_path):
    soundfile.write("speech/silence around.WAV", np.pad(clips[0], 8000), 8000)
    soundfile.write("speech/stereo.flac", np.stack([clips[1], clips[1]], 1), 8000)
    soundfile.write("speech/plain.wav", clips[2], 8000)
    soundfile.write("speech/silent.wav", np.zeros(8000), 8000)
    soundfile.write("speech/empty.wav", np.zeros(0), 8000)
    soundfile.write("speech/nan.wav", np.full(8000, np.nan), 8000, "FLOAT")
    (tmp_path / "speech/broken.wav").write_text("not audio")
    result = run("speech", "--picture", "other.png")
    assert (scores(result) < 1).all()
    assert "3 clips" in result.stdout
    assert "Skipped broken" in result.stderr
    assert "Skipped nan" in result.stderr
    assert (tmp_path / "other.png").exists()


def test_reading_stops_at_the_limit(clips, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_SECONDS", 20)
    for index in range(3):
        soundfile.write(f"speech/{index}.wav", torch.cat(clips[:6]), 8000)
    lengths = [len(clip) for clip in load_clips("speech", 0, print)[0]]
    assert sum(lengths) == pytest.approx(20 * 8000, abs=1)
    assert max(lengths) <= experiment.MAX_CLIP_SECONDS * 8000


@pytest.mark.parametrize(
    ("write", "arguments", "message"),
    [
        (lambda: None, ["speech"], "holds no audio"),
        (lambda: None, ["missing"], "does not exist"),
        (lambda: None, ["--picture", "missing/demo.png"], "no folder"),
        (lambda: None, ["--picture", "speech.wav"], ".png"),
        (lambda: np.save("speech/a.npy", np.ones((9, 13))), ["speech"], "holds features"),
        (lambda: soundfile.write("speech/a.wav", np.arange(8000) % 2 / 2, 8000), ["speech"], "at least 5 s"),
    ],
)
def test_bad_input_is_explained(write, arguments, message):
    write()
    result = run(*arguments)
    assert result.exit_code != 0
    assert message in result.stderr


def test_distance_cannot_be_gamed():
    generator = torch.Generator().manual_seed(0)
    clean, noise = torch.randn(2, 500, 3, generator=generator)
    noisy = clean + 2 * noise
    noisy = (noisy - noisy.mean(0)) / noisy.std(0) * clean.std(0) + clean.mean(0)
    score = distance(clean, noisy)

    every_pair = (noisy[:, None] - clean).square().mean((0, 1))
    assert score == pytest.approx(((noisy - clean).square().mean(0) / every_pair).mean().item())
    gains = torch.tensor([1e-3, 1, 50])
    assert distance(gains * clean + 0.1, gains * noisy + 0.1) == pytest.approx(score, rel=1e-4)
    assert (0.5 * noisy - clean).square().mean() < (noisy - clean).square().mean()
    assert all(distance(clean, gain * noisy) > score for gain in (0.5, 0.9, 1.1))
    assert distance(clean, clean) == 0
    assert distance(clean, 0 * noisy) == pytest.approx(1)
    assert distance(0 * clean, 0 * noisy) == 1


def test_confusion_cannot_be_gamed():
    generator = torch.Generator().manual_seed(0)
    training, clean, noise = torch.randn(3, 1000, 3, generator=generator, dtype=torch.float64)

    def score(method):
        classes = fit_classes(method(training), seed=0)
        return confusion(classes(method(clean)), classes(method(clean + 0.3 * noise)))

    classes = fit_classes(training, seed=0)
    before, after = classes(clean), classes(clean + 0.3 * noise)
    assert confusion(before, after) == pytest.approx(1 - cohen_kappa_score(before.argmax(1), after.argmax(1)))
    assert confusion(before, before) == 0
    assert confusion(before, classes(0 * clean)) == pytest.approx(1)
    assert score(lambda x: 0 * x) == 1
    # A new scale changes which frames the mixture starts from, and nothing else.
    assert score(lambda x: x * torch.tensor([1e-3, 1, 50])) == pytest.approx(score(lambda x: x), abs=0.06)


def test_noise_is_added_at_the_stated_snr(clips):
    noise = add_noise(clips[0], 10, torch.Generator().manual_seed(0)) - clips[0]
    assert clips[0].var() / noise.var() == pytest.approx(10, rel=1e-3)


def test_the_built_in_speech_has_words_pauses_and_a_noise_floor():
    waveforms, lengths, transcripts, sample_rate = synthetic_speech()
    assert len({word for transcript in transcripts for word in transcript.split()}) == 10
    for waveform, length, _ in zip(waveforms, lengths, transcripts, strict=True):
        floor = waveform[: sample_rate // 10].std() / waveform[:length].std()
        assert 0.003 < floor < 0.03
