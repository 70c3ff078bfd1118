"""Each speaker's word errors, kept in small files, and the tables that are made of them."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recipes.joint_training.runs import store
from recipes.joint_training.tables import condition_title, error_reduction
from recipes.measure import describe_machine, print_table

STORED = Path(__file__).with_name("stored")

Errors = dict[str, list[float]]  # For "total" and each condition, a count for each speaker.


def path_of(folder: Path, group: str, split: str, name: str) -> Path:
    return folder / f"{'-'.join(re.findall('[a-z0-9]+', f'{group} {split} {name}'.lower()))}.json"


def measure_once(path: Path, system: str, measure: Callable[[], dict[str, Errors]]) -> None:
    """Store a system's errors, unless ``path`` has them. ``system`` changes with its weights and its data."""
    if not path.exists() or read(path)["system"] != system:
        record = {"system": system, "machine": describe_machine(), **measure()}
        path.unlink(missing_ok=True)
        store(record, path)


def read(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise ValueError(f"There is no {path}. Score that system first.")
    return json.loads(path.read_text())


def by_speaker(speakers: Sequence[str], rows: dict[str, Any]) -> Errors:
    places = np.unique(speakers, return_inverse=True)[1]
    return {name: np.bincount(places, row).round(2).tolist() for name, row in rows.items()}


def rate(errors: Errors, condition: str) -> float:
    return 100 * sum(errors[condition]) / sum(errors["total"])


def print_rates(systems: dict[str, Errors], title: str, baselines: Sequence[str] | None = None) -> None:
    """Word errors in percent, and the share that each system removes of its baseline's: by default the first's."""
    names = list(systems)
    conditions = [key for key in systems[names[0]] if key != "total"]

    def cells(name: str, baseline: str) -> Iterator[str]:
        for condition in conditions:
            ours, theirs = (np.array([systems[key][condition]]) for key in (name, baseline))
            gain = "" if name == baseline else f" / {error_reduction(ours, theirs)}"
            yield f"{rate(systems[name], condition):.1f}{gain}"

    pairs = zip(names, baselines or names[:1] * len(names), strict=True)
    print_table(
        [title, *map(condition_title, conditions)], ([name, *cells(name, base)] for name, base in pairs)
    )
