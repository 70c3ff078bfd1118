import sys
from pathlib import Path

import pytest
import speechbrain
import torch
from hyperpyyaml import load_hyperpyyaml
from speechbrain.dataio.batch import PaddedBatch
from speechbrain.dataio.dataset import DynamicItemDataset
from speechbrain.decoders.ctc import ctc_greedy_decode
from speechbrain.nnet.losses import ctc_loss
from torch.testing import assert_close

from tests.integrations.snippets import snippet
from tests.toolkits.training import RATE, WORDS, assert_trained, report, speech, train_in_two_processes

RECIPE = f"""
n_mels: 20
{snippet("toolkits.md", "SpeechBrain", "yaml")}
compute_features: !new:speechbrain.lobes.features.Fbank {{sample_rate: {RATE}, n_fft: 200, n_mels: !ref <n_mels>}}
head: !new:torch.nn.Linear [!ref <n_mels>, {1 + len(WORDS)}]
modules: {{normalize: !ref <normalize>, head: !ref <head>}}
"""


class Recognizer(speechbrain.Brain):
    def compute_forward(self, batch, stage):
        normalize = getattr(self, self.hparams.route).normalize
        features = normalize(self.hparams.compute_features(batch.audio.data), batch.audio.lengths, epoch=1)
        return self.modules.head(features).log_softmax(2)

    def compute_objectives(self, scores, batch, stage):
        return ctc_loss(scores, batch.labels.data, batch.audio.lengths, batch.labels.lengths, blank_index=0)


def corpus():
    items = {
        f"utt{index}": {"audio": clip, "labels": torch.tensor([1 + WORDS.index(word) for word in text])}
        for index, (clip, text) in enumerate(zip(*speech(), strict=True))
    }
    return DynamicItemDataset(items, output_keys=["audio", "labels"])


def build(folder, route):
    """``route`` is where the recipe takes ``normalize`` from: ``hparams``, or ``modules``, which DDP wraps."""
    torch.manual_seed(0)
    hparams = {**load_hyperpyyaml(RECIPE), "route": route}
    checkpointer = speechbrain.utils.checkpoints.Checkpointer(folder / route, dict(hparams["modules"]))
    options = {"device": "cpu", "distributed_backend": "gloo", "noprogressbar": True}
    return Recognizer(hparams["modules"], lambda p: torch.optim.SGD(p, 0.05), hparams, options, checkpointer)


@torch.no_grad()
def decode(brain):
    batch = PaddedBatch([corpus()[index] for index in range(3)])
    scores = brain.compute_forward(batch, speechbrain.Stage.TEST)
    return scores, ctc_greedy_decode(scores, batch.audio.lengths, blank_id=0)


def train(folder):
    speechbrain.utils.distributed.ddp_init_group({"distributed_backend": "gloo"})
    brains = {route: build(folder, route) for route in ("hparams", "modules")}
    for brain in brains.values():
        brain.fit(range(2), corpus(), train_loader_kwargs={"batch_size": 2})
        brain.checkpointer.save_checkpoint()
    both = torch.nn.ModuleList(brain.modules for brain in brains.values())
    report(folder, both, **{route: decode(brain) for route, brain in brains.items()})


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("speechbrain")
    return folder, train_in_two_processes(__name__, folder)


@pytest.mark.parametrize("route", ["hparams", "modules"])
def test_a_checkpoint_restores_what_two_processes_trained(trained, route):
    folder, results = trained
    brain = build(folder, route)
    brain.on_evaluate_start()
    assert_trained(brain.hparams.normalize)
    assert_close(decode(brain), results[route])


def test_bypassing_ddp_trains_just_as_ddp_does(trained):
    parameters = trained[1]["parameters"]
    bypassed, wrapped = ({key[2:]: value for key, value in parameters.items() if key[0] == n} for n in "01")
    assert len(bypassed) == 5
    assert_close(bypassed, wrapped, rtol=1e-3, atol=1e-6)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
