"""The recipe's command line."""

import logging
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import click

from recipes.joint_training import options as shared
from recipes.joint_training import report, runs, training
from recipes.joint_training.corpus import SPLITS, TRAININGS, Corpus
from recipes.joint_training.front_ends import BASELINE, build_front_end
from recipes.joint_training.librispeech import prepare as preparation
from recipes.joint_training.librispeech.conditions import LISTS
from recipes.joint_training.librispeech.data import TASK
from recipes.joint_training.librispeech.lists import data_option
from recipes.joint_training.options import COUNT, open_corpora, settings_for, take
from recipes.joint_training.recognizer import Recognizer, load
from recipes.joint_training.settings import Settings
from recipes.joint_training.step_time import print_shares
from recipes.joint_training.tables import tables
from recipes.noisy_speech.stages import completed
from recipes.transcribed import write_notes

_SOURCE = click.Path(exists=True, file_okay=False, path_type=Path)


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (ValueError, OSError) as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"show_default": True})
def main() -> None:
    """Train a small CTC recognizer together with a front end, to see which front end makes the fewest errors.

    The speech is your own, or a corpus that the recipe knows. A command that is run again resumes where it
    stopped. docs/comparing.md is the guide.
    """
    for name in "lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero":
        logging.getLogger(name).setLevel(logging.WARNING)


@main.command()
@shared.front_ends
@shared.baseline
@click.option(
    "--training",
    "trainings",
    type=click.Choice(TRAININGS),
    multiple=True,
    help="Train on the speech as it is, or with its noises, rooms and devices. By default, both if there are any.",
)
@click.option("--seeds", type=COUNT, default=3, help="How many recognizers to train for each front end.")
@shared.run
def compare(
    front_ends: Sequence[str],
    baseline: str,
    trainings: Sequence[str],
    seeds: int,
    folder: Path,
    results: Path | None,
    unit: str | None,
    **options: Any,
) -> None:
    """Train a recognizer with each front end, and say which differences in errors are clear.

    Repeat --front-end for each one; the baseline always runs. Finished runs are not repeated. With neither
    --train nor --corpus, this downloads two small corpora, digits and an4, and runs on those.
    """
    hardware = take(options, "workers", "accelerator")
    corpora, split = _open(options, [baseline, *front_ends], ["digits", "an4"], folder)
    plan = []
    for corpus in corpora:
        names = dict.fromkeys([baseline, *(front_ends or corpus.front_ends)])
        styles = dict.fromkeys(trainings or (TRAININGS if len(corpus.conditions) > 1 else ["clean"]))
        for name, style in product(names, styles):
            plan.append((corpus, settings_for(corpus, **options, front_end=name, training=style)))
    _check(plan)

    records = []
    for number, (seed, (corpus, settings)) in enumerate(product(range(seeds), plan), 1):
        settings = replace(settings, seed=seed)
        path = _record_path(settings, corpus, folder, results)
        words = [corpus.title, settings.front_end, f"{settings.training} training", f"seed {seed}"]
        state = " (finished before)" if path.exists() else ""
        click.echo(f"Run {number} of {seeds * len(plan)}: {', '.join(filter(None, words))}{state}", err=True)
        if not path.exists():
            trainer = training.train(settings, corpus, folder, limit_val_batches=0, **hardware)
            runs.store(runs.evaluate(trainer, corpus), path)
        records.append(runs.read(path))

    found = tables(records, split, unit)
    parts = [report.describe(table, baseline) for table in found]
    if notes := [note for corpus in corpora for note in corpus.notes]:
        # Indented lines are code to Markdown, so keys and symbols stay as they are.
        parts.append("Notes on the data:\n\n" + "".join(f"    {note}\n" for note in notes))
    click.echo(text := "\n".join(parts))
    with completed(folder / "results.md") as page, completed(folder / "results.png") as picture:
        page.write_text(text, encoding="utf-8")
        report.plot(found, baseline, picture)
    click.echo(f"The table is in {folder / 'results.md'}, and its plot in {folder / 'results.png'}.")
    if lines := list(_keep_models(plan, folder)):
        click.echo("\n".join(["The checkpoint and the trained front end of each first seed:", *lines]))


@main.command()
@click.option("--front-end", default=Settings.front_end, help=shared.FRONT_END_HELP)
@click.option(
    "--training",
    type=click.Choice(TRAININGS),
    default=Settings.training,
    help="Train on the speech as it is, or with its noises, rooms and devices.",
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=Settings.seed)
@shared.run
@click.option("--devices", type=COUNT, default=1, help="The processes on each machine, under DDP.")
@click.option("--num-nodes", type=COUNT, default=1, help="The number of machines.")
def train(folder: Path, results: Path | None, unit: str | None, **options: Any) -> None:
    """Train one recognizer, on several devices if you like, and score it.

    With neither --train nor --corpus, this runs on digits.
    """
    hardware = take(options, "workers", "accelerator", "devices", "num_nodes")
    if len(options["corpora"]) > 1:
        raise click.UsageError("`train` takes one --corpus. Use `compare` for several.")
    (corpus,), split = _open(options, [options["front_end"]], ["digits"], folder)
    settings = settings_for(corpus, **options)
    _check([(corpus, settings)])
    trainer = training.train(settings, corpus, folder, **hardware)
    if not trainer.is_global_zero:
        return
    record = runs.evaluate(trainer, corpus)
    runs.store(record, _record_path(settings, corpus, folder, results))
    (found,) = tables([record], split, unit)
    click.echo(report.describe(found, BASELINE))
    checkpoint = training.checkpoint_of(settings, corpus, folder)
    if load(checkpoint).save_front_end(model_file := checkpoint.with_name("front_end.safetensors")):
        click.echo(f"Front end: {model_file}")
    click.echo(f"Checkpoint: {checkpoint}")


@main.command()
@click.argument("checkpoint", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("audio", nargs=-1, required=True)
@shared.reading
def transcribe(checkpoint: Path, audio: Sequence[str], **options: Any) -> None:
    """Print the key and the text of each utterance of AUDIO: files, folders or manifests, at any sample rate."""
    recognizer = load(checkpoint)
    for source in audio:
        for key, text in recognizer.transcribe_files(source, **options):
            click.echo(f"{key}\t{text}")


@main.command()
@shared.results
@shared.baseline
@click.option("--stored/--no-stored", default=False, help="Without --results, add the runs of the manual.")
def table(
    folder: Path, results: Path | None, split: str, unit: str | None, baseline: str, stored: bool
) -> None:
    """Print the tables of every finished run. This needs no data."""
    folders = [results] if results else [folder / "results", *([runs.STORED] if stored else [])]
    paths = {path.name: path for place in folders for path in place.glob("*.json")}
    if not (found := tables((runs.read(paths[name]) for name in sorted(paths)), split, unit)):
        raise ValueError(
            f"{folders[0]} holds no runs on {split} speech. Make some with `train` or `compare`."
        )
    if baseline != BASELINE and not any(baseline in item.runs for item in found):
        raise ValueError(f"No run has the front end {baseline!r}. Name one as the tables do.")
    click.echo("\n".join(report.describe(item, baseline) for item in found))


@main.command()
@shared.front_ends
@shared.corpus
@shared.model
@click.option("--width", "widths", type=COUNT, multiple=True, help="Repeat it to time several networks.")
@click.option(
    "--device", "processor", default="cpu", help="The device, as torch names it, such as cpu or cuda."
)
def step_time(front_ends: Sequence[str], widths: Sequence[int], processor: str, **options: Any) -> None:
    """Time what each front end adds to a training step with CMVN."""
    if options["precision"] == "16-mixed":
        raise click.UsageError("Steps are timed in 32-true or bf16-mixed.")
    chosen: list[int | None] = [*widths] or [None]
    for corpus, width in product(open_corpora(options, ["digits"]), chosen):
        settings = settings_for(corpus, **options, width=width)
        print_shares(corpus, front_ends or corpus.front_ends, settings, processor)


_IN_LIBRISPEECH = {
    "corpora": ["librispeech"],
    "folder": shared.DEFAULT_FOLDER / "librispeech",
    "stored": True,
}


@main.group(
    commands=list(main.commands.values()),
    context_settings={
        "default_map": dict.fromkeys(main.commands, _IN_LIBRISPEECH) | {"transcribe": {"channel": 0}}
    },
)
def librispeech() -> None:
    """The same commands with --corpus librispeech, and one that lists its data."""


@librispeech.command()
@data_option
@shared.together(
    *(click.option(f"--{split}", type=_SOURCE, multiple=True, required=True) for split in SPLITS)
)
@shared.together(*(click.option(f"--{kind}s", kind, type=_SOURCE, required=True) for kind in LISTS))
def prepare(data: Path, **folders: Any) -> None:
    """Write a data folder's lists, for your own choice of LibriSpeech's parts, rooms, noises and devices.

    Repeat --train, --dev or --test to join parts. The folders of rooms, noises and devices must each hold train/,
    dev/ and test/. For the lists behind the manual's figures, run `python -m recipes.data_folder`.
    """
    preparation.prepare(data, take(folders, *SPLITS), folders)


def _open(
    options: dict[str, Any], front_ends: Iterable[str], default: Sequence[str], folder: Path
) -> tuple[list[Corpus], str]:
    """Take out the options that name the corpora and the scored split, and tell the user about the data."""
    for front_end in front_ends:  # Reading a corpus takes a while, so a misspelling is found first.
        build_front_end(front_end, TASK)
    split, tuning, cache = take(options, "split", "tuning", "cache").values()
    split = "dev" if tuning else split
    corpora = open_corpora(options, default, folder / "features" if cache else None, split)
    write_notes([note for corpus in corpora for note in corpus.notes], folder)
    return corpora, split


def _check(plan: Iterable[tuple[Corpus, Settings]]) -> None:
    """Find a front end or a kind of training that does not suit its corpus now, and not after the first runs."""
    for corpus, settings in plan:
        Recognizer.create(replace(settings, depth=1), corpus.task)
        corpus.check(settings.training)


def _record_path(settings: Settings, corpus: Corpus, folder: Path, results: Path | None) -> Path:
    """Where a run's errors are, or will be. Without --results, a run that the manual reports counts as finished."""
    name = runs.record_name(settings, corpus)
    if results is None and (runs.STORED / name).exists():
        return runs.STORED / name
    return (results or folder / "results") / name


def _keep_models(plan: Iterable[tuple[Corpus, Settings]], folder: Path) -> Iterator[str]:
    """Copy the first seed's checkpoints to plain names, save their front ends, and yield a line for each."""
    for corpus, settings in plan:
        if (checkpoint := training.checkpoint_of(settings, corpus, folder)).exists():
            style = "" if settings.training == "clean" else settings.training
            name = "-".join(re.findall(r"[\w.]+", f"{corpus.title} {style} {settings.front_end}"))[:200]
            copy, model_file = (folder / "models" / f"{name}.{suffix}" for suffix in ("ckpt", "safetensors"))
            with completed(copy) as scratch:
                shutil.copyfile(checkpoint, scratch)
            yield f"  {copy}  {model_file}" if load(copy).save_front_end(model_file) else f"  {copy}"


if __name__ == "__main__":
    main()
