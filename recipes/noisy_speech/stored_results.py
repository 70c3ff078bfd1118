"""Score the methods that the manual reports, and store their errors. Finished methods are not scored again.

``python -m recipes.publish`` then writes them into the manual.
"""

import json
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from recipes.measure import describe_machine
from recipes.noisy_speech.methods import METHODS
from recipes.noisy_speech.papers import OURS, SYSTEMS
from recipes.noisy_speech.running import full_task, run
from recipes.noisy_speech.stages import DEFAULT_FOLDER

STORED = Path(__file__).with_name("stored")
CORPORA = {"an4": "AN4", "digits": "Digits"}


def read(corpus: str) -> dict[str, Any]:
    """For each method, its word error rates, and each test utterance's mean errors in noise."""
    lines = (STORED / f"{corpus}.jsonl").read_text(encoding="utf-8").splitlines()
    return {record["method"]: record for record in map(json.loads, lines)}


@click.command(help=__doc__)
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), default=DEFAULT_FOLDER)
def main(folder: Path) -> None:
    names = [*OURS, *(name for system in SYSTEMS for name in (system.method, system.baseline))]
    methods = {name: METHODS[name] for name in names}
    for corpus in CORPORA:
        lines = []
        finished = run(full_task(corpus, folder), methods, ["development", "test"], jobs=1)
        for name, result in tqdm(finished, corpus, len(methods), disable=None):
            scores = result().scores["test"]
            record = {
                "method": name,
                "machine": describe_machine(),
                "clean": scores.clean,
                "noisy": scores.wer(),
            }
            lines.append(json.dumps(record | {"errors": scores.select().round(3).tolist()}) + "\n")
        STORED.mkdir(exist_ok=True)
        (STORED / f"{corpus}.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
