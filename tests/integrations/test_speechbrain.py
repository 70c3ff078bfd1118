import pytest
import torch
from torch.testing import assert_close

import torchheq
from tests.integrations.snippets import snippet
from tests.integrations.toolkits import assert_as_alone, masks_of, random, toolkit
from torchheq.integrations.speechbrain import Normalize

FEATURES, FRACTIONS = random(2, 70, 4), torch.tensor([1, 36 / 70])


@pytest.fixture
def speechbrain():
    return toolkit("speechbrain")


def from_yaml(text):
    return toolkit("hyperpyyaml").load_hyperpyyaml(f"n_mels: 4\n{text}")["normalize"]


def test_every_fraction_gives_its_frames():
    class Lengths(torchheq.CMN):
        def forward(self, features, lengths):
            return lengths

    for time in [*range(1, 400), 3001, 360_001]:
        frames = torch.arange(time + 1)
        assert Normalize(Lengths())(torch.empty(1, time, 1), frames / time).equal(frames)


@pytest.mark.parametrize("lengths", [[70, 36], [1.0, -0.5], [1.0, torch.nan]])
def test_other_lengths_are_refused(lengths):
    with pytest.raises(ValueError, match="fractions between 0 and 1"):
        Normalize(torchheq.CMVN())(FEATURES, torch.tensor(lengths))


def test_cmvn_is_speechbrains_sentence_normalization(speechbrain):
    theirs = toolkit("speechbrain.processing.features").InputNormalization(norm_type="sentence")
    ours, fractions, valid = Normalize(torchheq.CMVN()), torch.tensor([1, 0.5]), masks_of([70, 35], 70)
    assert_close(ours(FEATURES, fractions, epoch=3)[valid], theirs(FEATURES, fractions, epoch=3)[valid])
    assert_close(ours(FEATURES), theirs(FEATURES))


def test_a_container_passes_the_lengths(speechbrain):
    normalize = from_yaml(snippet("toolkits.md", "SpeechBrain", "yaml"))
    chain = toolkit("speechbrain.nnet.containers").LengthsCapableSequential(normalize=normalize)
    assert_as_alone(normalize.layer, FEATURES, chain(FEATURES, FRACTIONS), masks_of([70, 36], 70))


def test_a_brain_trains_it_and_a_checkpoint_restores_it(speechbrain, tmp_path):
    class Brain(speechbrain.Brain):
        def compute_forward(self, batch, stage):
            return self.modules.normalize(*batch, epoch=1)

        def compute_objectives(self, predictions, batch, stage):
            return (predictions - batch[0].exp()).square().mean()

    trained, new = (from_yaml(snippet("toolkits.md", "SpeechBrain", "yaml")) for _ in range(2))
    brain = Brain({"normalize": trained}, lambda p: torch.optim.SGD(p, 0.1), run_opts={"device": "cpu"})
    brain.fit(
        range(2), torch.utils.data.DataLoader([*zip(FEATURES, FRACTIONS, strict=True)], 2), progressbar=False
    )
    assert not torch.allclose(trained(FEATURES), new(FEATURES))

    checkpointer = toolkit("speechbrain.utils.checkpoints").Checkpointer
    checkpointer(tmp_path, {"normalize": trained}).save_checkpoint()
    checkpointer(tmp_path, {"normalize": new}).recover_if_possible()
    assert new(FEATURES).equal(trained(FEATURES))


def test_a_fitted_layer_comes_from_its_file(speechbrain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layer = torchheq.TableHEQ(4).fit([random(99, 4).exp()])
    torchheq.save(layer, "heq.safetensors")
    head = snippet("toolkits.md", "SpeechBrain", "yaml").splitlines()[0]
    normalize = from_yaml(f"{head}\n    layer: !apply:torchheq.load [heq.safetensors]")
    assert normalize(FEATURES).equal(layer(FEATURES))


def test_the_streaming_wrapper_takes_only_a_layer_that_maps_frame_by_frame(speechbrain):
    features, containers = toolkit("speechbrain.lobes.features"), toolkit("speechbrain.nnet.containers")

    def stream(*after):
        bank = features.Fbank(n_mels=4)
        chain = containers.LengthsCapableSequential(bank, *after)
        wrapper = features.StreamingFeatureWrapper(chain, bank.get_filter_properties())
        return wrapper(random(1, 3200), wrapper.make_streaming_context())

    with pytest.raises(RuntimeError, match=r"each chunk by itself.*window=300"):
        stream(Normalize(torchheq.LearnableHEQ(4)))
    layer = torchheq.GlobalMVN(4).fit([random(99, 4).exp()])
    assert_close(stream(Normalize(layer)), layer(stream()))
