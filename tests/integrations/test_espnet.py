import pytest
import torch
from torch.testing import assert_close

import torchheq
from tests.integrations.snippets import snippet
from tests.integrations.toolkits import assert_as_alone, assert_learns, espnet_task, masks_of, random, toolkit

toolkit("espnet2")

from torchheq.integrations.espnet import Normalize  # noqa: E402

FEATURES, LENGTHS = random(2, 30, 80), torch.tensor([30, 18])
MODEL = """
token_list: [<blank>, <unk>, a, b, <sos/eos>]
input_size: 80
init: xavier_uniform
encoder: transformer
encoder_conf: {output_size: 8, attention_heads: 1, linear_units: 8, num_blocks: 1, input_layer: linear}
model_conf: {ctc_weight: 1.0, report_cer: false, report_wer: false}
"""


@pytest.fixture(scope="module")
def task():
    return espnet_task()


def test_the_task_builds_trains_and_restores_it(task, tmp_path):
    config, weights = tmp_path / "config.yaml", tmp_path / "model.pth"
    config.write_text(MODEL + snippet("toolkits.md", "ESPnet2", "yaml"))
    arguments = task.get_parser().parse_args(["--config", str(config)])
    model = task.build_model(arguments)
    output, lengths = model.normalize(FEATURES, LENGTHS)
    assert lengths.equal(LENGTHS)
    # A new layer is the measure, so `init` has changed nothing.
    assert_as_alone(torchheq.LearnableHEQ(80), FEATURES, output, masks_of(LENGTHS, 30))

    assert_learns(
        model.normalize, model(FEATURES, LENGTHS, torch.tensor([[2, 3]] * 2), torch.tensor([2, 2]))[0]
    )
    torch.optim.Adam(model.normalize.parameters(), 0.1).step()
    torch.save(model.state_dict(), weights)
    config.write_text(toolkit("yaml").safe_dump(vars(arguments)))
    restored = task.build_model_from_file(config, weights)[0].normalize(FEATURES, LENGTHS)[0]
    assert restored.equal(model.normalize(FEATURES, LENGTHS)[0]) and not torch.allclose(restored, output)


@pytest.mark.parametrize("init", ["xavier_uniform", "chainer"])
def test_init_spares_a_fitted_layer_from_a_file(init, tmp_path):
    layer = torchheq.SigmoidHEQ(80, trainable=True).fit([random(99, 80).exp()])
    torchheq.save(layer, tmp_path / "heq.safetensors")
    normalize = Normalize(model_file=str(tmp_path / "heq.safetensors"))
    toolkit("espnet2.torch_utils.initialize").initialize(normalize, init)
    output, lengths = normalize(FEATURES)
    assert output.equal(layer(FEATURES)) and lengths.tolist() == [30, 30]


def test_cmn_is_espnets_default():
    theirs, valid = toolkit("espnet2.layers.utterance_mvn").UtteranceMVN(), masks_of(LENGTHS, 30)
    assert_close(Normalize("CMN")(FEATURES, LENGTHS)[0][valid], theirs(FEATURES.clone(), LENGTHS)[0][valid])


def test_what_specaugment_masks_stays_level():
    torch.manual_seed(0)
    augment = toolkit("espnet2.asr.specaug.specaug").SpecAug(apply_time_warp=False, time_mask_width_range=8)
    masked = augment(FEATURES.clone(), LENGTHS)[0]
    output = Normalize("GaussianHEQ")(masked, LENGTHS)[0][0]
    bands, frames = (masked[0] == 0).all(0), (masked[0] == 0).all(1)
    assert bands.any() and not output[:, bands].any()
    assert frames.sum() > 1 and (output[frames] == output[frames][0]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either layer"),
        ({"layer": "CMN", "model_file": "heq.safetensors"}, "not both"),
        ({"layer": "learnable"}, "one of .*'LearnableHEQ'"),
        ({"model_file": "heq.safetensors", "stats_file": "stats.npz"}, "stats_file can be given only"),
    ],
)
def test_a_bad_configuration_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Normalize(**arguments)
