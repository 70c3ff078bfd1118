"""Not icefall itself, which no registry holds: what its recipes do to a model, on the oldest torch that we allow."""

import copy
import sys
from pathlib import Path

import lhotse
import onnxruntime
import pytest
import torch
import torch.distributed as dist
from lhotse.dataset import DynamicBucketingSampler, K2SpeechRecognitionDataset, OnTheFlyFeatures, SpecAugment
from torch import Tensor, nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchheq
from tests.toolkits.training import RATE, WORDS, assert_trained, report, train_in_two_processes, write_speech

LAYERS = {"LearnableHEQ": lambda: torchheq.LearnableHEQ(80), "TableHEQ": lambda: torchheq.TableHEQ(80, 50)}


class Model(nn.Module):
    def __init__(self, name):
        super().__init__()
        self.normalize, self.head = LAYERS[name](), nn.Linear(80, 1 + len(WORDS))

    def forward(self, x: Tensor, x_lens: Tensor) -> Tensor:
        x = self.normalize(x, x_lens)
        return self.head(x).log_softmax(2)


def dataset(*transforms):
    extractor = lhotse.Fbank(lhotse.FbankConfig(sampling_rate=RATE, num_mel_bins=80))
    return K2SpeechRecognitionDataset(input_strategy=OnTheFlyFeatures(extractor), input_transforms=transforms)


def inputs(folder, count):
    batch = dataset()[lhotse.load_manifest(folder / "cuts.jsonl").subset(first=count)]
    return batch["inputs"], batch["supervisions"]["num_frames"].long()


def train(folder):
    dist.init_process_group("gloo")
    cuts = lhotse.load_manifest_lazy(folder / "cuts.jsonl")
    sampler = DynamicBucketingSampler(cuts, max_duration=6, num_buckets=2, shuffle=True)
    loader = DataLoader(dataset(SpecAugment(time_warp_factor=None)), sampler=sampler, batch_size=None)
    models, results = nn.ModuleDict({name: Model(name) for name in LAYERS}), {}
    for name, model in models.items():
        model.normalize.fit(inputs(folder, 8), distributed=False)
        wrapped = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        average, optimizer, history = (
            copy.deepcopy(model).double(),
            torch.optim.Adam(model.parameters(), 0.01),
            [],
        )
        for epoch in range(1, 4):
            sampler.set_epoch(epoch)
            for batch in loader:
                lengths, texts = batch["supervisions"]["num_frames"], batch["supervisions"]["text"]
                labels = torch.tensor([[1 + WORDS.index(word) for word in text.split()] for text in texts])
                optimizer.zero_grad()
                scores = wrapped(batch["inputs"], lengths).transpose(0, 1)
                nn.functional.ctc_loss(scores, labels, lengths.tolist(), [5] * len(texts)).backward()
                optimizer.step()
            history.append(copy.deepcopy(model.state_dict()))
            for key, value in average.state_dict().items():
                value.lerp_(history[-1][key].double(), 1 / epoch)
            if dist.get_rank() == 0:
                torch.save(average.state_dict(), folder / f"{name}-{epoch}.pt")
        plain = Model(name)
        plain.load_state_dict({key: (history[1][key] + history[2][key]) / 2 for key in history[0]})
        results[name] = plain(*inputs(folder, 3)).detach()
    report(folder, models, **results)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, cuts = tmp_path_factory.mktemp("icefall"), []
    for path, _, text in write_speech(folder):
        cut = lhotse.Recording.from_file(path).to_cut()
        cut.supervisions = [lhotse.SupervisionSegment(cut.id, cut.recording_id, 0, cut.duration, text=text)]
        cuts.append(cut)
    lhotse.CutSet.from_cuts(cuts).to_file(folder / "cuts.jsonl")
    return folder, train_in_two_processes(__name__, folder)


@pytest.mark.parametrize("name", LAYERS)
def test_the_averaged_model_decodes_alike_in_torch_torchscript_and_onnx(trained, name):
    folder, results = trained
    # The mean of epochs 2 and 3, from two running averages.
    first, last = (torch.load(folder / f"{name}-{epoch}.pt") for epoch in (1, 3))
    model = Model(name).eval()
    model.load_state_dict({key: 1.5 * last[key] - 0.5 * first[key] for key in last})
    if name == "LearnableHEQ":
        assert_trained(model.normalize)

    torch.jit.script(model).save(str(folder / "model.pt"))
    torch.onnx.export(
        model,
        (torch.zeros(1, 100, 80), torch.tensor([100])),
        str(folder / "model.onnx"),
        dynamo=False,
        opset_version=13,
        input_names=["x", "x_lens"],
        dynamic_axes={"x": {0: "N", 1: "T"}, "x_lens": {0: "N"}},
    )
    x, x_lens = inputs(folder, 3)
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    (exported,) = session.run(None, {"x": x.numpy(), "x_lens": x_lens.numpy()})
    for scores in (
        model(x, x_lens),
        torch.jit.load(folder / "model.pt")(x, x_lens),
        torch.from_numpy(exported),
    ):
        assert_close(scores, results[name], rtol=0, atol=1e-3)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
