import numpy as np
import pytest
import torch
from click.testing import CliRunner

import torchheq
from recipes.joint_training.librispeech.lists import read_audio, read_list
from recipes.pretrained import material, results, systems
from recipes.pretrained.__main__ import main
from recipes.pretrained.enhancers import GTCRN


def test_the_stored_results_are_printed():
    result = CliRunner().invoke(main, ["table"])
    assert result.exit_code == 0 and "| robust-live |" in result.output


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
