"""Write ``stored/`` with release 0.1.0. The files are a record: never write them with later code.

git worktree add ../release 5e875fa
PYTHONPATH=../release python tests/release/write.py
"""

import contextlib
import inspect
import json
import os
import re
import runpy
import shutil
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import safetensors.torch
import soundfile
import torch

import torchheq
from torchheq.cli import main

STORED = Path(__file__).resolve().parent / "stored"
RELEASE = Path(torchheq.__file__).parents[1]


def speech():
    """Synthetic speech over a faint noise, so that no two frames tie."""
    waveforms, counts, _, _ = torchheq.audio.synthetic_speech()
    return [
        row[:count] + 0.003 * torch.randn(int(count))
        for row, count in zip(waveforms[:12], counts, strict=False)
    ]


def write_inputs(cases, clips):
    mfcc = torchheq.MFCC(cases.RATE, num_cepstra=cases.WIDTH, deltas=0)
    features = [mfcc(clip)[0] for clip in clips]
    for folder in "features", "audio", "train", "models":
        os.mkdir(folder)
    short = {f"utt{i}": features[i][20 : 36 + i].numpy() for i in range(6)}
    np.savez("features.npz", **short)
    with open("features.ark", "wb") as file:
        for key, values in short.items():
            np.save(f"features/{key}.npy", values)
            sizes = b"".join(b"\4" + size.to_bytes(4, "little") for size in values.shape)
            file.write(key.encode() + b" \0BFM " + sizes + values.tobytes())
    Path("utt2spk").write_text("".join(f"utt{i} speaker{i // 2}\n" for i in range(6)))
    for i, clip in enumerate(clips):
        soundfile.write(f"train/utt{i}.wav", clip.numpy(), cases.RATE)
        if i < 3:
            soundfile.write(f"audio/utt{i}.wav", clip[1000 : 3400 + 80 * i].numpy(), cases.RATE)
    inputs = {
        "features": torch.stack([x[10:50] + 0.3 * torch.randn(40, cases.WIDTH) for x in features[:2]]),
        "lengths": torch.tensor([40, 27]),
        "waveforms": torch.stack([clip[1000:4200] for clip in clips[:2]]),
        "sample_counts": torch.tensor([3200, 2300]),
        "means": features[2][::12][:8].clone(),
        "variances": 0.5 + torch.rand(8, cases.WIDTH),
    }
    return features, inputs


def learn(name, module, features, inputs):
    if name == "MLLR":
        shares = (-torch.cdist(features[3], inputs["means"])).softmax(1)
        module.update(inputs["means"], inputs["variances"], features[3], shares)
    elif hasattr(module, "fit"):
        extras = {
            "labels": [(torchheq.Rank()(x)[:, 1] * 6).long() for x in features],
            "clean": [1.3 * x - 2 + 0.3 * x.roll(1, 0) for x in features],
        }
        module.fit(features, **{key: extras[key] for key in module._fit_keywords})
    with torch.no_grad():  # As training would, so that a parameter that is not loaded shows.
        for parameter in module.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return module


def fit_robust(path):
    """The network's matrices are rounded to a few values, so that they compress to a tenth."""
    main(["fit", "--method", "robust(max_steps=40)", "train", path], standalone_mode=False)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(path).items()}
    for name, tensor in tensors.items():
        if tensor.numel() > 5000 and (step := 1.5 * tensor.std()):
            tensors[name] = (tensor / step).round() * step + 0.0
    safetensors.torch.save_file(tensors, path, metadata)
    return torchheq.load(path)


def write_models(cases, features, inputs):
    outputs = {}
    for name, build in cases.MODELS.items():
        path = f"models/{name}.safetensors"
        if name == "RobustFrontEnd":
            module = fit_robust(path)
        else:
            torchheq.save(module := learn(name, build(), features, inputs), path)
        torch.save(module.state_dict(), f"models/{name}.pt")
        with torch.no_grad():
            outputs[name] = tuple(item.clone() for item in cases.call(name, module, inputs))
    for name, adapter in cases.ADAPTERS.items():
        module = adapter(torchheq.load("models/LearnableHEQ.safetensors"))
        torch.save(module.state_dict(), f"models/{name}.pt")
        outputs[name] = tuple(item.detach() for item in cases.call(name, module, inputs))
    for name, options in cases.FITS.items():
        with contextlib.suppress(SystemExit):
            main(["fit", *options, "train", f"models/{name}.safetensors"], standalone_mode=False)
    extractor = torchheq.MFCC(cases.RATE, num_cepstra=cases.WIDTH, deltas=0)
    for name, enhancer in [("extractor", None), ("enhancer", torchheq.MMSELSA(cases.RATE))]:
        layer = torchheq.load("models/SigmoidHEQ.safetensors")
        torchheq.save(layer, f"models/saved-with-{name}.safetensors", extractor=extractor, enhancer=enhancer)
    shutil.rmtree("train")
    return outputs


def write_jobs(cases):
    """Stop each job after two utterances. Return the whole results, and the text behind each input's stamp."""
    from torchheq.corpus.journal import Journal
    from torchheq.corpus.source import Source

    store, stamp, results, stamps = Journal.store, Source.stamp, {}, {}

    def store_two(self, utterances):
        store(self, utterances[:2])
        raise InterruptedError

    def note_stamp(self, unit):
        parts = [(entry.key, entry.path and self._identify(entry.path), entry.part) for entry in unit]
        stamps[stamp(self, unit)] = ascii(parts).replace(os.getcwd(), "{root}")
        return stamp(self, unit)

    os.mkdir("jobs")
    for name in cases.JOBS:
        os.mkdir("out")
        with mock.patch.object(Source, "stamp", note_stamp):
            results[name] = cases.run_job(name)[1]
        if name != "finished":
            shutil.rmtree("out")
            os.mkdir("out")
            with mock.patch.object(Journal, "store", store_two), contextlib.suppress(InterruptedError):
                cases.run_job(name)
        os.rename("out", f"jobs/{name}")
    return results, stamps


def describe(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def interface():
    """Each public name with its parameters (None for a value), and each command with its flags."""
    from torchheq.corpus.source import Options

    from torchheq.cli.methods import CDFS, ENHANCERS, EXTRACTORS, METHODS

    generator, names = runpy.run_path(str(RELEASE / "docs/generate_api.py")), {}
    for name in generator["public_names"]():
        if "espnet" in name:  # It cannot be imported without ESPnet, whose own tests cover it.
            continue
        module, _, last = f"torchheq.{name}".rpartition(".")
        value = getattr(__import__(module, fromlist=[last]), last)
        names[name] = None if name in generator["NOT_BUILT"] else describe(value)
        bases = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("torchheq")]
        for key in sorted({key for base in bases for key in vars(base) if not key.startswith("_")}):
            if key not in generator["HOOKS"]:
                member = getattr(value, key)
                names[f"{name}.{key}"] = describe(member) if inspect.isfunction(member) else None
    commands = {}
    for name, command in main.commands.items():
        keys = (
            "param_type_name",
            "opts",
            "secondary_opts",
            "required",
            "nargs",
            "multiple",
            "is_flag",
            "default",
        )
        commands[name] = [
            {key: info.get(key) for key in keys} | {"choices": info["type"].get("choices", [])}
            for info in (parameter.to_info_dict() for parameter in command.params)
        ]
    words = [*METHODS, *CDFS, *EXTRACTORS, *ENHANCERS]
    return {"names": names, "commands": commands, "words": words, "options": describe(Options)}


def write_programs():
    (STORED / "programs").mkdir(parents=True)
    for page in RELEASE / "README.md", *RELEASE.glob("docs/*.md"):
        blocks = re.findall(
            r"^```(?:python|yaml)\n.*?^```\n|^```sh\ntorchheq .*?^```\n", page.read_text(), re.S | re.M
        )
        if blocks:
            (STORED / "programs" / f"{page.stem}.txt").write_text("\n".join(blocks))


def write():
    import cases

    assert not hasattr(torchheq, "FrontEnd"), "This is not the release. See the docstring."
    torch.manual_seed(0)
    shutil.rmtree(STORED, ignore_errors=True)
    write_programs()
    sections = []
    for title, section in interface().items():
        if isinstance(section, dict):
            text = "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in section.items()) + "\n}"
        else:
            text = json.dumps(section)
        sections.append(f'"{title}": {text}')
    (STORED / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        features, inputs = write_inputs(cases, speech())
        outputs = write_models(cases, features, inputs)
        results, stamps = write_jobs(cases)
        files = sorted(path for path in Path().rglob("*") if path.is_file())
        times = {path.as_posix(): path.stat().st_mtime_ns for path in files}
        record = {"inputs": inputs, "outputs": outputs, "results": results, "stamps": stamps, "times": times}
        torch.save(record, "record.pt")
        with zipfile.ZipFile(STORED / "files.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
            for path in *files, "record.pt":
                archive.write(path)


if __name__ == "__main__":
    write()
