"""The recipe's recognizer: its front ends, its training and its checkpoints."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import soundfile
import torch
from lightning.pytorch import Callback
from scipy.signal import lfilter
from torch.testing import assert_close

import torchheq
from recipes.joint_training import training
from recipes.joint_training.front_ends import PCEN, RootCompression
from recipes.joint_training.librispeech.data import TASK
from recipes.joint_training.networks import spec_augment
from recipes.joint_training.recognizer import Recognizer, load
from recipes.joint_training.settings import MODELS
from tests.recipes.joint_training.helpers import TINY, run


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_ends_as_an_unbroken_one(digits, tmp_path):
    steps = []

    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *_):
            steps.append(trainer.global_step)
            if len(steps) == 9:  # Half way through the second epoch.
                raise InterruptedError

    settings = replace(MODELS["telephone"], training="multi-condition", width=16, epochs=3)
    settings = replace(settings, front_end="sigmoid(trainable=true), learnable")
    with pytest.raises(InterruptedError):
        training.train(settings, digits, tmp_path / "broken", callbacks=[Interrupt()], accelerator="cpu")
    resumed = training.train(
        settings, digits, tmp_path / "broken", callbacks=[Interrupt()], accelerator="cpu"
    )
    unbroken = training.train(settings, digits, tmp_path / "unbroken", accelerator="cpu")
    assert steps[9:] == list(range(7, 19))
    assert_close(
        resumed.lightning_module.state_dict(), unbroken.lightning_module.state_dict(), rtol=0, atol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("network", ["dense", "conformer"])
def test_the_front_end_trains_in_bfloat16(own, rows, tmp_path, network):
    if network == "conformer":
        pytest.importorskip("torchaudio", exc_type=(ImportError, OSError))
    losses, types = [], set()

    class Watch(Callback):
        def on_train_start(self, trainer, module):
            module.network.subsample.register_forward_hook(lambda *call: types.add(call[2].dtype))

        def on_train_batch_end(self, trainer, module, outputs, *_):
            losses.append(outputs["loss"].item())

    settings = replace(TINY, network=network, precision="bf16-mixed", epochs=8, learning_rate=0.02)
    corpus = own(rows[:4], rows[4:5], whole_words=True)
    trainer = training.train(settings, corpus, tmp_path, callbacks=[Watch()], accelerator="cpu")
    assert types == {torch.bfloat16} and losses[-1] < 0.5 * losses[0]
    assert all(p.isfinite().all() and p.all() for p in trainer.lightning_module.front_end.parameters())


@pytest.mark.slow
def test_a_checkpoint_holds_the_fitted_robust_front_end(own, rows, tmp_path):
    settings, corpus = (
        replace(TINY, front_end="robust(max_steps=1)"),
        own(rows[:8], rows[8:9], sample_rate=8000),
    )
    trained = training.train(settings, corpus, tmp_path, accelerator="cpu").lightning_module.eval()
    loaded = load(training.checkpoint_of(settings, corpus, tmp_path))
    assert loaded.save_front_end(tmp_path / "robust.safetensors")
    waveform = torch.from_numpy(corpus.waveform("test", "clean", 0))
    for extractor in loaded.extractor, torchheq.load(tmp_path / "robust.safetensors"):
        assert_close(extractor(waveform), trained.extractor(waveform), rtol=0, atol=0)


def test_the_checkpoints_of_both_earlier_recipes_load(tmp_path):
    """These are the settings and the tensors' names that they wrote. The bias makes every frame say symbol 3."""
    at_8_khz = {
        "corpus": "an4",
        "training": "clean",
        "front_end": "global",
        "seed": 0,
        "width": 8,
        "tuning": False,
    }
    dense = {"subsample": (8, 184), "output.0": (8,), "output.2": (4, 8)}
    dense |= {f"norms.{i}": (8,) for i in range(4)} | {f"convolutions.{i}": (8, 8, 1, 5) for i in range(4)}
    depthwise = {"subsample": (16, 640), "mixtures.0.0": (16,), "mixtures.0.1": (16, 16)}
    depthwise |= {"output.0": (16,), "output.1": (29, 16)}
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(9000)), 22050)
    for parameters, shapes, text in [
        ({"settings": at_8_khz, "vocabulary": ["GO", "NO", "YES"]}, dense, "YES"),
        ({"settings": asdict(TINY) | {"front_end": "cmvn"}}, depthwise, "A"),
    ]:
        state = {f"network.{name}.weight": torch.zeros(shape) for name, shape in shapes.items()}
        state |= {
            f"network.{name}.bias": 1.0 * (torch.arange(shape[0]) == 3) for name, shape in shapes.items()
        }
        if shapes is depthwise:
            state["network.convolutions.0.weight"] = torch.zeros(16, 1, 1, 9)
        else:
            state |= {"front_end.mean": torch.zeros(23), "front_end.deviation": torch.ones(23)}
            state["front_end.fitted"] = torch.tensor(True)
        torch.save({"hyper_parameters": parameters, "state_dict": state}, tmp_path / "last.ckpt")
        for group in [], ["librispeech"]:
            assert (
                run(*group, "transcribe", tmp_path / "last.ckpt", tmp_path / "a.wav").stdout == f"a\t{text}\n"
            )


@pytest.mark.parametrize(
    ("front_end", "network"),
    [
        *((name, "dense") for name in ("global", "mfcc-cmvn", "cmvn, deltas")),
        *((name, "convolutional") for name in ("pcen", "root", "soft-sigmoid", "soft-sigmoid-adapted")),
        *((name, "convolutional") for name in ("robust-mels", "robust-mels-unfrozen")),
    ],
)
def test_an_utterance_scores_the_same_alone_and_in_a_batch(own, rows, front_end, network):
    recognizer = Recognizer.create(replace(TINY, front_end=front_end, network=network), TASK).eval()
    batch = own(rows[:3], rows[3:4], sample_rate=16000).examples("train", "clean", recognizer.extractor)[
        0, 1, 2
    ]
    recognizer.front_end.fit([batch[:2]])
    scores, lengths = recognizer(batch.features, torch.tensor([61, *batch.lengths[1:]]))
    assert lengths[0] == 16
    assert_close(
        scores[:1, :16], recognizer(batch.features[:1, :61], torch.tensor([61]))[0], atol=2e-3, rtol=0
    )


def test_the_controls_follow_their_equations():
    log_mels = 12 + 3 * torch.randn(3000, 4, generator=torch.Generator().manual_seed(0))
    energy = log_mels.double().exp().numpy()
    smooth = lfilter([0.025], [1, -0.975], energy, axis=0, zi=0.975 * energy[:1])[0]
    expected = (energy / smooth**0.98 + 2) ** 0.5 - 2**0.5
    assert_close(PCEN(4)(log_mels), torch.tensor(expected).float(), atol=1e-4, rtol=1e-4)
    assert_close(RootCompression(4)(log_mels), torch.tensor(energy**0.15).float())


def test_spec_augment_masks_whole_bands_and_spans_within_the_utterance():
    torch.manual_seed(0)
    masked = spec_augment(torch.ones(200, 300, 20), torch.full((200,), 100)) == 0
    spans, bands = masked.all(2), masked.all(1)
    assert torch.equal(masked, spans[:, :, None] | bands[:, None])
    assert not spans[:, 100:].any() and 5 < spans.sum(1).max() <= 10 and 3 < bands.sum(1).max() <= 6
