"""A stream in ONNX Runtime gives the offline features."""

import random

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import torchheq
from tests.audio.test_live import audio
from tests.integrations.snippets import run

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.slow
def test_the_lines_of_the_docs_export_a_front_end_that_serves_any_batch_and_cut(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    live = torchheq.FrontEnd(torchheq.MFCC(8000), torchheq.LearnableHEQ(39, window=20), torchheq.ARMA(1))
    samples = audio(8000).float()

    def assert_offline(pieces, samples):
        actual, expected = torch.from_numpy(np.concatenate(pieces)), live(samples)[0]
        assert_close(actual, expected, atol=1, rtol=0)  # Frames that nearly tie may change places.
        assert ((actual - expected).abs() > 1e-3).sum() <= 0.005 * expected.numel()

    names = run("deployment.md", "A stream in ONNX", torchheq=torchheq, live=live, audio=samples)
    assert_offline(names["outputs"], samples)
    assert live.training
    session, rng = names["session"], random.Random(0)
    assert (
        session.get_modelmeta().custom_metadata_map.items()
        >= {"sample_rate": "8000", "delay_ms": "75.0"}.items()
    )

    state = {name: np.zeros_like(value).repeat(2, 0) for name, value in names["state"].items()}
    heard, given = [[], []], [[], []]
    for call in range(40):
        sizes = [rng.choice([0, 1, 160, rng.randrange(1500)]) * (call % 9 > 0) for _ in range(2)]
        rows, final = [audio(size, call).float() for size in sizes], [call == 39, rng.random() < 0.4]
        chunk = pad_sequence(rows, True, torch.nan).numpy()
        feed = {"chunk": chunk, "lengths": np.array(sizes), "final": np.array(final)}
        features, frames, *following = session.run(None, feed | state)
        state = dict(zip(state, following, strict=True))
        assert features.shape[1] == frames.max()
        for index, count in enumerate(frames):
            assert not features[index, count:].any()
            heard[index].append(rows[index]), given[index].append(features[index, :count])
            if final[index]:
                assert_offline(given[index], torch.cat(heard[index]))
                heard[index], given[index] = [], []


@pytest.mark.slow
def test_the_pretrained_live_front_end_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    live, samples = torchheq.pretrained("robust-live"), audio(16000).float()
    outputs = run("deployment.md", "A stream in ONNX", torchheq=torchheq, live=live, audio=samples)["outputs"]
    assert_close(torch.from_numpy(np.concatenate(outputs)), live(samples)[0], atol=5e-3, rtol=0)


def test_what_cannot_be_exported_is_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="Pass num_features"):
        torchheq.export_stream(torchheq.ARMA(), tmp_path / "model")
    with pytest.raises(ValueError, match="takes audio"):
        torchheq.export_stream(torchheq.FrontEnd(torchheq.MFCC(8000)), tmp_path / "model", num_features=39)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        torchheq.export_stream(torchheq.ARMA(), tmp_path / "missing/model", num_features=3)
    with pytest.raises(TypeError, match="must be a FrontEnd"):
        torchheq.export_stream(torchheq.MFCC(8000), tmp_path / "model")
    with pytest.raises(RuntimeError, match="not fitted"):
        torchheq.export_stream(torchheq.GlobalMVN(3), tmp_path / "model")
