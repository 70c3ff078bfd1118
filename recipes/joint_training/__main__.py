"""The recipe's command line."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from recipes.joint_training import results, training
from recipes.joint_training.data import CORPORA, TRAININGS, Task
from recipes.joint_training.front_ends import EXTRAS, build_front_end
from recipes.joint_training.librispeech.commands import librispeech
from recipes.joint_training.recognizer import Settings
from recipes.joint_training.step_time import print_step_times
from recipes.noisy_speech import stages

_FOLDER = click.Path(file_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)
_PRECISIONS = click.Choice(["bf16-mixed", "16-mixed", "32-true"])
_FRONT_END = f"{', '.join(EXTRAS)}, or a method of `torchheq methods` with its options."

data_option = click.option(
    "--data", type=_FOLDER, default=stages.DEFAULT_FOLDER, help="Where downloads and features are kept."
)
front_ends_option = click.option(
    "--front-end", "front_ends", multiple=True, default=results.FRONT_ENDS, help=_FRONT_END
)


def run_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option("--width", type=_COUNT, default=Settings.width, help="Channels of the network."),
        click.option("--epochs", type=_COUNT, default=Settings.epochs),
        click.option("--batch-size", type=_COUNT, default=Settings.batch_size, help="Over all devices."),
        click.option("--learning-rate", type=click.FloatRange(0, 1, True), default=Settings.learning_rate),
        click.option("--precision", type=_PRECISIONS, default=Settings.precision),
        click.option("--tuning", is_flag=True, help="Keep to development speech and noise set A."),
        click.option("--folder", type=_FOLDER, default=training.DEFAULT_FOLDER, help="Where runs are kept."),
        data_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (ValueError, OSError) as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"show_default": True})
def main() -> None:
    """Train a CTC recognizer jointly with a front end. A command that is run again resumes where it stopped."""
    for name in "lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero":
        logging.getLogger(name).setLevel(logging.WARNING)


@main.command()
@click.option("--corpus", type=click.Choice(CORPORA), default=Settings.corpus)
@click.option("--training", type=click.Choice(TRAININGS), default=Settings.training)
@click.option("--front-end", default=Settings.front_end, help=_FRONT_END)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=Settings.seed)
@run_options
@click.option("--accelerator", default="auto", help="As Lightning names it: cpu, gpu, ...")
@click.option("--devices", type=_COUNT, default=1, help="Processes on each machine, under DDP.")
@click.option("--num-nodes", type=_COUNT, default=1)
def train(folder: Path, data: Path, accelerator: str, devices: int, num_nodes: int, **options: Any) -> None:
    """Train one recognizer, and score it on clean speech and in unseen noise."""
    settings = Settings(**options)
    checkpoint = training.run_folder(settings, folder) / training.CHECKPOINT
    task = Task(settings.corpus, data, tuning=settings.tuning)
    trainer = training.train(
        settings, task, folder, accelerator=accelerator, devices=devices, num_nodes=num_nodes
    )
    if trainer.is_global_zero:
        scores = training.score(training.load(checkpoint), task)
        click.echo(
            f"Word errors on {task.split} speech: {scores.clean:.1f}% clean, {scores.wer():.1f}% in noise."
        )
        click.echo(f"Checkpoint: {checkpoint}")


@main.command()
@click.argument("checkpoint", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("audio", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def transcribe(checkpoint: Path, audio: tuple[Path, ...]) -> None:
    """Print the name and the words of each AUDIO file, or of each file in a folder."""
    recognizer = training.load(checkpoint)
    for source in audio:
        for key, words in training.transcribe(recognizer, source):
            click.echo(f"{key}\t{words}")


@main.command()
@click.option("--corpus", "corpora", type=click.Choice(CORPORA), multiple=True, default=("digits", "an4"))
@click.option("--training", "trainings", type=click.Choice(TRAININGS), multiple=True, default=TRAININGS)
@front_ends_option
@click.option("--seeds", type=_COUNT, default=3, help="How many seeds, from 0.")
@run_options
def compare(
    corpora: tuple[str, ...],
    trainings: tuple[str, ...],
    front_ends: tuple[str, ...],
    seeds: int,
    folder: Path,
    data: Path,
    **options: Any,
) -> None:
    """Train with each front end and print the table of word error rates. Options may be repeated."""
    settings = Settings(**options)
    for front_end in front_ends:  # Find a misspelling now, not after the first runs.
        build_front_end(front_end)
    tasks = {corpus: Task(corpus, data, tuning=settings.tuning) for corpus in corpora}
    results.print_results(results.compare(tasks, trainings, front_ends, seeds, settings, folder))


@main.command()
@click.option("--corpus", type=click.Choice(CORPORA), default=Settings.corpus)
@front_ends_option
@click.option("--width", "widths", type=_COUNT, multiple=True, default=(Settings.width, 256))
@click.option("--batch-size", type=_COUNT, default=Settings.batch_size)
@click.option("--precision", type=click.Choice(["bf16-mixed", "32-true"]), default=Settings.precision)
@click.option("--device", default="cpu")
@data_option
def step_time(
    front_ends: tuple[str, ...], widths: tuple[int, ...], device: str, data: Path, **options: Any
) -> None:
    """Time a training step with each front end."""
    settings = Settings(**options)
    print_step_times(Task(settings.corpus, data), front_ends, widths, settings, device)


main.add_command(librispeech)

if __name__ == "__main__":
    main()
