import numpy as np
import pytest
import soundfile
import torch
from click.testing import CliRunner

import torchheq
from recipes.joint_training.librispeech.lists import read_audio, read_list
from recipes.joint_training.tables import condition_title
from recipes.pretrained import material, results, systems
from recipes.pretrained.__main__ import main
from recipes.pretrained.enhancers import GTCRN


def test_the_stored_results_are_printed():
    result = CliRunner().invoke(main, ["table"])
    assert result.exit_code == 0 and "| robust-live |" in result.output


def test_a_combined_condition_is_named_by_its_parts():
    assert condition_title("all") == "Room, noise and device"
    assert condition_title("all", ["clean", "noise", "room", "all"]) == "Room and noise"


def test_a_system_is_measured_again_only_when_it_changes(tmp_path):
    path, calls = results.path_of(tmp_path, "an4", "dev", "MFCCs, CMVN"), []

    def measure():
        calls.append(None)
        return {"an4": results.by_speaker(["b", "a", "b"], {"total": [5, 10, 5], "room": [1, len(calls), 2]})}

    for system in "one", "one", "other":
        results.measure_once(path, system, measure)
    assert results.read(path)["an4"] == {"total": [10, 10], "room": [2, 3]}
    assert results.rate(results.read(path)["an4"], "room") == 25


def test_phrases_hold_all_the_speech_in_order():
    speech = np.repeat(np.arange(1, 1401), 160).astype("float32")
    phrases = list(material._phrases(speech, np.random.default_rng(0)))
    joined = np.concatenate(phrases).round()
    assert len(phrases) > 2
    np.testing.assert_array_equal(joined[joined > 0], speech)


@pytest.mark.parametrize("name", [*systems.MAIN, *systems.STAGES])
def test_every_system_gives_39_features(name):
    extractor = systems.build(name, torchheq.pretrained).extractor
    features, _ = extractor(0.1 * torch.randn(4000, generator=torch.Generator().manual_seed(0)))
    assert features.shape == (23, 39) and features.isfinite().all()


def test_gtcrn_removes_noise_inside_a_front_end(data):
    row = read_list(data / "librispeech/dev.tsv")[0]
    speech = torch.from_numpy(read_audio(data / "librispeech" / row["path"]))[:32000]
    noisy = speech + speech.std() * torch.randn(32000, generator=torch.Generator().manual_seed(0))
    enhancer, extractor = GTCRN(data / "peers/gtcrn_simple.onnx"), torchheq.LogMel(16000)
    enhanced = enhancer(noisy[None])[0]
    assert (enhanced - speech).norm() < 0.6 * (noisy - speech).norm()
    torch.testing.assert_close(torchheq.FrontEnd(extractor, enhancer=enhancer)(noisy), extractor(enhanced))


@pytest.mark.slow
def test_gtcrn_goes_through_a_corpus_job_and_what_cannot_be_copied_is_named(data, tmp_path):
    samples = np.random.default_rng(0).normal(0, 0.1, 8000)
    soundfile.write(tmp_path / "a.wav", samples, 16000, "FLOAT")
    enhancer = GTCRN(data / "peers/gtcrn_simple.onnx")
    front = torchheq.FrontEnd(torchheq.LogMel(16000, style="kaldi"), enhancer=enhancer)
    torchheq.corpus.apply(front, tmp_path / "a.wav", tmp_path / "out")
    np.testing.assert_allclose(
        np.load(tmp_path / "out/a.npy"), front(torch.from_numpy(samples))[0], atol=1e-2
    )
    front.extractor.session = enhancer.session
    with pytest.raises(TypeError, match="__deepcopy__"):
        torchheq.corpus.apply(front, tmp_path / "a.wav", tmp_path / "other")
