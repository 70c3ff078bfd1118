"""A program written against release 0.1.0 keeps working: its calls, its flags and its manual's examples."""

import inspect
import json
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner

import torchheq
from tests.integrations.snippets import DOCS
from torchheq.cli import main

STORED = Path(__file__).parent / "stored"
INTERFACE = json.loads((STORED / "interface.json").read_text())
PAGES = ["layers", "class-methods", "compensation", "features", "streaming", "model-adaptation", "neural"]


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (STORED / f"programs/{page}.txt").read_text(), re.DOTALL)


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_call_may_only_gain_optional_arguments(name):
    value, old = (
        pkgutil.resolve_name(f"torchheq.{name}".replace(".corpus.", ".corpus:")),
        INTERFACE["names"][name],
    )
    if old is None:
        return
    new = dict(inspect.signature(value).parameters)
    kinds = {parameter.kind.name for parameter in new.values()}
    order = list(new)
    for place, (key, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            assert kind in kinds
            continue
        parameter = new.pop(key)
        assert parameter.kind.name in (kind, "POSITIONAL_OR_KEYWORD"), key
        assert kind == "KEYWORD_ONLY" or order[place] == key
        assert default is None or repr(parameter.default) == default, key
    for parameter in new.values():
        assert parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR_"), parameter


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_a_command_may_only_gain_optional_flags(name):
    old, new = INTERFACE["commands"][name], [item.to_info_dict() for item in main.commands[name].params]
    arguments = iter([item for item in new if item["param_type_name"] == "argument"])
    for before in old:
        if before["param_type_name"] == "argument":
            now = next(arguments)
        else:
            (now,) = (item for item in new if set(before["opts"]) <= set(item["opts"]))
        new.remove(now)
        assert set(before["secondary_opts"]) <= set(now["secondary_opts"]), before
        assert set(before["choices"]) <= set(now["type"].get("choices", before["choices"])), before
        assert now["required"] <= before["required"] and now["multiple"] >= before["multiple"], before
        assert all(now.get(key) == before[key] for key in ("nargs", "is_flag", "default")), before
    assert not any(item["required"] for item in new)


def test_the_command_line_knows_the_same_methods():
    listed = re.findall(r"^  ([\w-]+)", CliRunner().invoke(main, ["methods"]).stdout, re.MULTILINE)
    assert set(INTERFACE["words"]) <= set(listed)


def test_a_job_takes_the_same_options(root, tmp_path):
    options = {key: eval(default) for key, _, default in INTERFACE["options"]}
    torchheq.corpus.fit(torchheq.SigmoidHEQ, root / "features", tmp_path / "model", **options)
    assert (
        torchheq.corpus.apply(tmp_path / "model", root / "features", tmp_path / "out", **options).frames
        == 111
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README", "robust-front-end", "architecture", *PAGES])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page)), {})


@pytest.fixture
def folders(root, tmp_path, monkeypatch):
    """The inputs that the manual takes for granted."""
    monkeypatch.chdir(tmp_path)
    for name in "train", "test", "data/train", "data/test":
        shutil.copytree(root / "audio", name)
    Path("phones.ctm").write_text("utt0 1 0.0 0.2 AA\n")
    torchheq.corpus.apply(torchheq.CMN(), root / "features", "ark,scp:feats.ark,feats.scp")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["formats", "large-corpora"])
def test_the_examples_on_corpora_run(folders, page):
    exec("\n".join(blocks(page)).replace('"cuda"', '"cpu"'), {})


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README", "command-line"])
def test_the_commands_run(folders, page):
    for line in blocks(page, "sh")[0].splitlines():
        result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:])
        assert result.exit_code == 0, (line, result.output)


@pytest.mark.slow
def test_the_examples_of_export_run(record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "layer": torchheq.GaussianHEQ(), **record["inputs"]}
    exec("\n".join(blocks("deployment")[1:]), names)
    torch.testing.assert_close(
        torch.from_numpy(names["output"]), record["outputs"]["GaussianHEQ"][0], rtol=0, atol=1e-4
    )


@pytest.mark.slow
def test_the_examples_for_toolkits_run():
    """NeMo's runs in ``tests/toolkits``, and those for SpeechBrain and ESPnet are still in the manual."""
    espnet, lhotse, _, speech_to_text, whisper, _, lightning = blocks("toolkits")
    manual = (DOCS / "toolkits.md").read_text(encoding="utf-8")
    assert all(block in manual for block in [espnet, *blocks("toolkits", "yaml")])
    for block in lhotse, speech_to_text, whisper, lightning:
        exec(block, {"waveforms": [torch.randn(count).numpy() for count in (4000, 3000)]})
