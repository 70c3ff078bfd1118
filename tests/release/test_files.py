"""What users stored with release 0.1.0 opens whole: model files, state_dicts and unfinished jobs."""

import hashlib
import re
import shutil

import pytest
import torch
from torch.testing import assert_close

import torchheq
from tests.release import cases


def assert_same(found, expected, *, from_audio=False):
    """To rounding. In features that are computed from audio, rounding may also swap two close ranks."""
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    if from_audio:
        errors = (found - expected).abs() / (1 + expected.abs())
        assert (errors < 2e-3).float().mean() > 0.99 and errors.mean() < 2e-3
    else:
        assert_close(found, expected, rtol=1e-4, atol=1e-3 * float(expected.float().std()))


def check(name, module, record):
    found = cases.call(name, module, record["inputs"])
    for ours, theirs in zip(found, record["outputs"][name], strict=True):
        assert_same(ours.detach(), theirs, from_audio=name == "RobustFrontEnd")


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_model_file_gives_its_output_and_can_be_saved_again(root, record, name, tmp_path):
    module = torchheq.load(root / f"models/{name}.safetensors")
    assert type(module) is getattr(torchheq, name.partition("-")[0])
    check(name, module, record)
    torchheq.save(module, tmp_path / "again.safetensors")
    check(name, torchheq.load(tmp_path / "again.safetensors"), record)


@pytest.mark.parametrize("name", [*cases.MODELS, *cases.ADAPTERS])
def test_a_state_dict_loads_alone_and_inside_a_model(root, record, name):
    def build():
        return cases.MODELS.get(name, lambda: cases.ADAPTERS[name](torchheq.LearnableHEQ(cases.WIDTH)))()

    state = torch.load(root / f"models/{name}.pt")
    module, model = build(), torch.nn.ModuleDict({"front": build()})
    module.load_state_dict(state)
    model.load_state_dict({f"front.{key}": value for key, value in state.items()})
    check(name, module, record)
    check(name, model["front"], record)
    # An optimizer's checkpoint knows the parameters only by their order.
    names = [key for key, _ in module.named_parameters()]
    assert names == [key for key in state if key in names]


@pytest.mark.parametrize("name", [name for name in cases.AUDIO_FILES if name != "RobustFrontEnd"])
def test_load_gives_the_layer_of_a_file_that_also_has_an_extractor(root, name):
    assert isinstance(torchheq.load(root / f"models/{name}.safetensors"), torchheq.FeatureLayer)


@pytest.fixture
def out(root, monkeypatch):
    monkeypatch.chdir(root)
    yield root / "out"
    shutil.rmtree(root / "out")


def check_job(name, record):
    summary, found = cases.run_job(name)
    expected = record["results"][name]
    assert list(found) == list(expected) and not summary.failures
    assert (summary.utterances, summary.frames) == (len(expected), sum(map(len, expected.values())))
    for key, values in expected.items():
        assert_same(found[key], values, from_audio=name.startswith("audio"))
    return summary


@pytest.mark.parametrize("name", cases.JOBS)
def test_an_interrupted_job_resumes(root, record, out, name):
    def restamp(match):
        """A stamp is a digest of the input's full path: give the one that the release gives in this folder."""
        text = record["stamps"][match[0]].replace("{root}", ascii(str(root))[1:-1])
        return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()

    shutil.copytree(root / "jobs" / name, out)
    for log in out.rglob("*.log"):
        log.write_text(re.sub('(?<=")[0-9a-f]{16}(?=")', restamp, log.read_text()))
    assert check_job(name, record).resumed == (6 if name == "finished" else 2)


@pytest.mark.parametrize("name", [name for name in cases.JOBS if name.startswith("audio")])
def test_a_new_job_on_audio_gives_the_same_features(record, out, name):
    out.mkdir()
    assert check_job(name, record).resumed == 0
