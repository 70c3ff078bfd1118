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

_DIRECTORY = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option(
    "--corpus", "corpora", type=click.Choice(["an4", "digits"]), multiple=True, help="Both by default."
)
@click.option(
    "--method", "names", metavar="NAME", multiple=True, help="Repeatable; all by default. CMVN always runs."
)
@click.option("--list", "show_names", is_flag=True, help="Print the names of the methods.")
@click.option("--quick", is_flag=True, help="Check that everything runs, on a few digit strings.")
@click.option("--development", is_flag=True, help="Score the development split only, for tuning.")
@click.option("--train", type=_DIRECTORY, help="Your own clean training speech, as a Kaldi data directory.")
@click.option("--test", type=_DIRECTORY, help="Your own clean test speech. The recipe adds the noise.")
@click.option(
    "--noisy-test", type=_DIRECTORY, multiple=True, help="Repeatable. More test speech, scored as it is."
)
@click.option(
    "--lexicon", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="Gives phone models."
)
@click.option("--monophones", is_flag=True, help="Model phones without their context.")
@click.option("--allow-commands", is_flag=True, help="Run the shell commands in your wav.scp files.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=DEFAULT_FOLDER,
    help="For data, stages and results.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="For digit strings, noise and fitting.")
@click.option("--jobs", type=click.IntRange(1), default=min(os.cpu_count() or 1, 4), help="Processes to use.")
@click.option("--force", is_flag=True, help="Score the methods again, as after editing a layer's code.")
def main(
    names: tuple[str, ...], show_names: bool, development: bool, jobs: int, force: bool, **data: Any
) -> None:
    """Add noise to speech, train a GMM-HMM recognizer for each method, and print its word error rate."""
    if any(data[name] for name in ("train", "test", "noisy_test", "lexicon")):
        if not (data["train"] and data["test"]):
            raise click.UsageError("A corpus of your own needs both --train and --test.")
        if data["corpora"] or data["quick"]:
            raise click.UsageError("--train and --test do not go with --corpus or --quick.")

    from recipes.noisy_speech import report
    from recipes.noisy_speech.methods import BASELINE, METHODS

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
            report.plot(task.corpus.name, results, split, output / "results.png")
            click.echo(f"\n{text}\nWrote results.md, results.csv and results.png in {output}")
    except (OSError, ValueError) as error:
        raise click.ClickException(str(error)) from error
    if failed:
        raise click.ClickException(f"These methods failed, as shown above: {', '.join(failed)}.")


def _tasks(
    corpora: tuple[str, ...],
    quick: bool,
    train: Path | None,
    test: Path | None,
    noisy_test: tuple[Path, ...],
    lexicon: Path | None,
    monophones: bool,
    allow_commands: bool,
    folder: Path,
    seed: int,
) -> Iterator[Task]:
    from recipes.noisy_speech import data, kaldi, running, task

    if train and test:
        click.echo(f"Reading {train} and {test}", err=True)
        corpus = kaldi.read_corpus(train, test, lexicon, allow_commands=allow_commands)
        recorded = {
            f"{path}/": kaldi.read_directory(path, allow_commands=allow_commands) for path in noisy_test
        }
        yield task.Task(corpus, folder=folder, seed=seed, recorded=recorded, triphones=not monophones)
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
    results = {}
    finished = run(task, methods, splits, jobs=jobs, force=force)
    for count, (name, result) in enumerate(tqdm(finished, task.corpus.name, len(methods), disable=None), 1):
        try:
            results[name] = result()
            outcome = f"{results[name].scores[splits[:2][-1]].wer():.1f}% in noise"
        except (ValueError, FloatingPointError) as error:
            if name == BASELINE:
                raise
            failed.append(name)
            outcome = f"failed: {error}"
        tqdm.write(f"[{count}/{len(methods)}] {name}: {outcome}", sys.stderr)
    return {name: results[name] for name in methods if name in results}


if __name__ == "__main__":
    main()
