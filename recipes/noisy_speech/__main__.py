"""The recipe's command line. It imports torch only when there is work to do, so that --help is quick."""

from __future__ import annotations

import difflib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from recipes.noisy_speech.stages import DEFAULT_FOLDER, digest

if TYPE_CHECKING:
    from recipes.noisy_speech.running import Result
    from recipes.noisy_speech.system import Method
    from recipes.noisy_speech.task import Task


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option(
    "--corpus",
    "corpora",
    type=click.Choice(["an4", "digits"]),
    multiple=True,
    help="The corpus to run on. By default both run.",
)
@click.option(
    "--method",
    "names",
    metavar="NAME",
    multiple=True,
    help="A method to score. Repeat it for more, or leave it out for all. CMVN always runs.",
)
@click.option("--list", "show_names", is_flag=True, help="Print the names of the methods.")
@click.option("--quick", is_flag=True, help="Check that everything runs, on a few digit strings.")
@click.option("--development", is_flag=True, help="Score the development split only, for tuning.")
@click.option(
    "--train",
    metavar="INPUT",
    help="Your own clean speech with transcripts, in any format of docs/formats.md.",
)
@click.option("--test", metavar="INPUT", help="Your own clean test speech, to which the recipe adds noise.")
@click.option(
    "--dev", metavar="INPUT", help="Your own speech to tune on. By default it is a sixth of --train."
)
@click.option(
    "--noisy-test",
    metavar="INPUT",
    multiple=True,
    help="More test speech, which is scored as it is. Repeat it for more sets.",
)
@click.option(
    "--add-noise/--no-add-noise",
    default=None,
    help="Whether to add the recipe's noise to your speech. With --noisy-test the default is to add it only if "
    "that needs no download, and otherwise it is to add it.",
)
@click.option(
    "--lexicon",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A pronunciation dictionary, which gives the recognizer phone models in the place of word models.",
)
@click.option("--monophones", is_flag=True, help="Model phones without their context.")
@click.option(
    "--channel",
    type=click.IntRange(0),
    help="Read only this channel, counted from 0. By default the channels are averaged.",
)
@click.option("--allow-commands", is_flag=True, help="Run the shell commands in a wav.scp or a manifest.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=DEFAULT_FOLDER,
    help="Where the data, finished stages and results go.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Seeds the digit strings, the noise and the fitting."
)
@click.option(
    "--jobs", type=click.IntRange(1), default=min(os.cpu_count() or 1, 4), help="The number of processes."
)
@click.option("--force", is_flag=True, help="Score the methods again, as after editing a layer's code.")
def main(
    names: tuple[str, ...], show_names: bool, development: bool, jobs: int, force: bool, **data: Any
) -> None:
    """Add noise to speech, train a GMM-HMM recognizer for each method, and print its word error rate."""
    if (
        any(data[name] for name in ("train", "test", "dev", "noisy_test", "lexicon"))
        or data["add_noise"] is False
    ):
        if not (data["train"] and data["test"]):
            raise click.UsageError("A corpus of your own needs both --train and --test.")
        if data["corpora"] or data["quick"]:
            raise click.UsageError("--train and --test do not go with --corpus or --quick.")

    from recipes.noisy_speech import report
    from recipes.noisy_speech.methods import BASELINE, METHODS
    from recipes.noisy_speech.noise import NOISE_SETS

    if show_names:
        click.echo("\n".join(METHODS))
        return
    for name in names:
        if name not in METHODS:
            near = "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name, METHODS, 1))
            raise click.UsageError(f"There is no method {name!r}.{near} --list prints them all.")
    methods = {name: METHODS[name] for name in ([BASELINE, *names] if names else METHODS)}

    failed: list[str] = []
    try:
        for task in _tasks(**data):
            recorded = [] if development else task.recorded
            split = "development" if development else "test"
            if task.add_noise:
                task.noise.fetch(NOISE_SETS["A"] + (() if development else NOISE_SETS["B"]))
            results = _score(
                task, methods, [*dict.fromkeys(["development", split]), *recorded], jobs, force, failed
            )
            # A trial of a few methods must not replace the table of them all.
            label = [task.corpus.name, *filter(data.get, ["quick", "monophones"]), split, f"seed{task.seed}"]
            output = task.folder / "-".join(label + [digest(sorted(methods))[:6]] * bool(names))
            output.mkdir(exist_ok=True)
            text = f"## {task.corpus.name}: word errors (%) on {split} speech\n\n"
            text += report.table(results, split, recorded) + "\n"
            (output / "results.md").write_text(text, encoding="utf-8")
            report.write_csv(results, output / "results.csv")
            report.plot(task.corpus.name, results, split, output / "results.png", recorded)
            click.echo(f"\n{text}\nWrote results.md, results.csv and results.png in {output}")
    except (OSError, ValueError) as error:
        raise click.ClickException(str(error)) from error
    if failed:
        raise click.ClickException(f"These methods failed, as shown above: {', '.join(failed)}.")


def _tasks(
    corpora: tuple[str, ...],
    quick: bool,
    train: str | None,
    test: str | None,
    dev: str | None,
    noisy_test: tuple[str, ...],
    add_noise: bool | None,
    lexicon: Path | None,
    monophones: bool,
    folder: Path,
    seed: int,
    **reading: Any,
) -> Iterator[Task]:
    from recipes.noisy_speech import data, noise, own, running, task
    from recipes.transcribed import write_notes

    if train and test:
        click.echo(f"Reading {train} and {test}", err=True)
        corpus, recorded, notes = own.read_corpus(train, test, dev, noisy_test, lexicon, **reading)
        write_notes(notes, folder)
        if add_noise is None:
            add_noise = not noisy_test or noise.has_noise(folder)
            if not add_noise:
                click.echo(
                    "No noise is added, since --noisy-test is given. --add-noise downloads some.", err=True
                )
        yield task.Task(
            corpus, folder=folder, seed=seed, recorded=recorded, triphones=not monophones, add_noise=add_noise
        )
        return
    for name in dict.fromkeys(corpora or (["digits"] if quick else data.CORPORA)):
        click.echo(f"Preparing {name} in {folder}", err=True)
        if quick:
            corpus = running.shrink(data.load_corpus(name, folder=folder, seed=seed))
            yield task.Task(corpus, folder=folder, seed=seed, triphones=not monophones)
        else:
            yield running.full_task(name, folder, seed, triphones=not monophones)


def _score(
    task: Task, methods: dict[str, Method], splits: list[str], jobs: int, force: bool, failed: list[str]
) -> dict[str, Result]:
    """Score the methods in their order. One that fails is added to ``failed``, and the others go on."""
    from recipes.noisy_speech.methods import BASELINE
    from recipes.noisy_speech.running import run

    if not task.corpus.lexicon and (unable := [name for name, m in methods.items() if m.labels == "manners"]):
        click.echo(f"Leaving out {', '.join(unable)}: manner labels need --lexicon.", err=True)
        methods = {name: method for name, method in methods.items() if name not in unable}
    if not task.add_noise and (unable := [name for name, m in methods.items() if m.needs_noise]):
        click.echo(
            f"Leaving out {', '.join(unable)}: they train on added noise, so pass --add-noise.", err=True
        )
        methods = {name: method for name, method in methods.items() if name not in unable}
    results = {}
    finished = run(task, methods, splits, jobs=jobs, force=force)
    for count, (name, result) in enumerate(tqdm(finished, task.corpus.name, len(methods), disable=None), 1):
        try:
            results[name] = result()
            scores = results[name].scores["test" if "test" in splits else "development"]
            outcome = f"{scores.wer():.1f}% in noise" if task.add_noise else f"{scores.clean:.1f}% clean"
        except (ValueError, FloatingPointError) as error:
            if name == BASELINE:
                raise
            failed.append(name)
            outcome = f"failed: {error}"
        tqdm.write(f"[{count}/{len(methods)}] {name}: {outcome}", sys.stderr)
    return {name: results[name] for name in methods if name in results}


if __name__ == "__main__":
    main()
