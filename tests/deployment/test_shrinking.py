"""Exports after ONNX Runtime's int8 quantization and float16 conversion, against the same exports in float32."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import torchheq as heq
from recipes.joint_training.librispeech.lists import read_audio, read_list
from tests.integrations.snippets import run

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def speech(tmp_path, monkeypatch):
    """30 s at 8 kHz. float16 cannot tell the highest of so many ranks from 1."""
    monkeypatch.chdir(tmp_path)
    waveforms, lengths, *_ = heq.audio.synthetic_speech()
    samples = torch.cat([row[:length] for row, length in zip(waveforms, lengths, strict=True)]).repeat(2)[
        :240_000
    ]
    return samples + 1e-3 * torch.randn(len(samples), generator=torch.Generator().manual_seed(0))


def output(path, *inputs):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session, types = (
        onnxruntime.InferenceSession(path, options),
        {"tensor(float)": "f4", "tensor(int64)": "i8"},
    )
    ports = session.get_inputs()
    state = [np.zeros([1, *port.shape[1:]], types[port.type]) for port in ports[len(inputs) :]]
    values = [np.asarray(item)[None] for item in inputs] + state
    return session.run(None, {port.name: value for port, value in zip(ports, values, strict=True)})[0][0]


def error(kind, *inputs):
    """The root mean square, in standard deviations of each feature."""
    exact = output("model.onnx", *inputs)
    print(
        kind,
        found := np.sqrt(np.square((output(f"model.{kind}.onnx", *inputs) - exact) / exact.std(0)).mean()),
    )
    return found


def shrink():
    run("deployment.md", "int8 and float16")


def export(module, *example):
    size = torch.export.Dim.DYNAMIC
    program = torch.export.export(module.eval(), example, dynamic_shapes=({0: size, 1: size}, {0: size}))
    torch.onnx.export(program, f="model.onnx", external_data=False, verbose=False)


def trained(layer, features):
    """A new layer's parameters are 0, which any quantizer keeps."""
    layer.fit([features])
    generator = torch.Generator().manual_seed(0)
    for parameter in layer.parameters():
        parameter.data.normal_(0, 0.02, generator=generator)
    return layer


@pytest.mark.parametrize(
    "layer", [heq.GaussianHEQ(), heq.TableHEQ(39), heq.PHEQ(39)], ids=["gaussian", "table", "pheq"]
)
def test_a_layer_from_the_older_exporter_survives_both(layer, speech):
    features = heq.MFCC(8000)(speech)[0]
    example = {"features": features[:100].view(2, 50, 39), "lengths": torch.tensor([50, 40])}
    run("deployment.md", "TorchScript", torch=torch, model=trained(layer, features), **example)
    shrink()
    assert error("int8", features, len(features)) < (0.01 if isinstance(layer, heq.PHEQ) else 1e-4)
    assert error("fp16", features, len(features)) < 0.05


@pytest.mark.exhaustive
def test_adapted_pheq_survives_both(speech):
    features = heq.MFCC(8000)(speech)[0]
    layer = trained(heq.PHEQ(39, adapt=True, num_gaussians=8), features)
    export(layer, features[:100].view(2, 50, 39), torch.tensor([50, 40]))
    shrink()
    assert error("int8", features, len(features)) < 1e-4 and error("fp16", features, len(features)) < 0.05


def test_a_front_end_survives_both(speech):
    front = heq.FrontEnd(heq.LogMel(8000, style="kaldi"), heq.Cepstra(23), heq.GaussianHEQ())
    export(front, speech[:2000].view(2, -1), torch.tensor([1000, 700]))
    shrink()
    assert error("int8", speech, len(speech)) < 1e-4 and error("fp16", speech, len(speech)) < 0.05


@pytest.mark.exhaustive
def test_an_offline_pretrained_front_end_survives_both(data, tmp_path, monkeypatch):
    rows = read_list(data / "librispeech/dev.tsv")[:8]
    clips = [read_audio(data / "librispeech" / row["path"]) for row in rows]
    samples = torch.from_numpy(np.concatenate(clips)[:480_000])
    monkeypatch.chdir(tmp_path)
    export(heq.pretrained("robust-mels"), samples[:16000].view(2, -1), torch.tensor([8000, 7000]))
    shrink()
    assert error("int8", samples, len(samples)) < 0.1 and error("fp16", samples, len(samples)) < 0.05


def test_a_resampled_live_stream_exports_survives_int8_and_refuses_float16(speech):
    live, samples = heq.pretrained("robust-live", sample_rate=8000, resample=True), speech[:24000]
    outputs = run("deployment.md", "A stream in ONNX", torchheq=heq, live=live, audio=samples)["outputs"]
    np.testing.assert_allclose(
        np.concatenate(outputs), live(samples)[0], atol=0.05
    )  # Empty bands round badly.
    Path("live.onnx").rename("model.onnx")
    shrink()
    assert error("int8", samples, len(samples), True) < 0.1
    with pytest.raises(Exception, match="must stay in float32"):
        output("model.fp16.onnx", samples, len(samples), True)
