"""The commands under ``python -m recipes.joint_training librispeech``."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import click
import torch
from tqdm import tqdm

from recipes.joint_training import training
from recipes.joint_training.data import TRAININGS
from recipes.joint_training.librispeech import prepare as preparation
from recipes.joint_training.librispeech import runs
from recipes.joint_training.librispeech.conditions import LISTS
from recipes.joint_training.librispeech.data import SPLITS, Corpus, log_mels
from recipes.joint_training.librispeech.front_ends import EXTRAS, build_front_end
from recipes.joint_training.librispeech.lists import read_audio
from recipes.joint_training.librispeech.recognizer import MODELS, Recognizer, Settings
from recipes.joint_training.librispeech.step_time import print_shares
from recipes.joint_training.librispeech.tables import BASELINE, print_tables

BEST = "vtln, learnable, cepstra, deltas(1), cmvn"
FRONT_ENDS = (BASELINE, BEST, BEST.replace("learnable, ", ""), "learnable", "global-mvn", "gaussian", *EXTRAS)

_FOLDER = click.Path(file_okay=False, path_type=Path)
_SOURCE = click.Path(exists=True, file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)
_FRONT_END = f"{', '.join(EXTRAS)}, or methods of `torchheq methods` with their options."

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


data_option = click.option(
    "--data",
    type=_FOLDER,
    envvar="TORCHHEQ_DATA",
    show_envvar=True,
    required=True,
    help="The folder of lists.",
)
front_ends_option = click.option(
    "--front-end", "front_ends", multiple=True, default=FRONT_ENDS, help=_FRONT_END
)
results_option = click.option("--results", type=_FOLDER, default=runs.STORED, help="Where errors are kept.")
table_options = _together(
    click.option("--split", type=click.Choice(SPLITS[1:]), default="test", help="Tune on dev only."),
    click.option("--unit", type=click.Choice(["characters", "words"]), default="characters"),
)
model_options = _together(
    click.option("--model", type=click.Choice(MODELS), default="small", help="Sets the options below."),
    click.option("--width", type=_COUNT),
    click.option("--depth", type=_COUNT),
    click.option("--batch-size", type=_COUNT, help="Utterances, over all devices."),
)
run_options = _together(
    model_options,
    click.option("--dropout", type=click.FloatRange(0, 1, max_open=True)),
    click.option("--epochs", type=_COUNT),
    click.option("--learning-rate", type=click.FloatRange(0, 1, True)),
    click.option("--mixtures", type=_COUNT, help="Versions of each utterance in multi-condition training."),
    click.option("--precision", type=click.Choice(["bf16-mixed", "16-mixed", "32-true"])),
    data_option,
    click.option(
        "--folder", type=_FOLDER, default=training.DEFAULT_FOLDER / "librispeech", help="For checkpoints."
    ),
    click.option(
        "--cache/--no-cache", default=True, help="Keep features there too: 115 MB an hour and version."
    ),
    results_option,
    click.option(
        "--workers", type=click.IntRange(0), default=0, help="Processes that load, for each device."
    ),
    click.option("--accelerator", default="auto", help="As Lightning names it: cpu, gpu, ..."),
    table_options,
)


def _settings(model: str, **options: Any) -> Settings:
    return replace(MODELS[model], **{name: value for name, value in options.items() if value is not None})


def _take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names}


@click.group()
def librispeech() -> None:
    """The recipe on LibriSpeech, scored with unseen speakers, noises, rooms and devices."""


@librispeech.command()
@data_option
@_together(*(click.option(f"--{split}", type=_SOURCE, multiple=True, required=True) for split in SPLITS))
@_together(*(click.option(f"--{kind}s", kind, type=_SOURCE, required=True) for kind in LISTS))
def prepare(data: Path, **folders: Any) -> None:
    """List parts of LibriSpeech, and sources whose folders hold train/, dev/ and test/. Parts may be repeated."""
    preparation.prepare(data, _take(folders, *SPLITS), folders)


@librispeech.command()
@click.option("--training", type=click.Choice(TRAININGS), default=Settings.training)
@click.option("--front-end", default=Settings.front_end, help=_FRONT_END)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=Settings.seed)
@run_options
@click.option("--devices", type=_COUNT, default=1, help="Processes on each machine, under DDP.")
@click.option("--num-nodes", type=_COUNT, default=1)
def train(
    data: Path, folder: Path, cache: bool, results: Path, split: str, unit: str, **options: Any
) -> None:
    """Train one recognizer, score it in the five conditions, and store its errors unless they are stored."""
    hardware = _take(options, "workers", "accelerator", "devices", "num_nodes")
    settings, corpus = _settings(**options), Corpus(data, folder / "features" if cache else None)
    trainer = runs.train(settings, corpus, folder, **hardware)
    if trainer.is_global_zero:
        record = runs.evaluate(trainer, corpus)
        runs.store(record, results / f"{runs.run_name(settings, corpus)}.json")
        print_tables([record], split, unit)
        click.echo(f"Checkpoint: {folder / runs.run_name(settings, corpus) / training.CHECKPOINT}")


@librispeech.command()
@click.option("--training", "trainings", type=click.Choice(TRAININGS), multiple=True, default=TRAININGS)
@front_ends_option
@click.option("--seeds", type=_COUNT, default=3, help="How many seeds, from 0.")
@run_options
def compare(
    trainings: tuple[str, ...],
    front_ends: tuple[str, ...],
    seeds: int,
    data: Path,
    folder: Path,
    cache: bool,
    results: Path,
    split: str,
    unit: str,
    **options: Any,
) -> None:
    """Make each run that is not stored, seed by seed, and print the tables. Options may be repeated."""
    hardware = _take(options, "workers", "accelerator")
    for front_end in front_ends:  # Find a misspelling now, not after the first runs.
        build_front_end(front_end)
    corpus, records = Corpus(data, folder / "features" if cache else None), []
    plan = list(product(range(seeds), dict.fromkeys([BASELINE, *front_ends]), dict.fromkeys(trainings)))
    for seed, front_end, style in tqdm(plan, unit="run", disable=None):
        settings = _settings(**options, training=style, front_end=front_end, seed=seed)
        path = results / f"{runs.run_name(settings, corpus)}.json"
        if not path.exists():
            trainer = runs.train(
                settings, corpus, folder, enable_progress_bar=False, limit_val_batches=0, **hardware
            )
            runs.store(runs.evaluate(trainer, corpus), path)
        records.append(runs.read(path))
    print_tables(records, split, unit)


@librispeech.command()
@results_option
@table_options
def table(results: Path, split: str, unit: str) -> None:
    """Print the tables of every stored run. This needs no data."""
    if not (paths := sorted(results.glob("*.json"))):
        raise ValueError(f"{results} holds no runs. Make some with `train` or `compare`.")
    print_tables(map(runs.read, paths), split, unit)


@librispeech.command()
@click.argument("checkpoint", type=_FILE)
@click.argument("audio", nargs=-1, required=True, type=_FILE)
@torch.inference_mode()
def transcribe(checkpoint: Path, audio: tuple[Path, ...]) -> None:
    """Print the name and the text of each AUDIO file, at any sample rate."""
    recognizer, extractor = training.load(checkpoint, Recognizer), log_mels()
    for path in audio:
        features, lengths = extractor(torch.from_numpy(read_audio(path))[None])
        click.echo(f"{path.stem}\t{recognizer.transcribe(features, lengths)[0] if lengths.any() else ''}")


@librispeech.command()
@front_ends_option
@model_options
@click.option("--precision", type=click.Choice(["bf16-mixed", "32-true"]))
@click.option("--device", default="cpu")
@data_option
def step_time(front_ends: tuple[str, ...], device: str, data: Path, **options: Any) -> None:
    """Time what each front end adds to a training step with CMVN."""
    print_shares(Corpus(data), front_ends, _settings(**options), device)
