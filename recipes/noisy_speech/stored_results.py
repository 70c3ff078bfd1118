"""Rewrite the tables and the plot of docs/results.md from the recipe's results.

Run ``python -m recipes.noisy_speech.publish`` after the full recipe. It scores whatever is not finished.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import click
from tqdm import tqdm

from recipes.noisy_speech.methods import BASELINE, METHODS
from recipes.noisy_speech.papers import PAPERS, Paper
from recipes.noisy_speech.report import markdown, plot
from recipes.noisy_speech.running import Result, full_task, run
from recipes.noisy_speech.scores import gain
from recipes.noisy_speech.stages import DEFAULT_FOLDER
from recipes.noisy_speech.task import Task

Results = Mapping[str, Mapping[str, Result]]  # By corpus, then method.

_TITLES = {"an4": "AN4", "digits": "Digits"}
# Each method, and the one that the papers expect it to beat.
_ORDER = {
    "cmvn": None,
    "sigmoid": "cmvn",
    "sigmoid-adapted": "sigmoid",
    "attribute-adapted": "sigmoid-adapted",
    "histogram": "cmvn",
    "class": "histogram",
}
_BY_SET = "cmvn gaussian class vts robust splice stereo multi-style-stereo multi-condition-cmvn"


def gains(results: Results, names: Iterable[str], paper: Paper | None = None) -> str:
    """Error rates and gains over CMVN; with a paper, also its gains, and ours over the same baseline."""
    other = paper.baseline if paper and paper.baseline != BASELINE else None
    header = [
        "Method",
        *(text for title in results for text in (f"{title}: clean / noisy", "Gain over CMVN")),
    ]
    header += [f"Paper's gain over `{other}`" if other else "Paper's gain"] if paper else []
    header += [f"Ours, {title}" for title in results if other]
    rows = []
    for name in names:
        row = [f"`{name}`"]
        for corpus in results.values():
            row += [_rates(corpus[name], "test"), _gain(corpus, name, BASELINE)]
        if paper:
            row.append(
                "" if name == paper.baseline or (value := paper.gain(name)) is None else f"{value:+.1f}"
            )
        rows.append(row + [_gain(corpus, name, other) for corpus in results.values() if other])
    return markdown(header, rows)


def order(columns: Mapping[str, tuple[Mapping[str, Result], str]]) -> str:
    """Each step of the papers' order, for some results and splits."""
    header = ["Method", "Against", *(text for title in columns for text in (title, "Gain"))]
    rows = []
    for name, rival in _ORDER.items():
        rows.append([f"`{name}`", f"`{rival}`" if rival else ""])
        for corpus, split in columns.values():
            rows[-1] += [_rates(corpus[name], split), _gain(corpus, name, rival or name, split)]
    return markdown(header, rows)


def by_set(results: Results) -> str:
    """Error rates on each noise set."""
    header = ["Method", *(f"{title} {name}" for title in results for name in "ABC")]
    return markdown(
        header,
        (
            [f"`{name}`", *(f"{c[name].scores['test'].wer(s):.1f}" for c in results.values() for s in "ABC")]
            for name in _BY_SET.split()
        ),
    )


def fill(page: Path, blocks: Mapping[str, str]) -> None:
    """Replace what lies between each ``<!-- name -->`` and the next ``<!-- end -->``."""
    pattern = re.compile(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", re.DOTALL)
    text = page.read_text(encoding="utf-8")
    text = pattern.sub(lambda found: f"<!-- {found[1]} -->\n{blocks[found[1]]}\n<!-- end -->", text)
    page.write_text(text, encoding="utf-8")


def _rates(result: Result, split: str) -> str:
    return f"{result.scores[split].clean:.1f} / {result.scores[split].wer():.1f}"


def _gain(corpus: Mapping[str, Result], name: str, rival: str, split: str = "test") -> str:
    return "" if name == rival else str(gain(corpus[name].scores[split], corpus[rival].scores[split]))


def _collect(task: Task, names: Iterable[str], *splits: str) -> dict[str, Result]:
    methods = {name: METHODS[name] for name in names}
    finished = tqdm(run(task, methods, list(splits), jobs=1), task.corpus.name, len(methods), disable=None)
    return {name: result() for name, result in finished}


@click.command(help=__doc__)
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), default=DEFAULT_FOLDER)
@click.option("--docs", type=click.Path(exists=True, file_okay=False, path_type=Path), default="docs")
def main(folder: Path, docs: Path) -> None:
    results = {
        title: _collect(full_task(name, folder), METHODS, "development", "test")
        for name, title in _TITLES.items()
    }
    monophones = _collect(full_task("an4", folder, triphones=False), _ORDER, "development")
    an4 = results["AN4"]
    windows = ["histogram", *(name for name in METHODS if name.startswith(("centred", "causal")))]
    shown = {*windows, *(name for paper in PAPERS.values() for name in paper.rates)}
    minutes = sum(result.seconds for corpus in results.values() for result in corpus.values()) / 60
    blocks = {name: gains(results, paper.rates, paper) for name, paper in PAPERS.items()} | {
        "order": order({f"{title}: clean / noisy": (corpus, "test") for title, corpus in results.items()}),
        "recognizers": order({"Triphones": (an4, "development"), "Monophones": (monophones, "development")}),
        "windows": gains(results, windows),
        "others": gains(results, [name for name in METHODS if name not in shown]),
        "sets": by_set(results),
        "time": f"Scoring the {len(METHODS)} methods on both corpora took {minutes:.0f} minutes of CPU time.",
    }
    fill(docs / "results.md", blocks)
    plot(results, "test", docs / "results.png")


if __name__ == "__main__":
    main()
