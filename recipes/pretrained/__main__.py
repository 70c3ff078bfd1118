"""Train and score the pretrained front ends. docs/results.md has the results."""

import shutil
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import click

import torchheq
from recipes.joint_training.librispeech.lists import data_option
from recipes.noisy_speech.fitting import identify
from recipes.noisy_speech.stages import digest
from recipes.pretrained import results, systems, tables, training
from recipes.pretrained.an4 import WideBandTask
from recipes.pretrained.material import Material
from recipes.pretrained.recognizers import DeviceTask
from recipes.pretrained.tables import ENHANCERS

_SPLITS = {"dev": "development", "test": "test"}
_FOLDER = click.Path(file_okay=False, path_type=Path)

folder_option = click.option("--folder", type=_FOLDER, default="exp/pretrained", help="For finished stages.")
results_option = click.option("--results", "stored", type=_FOLDER, default=results.STORED)
split_option = click.option("--split", type=click.Choice(_SPLITS), default="test", help="Tune on dev only.")


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(training.PLANS))
@data_option
@folder_option
@click.option("--weights", type=_FOLDER, default="exp/pretrained/weights", help="Where the model files go.")
@click.option("--steps", type=click.IntRange(1), help="The most steps, in the place of each one's own.")
@click.option("--mixed-precision", is_flag=True, help="Quicker on a processor that has bfloat16.")
def train(names: tuple[str, ...], data: Path, folder: Path, weights: Path, **options: Any) -> None:
    """Train the named front ends, or all of them."""
    material = Material(data, folder)
    for name in training.PLANS:
        if name in names or not names:
            training.train(name, material, weights, **options)
            click.echo(f"Wrote {weights / name}.safetensors")


@main.command()
@data_option
@folder_option
@results_option
@split_option
@click.option("--weights", type=_FOLDER, help="Score these model files, and not the package's own.")
def score(data: Path, folder: Path, stored: Path, split: str, weights: Path | None) -> None:
    """Score the cepstral front ends and their stages on AN4 and on Speech Commands."""

    def load(name: str) -> Any:
        return torchheq.load(weights / f"{name}.safetensors") if weights else torchheq.pretrained(name)

    task = WideBandTask(data, folder)
    for name in dict.fromkeys([*systems.MAIN, *systems.STAGES]):
        method = systems.build(name, load)
        system = digest(
            [task.settings, *(identify(part) for part in (method.extractor, method.layer) if part)]
        )
        path = results.path_of(stored, "an4", split, name)
        results.measure_once(path, system, partial(task.errors, method, _SPLITS[split]))
        if name in systems.MAIN:
            path = results.path_of(stored, "snrs", split, name)
            results.measure_once(path, system, partial(task.errors_by_snr, method, _SPLITS[split]))
    _print(stored, split, "an4", "commands", "stages")


@main.command()
@data_option
@folder_option
@results_option
def recognizers(data: Path, folder: Path, stored: Path) -> None:
    """Score the cepstral front ends on AN4 with Kaldi's GMM-HMM and with ours, through devices too."""
    if not shutil.which("gmm-latgen-faster"):
        raise click.UsageError(
            "Kaldi's programs must be on the PATH. `bash .ci/kaldi` puts them in build/kaldi/bin."
        )
    task = DeviceTask(data, folder)
    methods = {name: systems.build(name, torchheq.pretrained) for name in systems.IN_BOTH_RECOGNIZERS}
    system = task.identify(methods)  # Kaldi's decoder weights depend on all the front ends.
    run_kaldi = cache(partial(task.kaldi_errors, methods))

    def in_kaldi(name: str) -> dict[str, Any]:
        errors, weights = run_kaldi()
        return {"weights": weights._asdict(), **errors[name]}

    for name in methods:
        results.measure_once(results.path_of(stored, "kaldi", "test", name), system, partial(in_kaldi, name))
    for name, method in methods.items():
        path = results.path_of(stored, "devices", "test", name)
        results.measure_once(path, system, partial(task.own_errors, method))
    _print(stored, "test", "kaldi", "devices")


@main.command()
@data_option
@results_option
@split_option
@click.option("--every", type=click.IntRange(1), default=3, help="Score one utterance in this many.")
def frozen(data: Path, stored: Path, split: str, every: int) -> None:
    """Score enhancers in front of wav2vec2 and Whisper. DATA must hold peers/gtcrn_simple.onnx."""
    from recipes.pretrained import frozen
    from recipes.pretrained.enhancers import GTCRN

    if not (peer := data / "peers/gtcrn_simple.onnx").is_file():
        raise click.UsageError(f"There is no {peer}. Get it from github.com/Xiaobin-Rong/gtcrn.")
    enhancers = dict(zip(ENHANCERS, [None, GTCRN(peer)], strict=True))

    def measure(transcribe: Callable[..., str], name: str) -> dict[str, results.Errors]:
        return {"librispeech": frozen.errors(data, split, transcribe, enhancers[name], every)}

    for recognizer, source in frozen.RECOGNIZERS.items():
        transcribe = frozen.recognizer(recognizer)
        for name in ENHANCERS:
            path = results.path_of(stored, recognizer, split, name)
            results.measure_once(path, f"{source}, {name}, every {every}", partial(measure, transcribe, name))
    _print(stored, split, "frozen")


@main.command()
@data_option
@results_option
@click.option("--steps", type=click.IntRange(1), default=16, show_default=True, help="Each hears up to 30 s.")
@click.option("--seeds", type=click.IntRange(1), default=2, show_default=True, help="Runs of each model.")
def whisper(data: Path, stored: Path, steps: int, seeds: int) -> None:
    """Fine-tune whisper-tiny on one site's speech, with and without a DomainHEQ."""
    from recipes.pretrained import whisper_site

    whisper_site.run(data, stored, steps, seeds)
    _print(stored, "test", "site")


@main.command()
@results_option
@split_option
def table(stored: Path, split: str) -> None:
    """Print the tables of the stored results. This needs no data."""
    _print(stored, split)


def _print(stored: Path, split: str, *names: str) -> None:
    for name, printer in tables.printers(stored, split).items():
        if name in names or not names:
            printer()


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        raise SystemExit(f"Error: {error}") from None
