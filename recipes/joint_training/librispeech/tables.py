"""Markdown tables of stored runs, with paired intervals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from recipes.joint_training.librispeech.conditions import CONDITIONS
from recipes.joint_training.librispeech.recognizer import MODELS, Settings
from recipes.joint_training.librispeech.runs import Record
from recipes.measure import print_table
from recipes.noisy_speech.scores import Gain

BASELINE = "cmvn"
_DRAWS = 10_000


def error_reduction(ours: np.ndarray, theirs: np.ndarray) -> Gain:
    """The percentage of errors removed, from paired ``(seed, speaker)`` counts, with a 95% interval.

    The bootstrap draws seeds and speakers, each for both systems at once. With one seed it cannot show how
    training varies, so it is too narrow.
    """
    generator = np.random.default_rng(0)
    seeds, speakers = (generator.multinomial(n, np.full(n, 1 / n), _DRAWS) for n in ours.shape)
    drawn = [((seeds @ errors) * speakers).sum(1) for errors in (ours, theirs)]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = ours.sum() / theirs.sum(), *np.percentile(drawn[0] / drawn[1], [97.5, 2.5])
    return Gain(*(float(100 * (1 - ratio)) for ratio in ratios))


def print_tables(records: Iterable[Record], split: str = "test", unit: str = "characters") -> None:
    """One table for each model, training and set of data, in the order of the mean error rate."""
    tables: dict[tuple[Settings, str], dict[str, dict[int, Record]]] = {}
    for record in records:
        settings = Settings(**record["settings"])
        table = tables.setdefault((replace(settings, front_end="", seed=0), record["data"]), {})
        table.setdefault(settings.front_end, {})[settings.seed] = record[split][unit]
    several = len({data for _, data in tables}) > 1
    for settings, data in sorted(tables, key=lambda key: (key[0].network == "conformer", repr(key))):
        print(f"**{_describe(settings)}{f', data {data}' if several else ''}**\n")
        header = ["Front end", "Seeds", *map(str.capitalize, CONDITIONS), "Mean", "Fewer errors than CMVN, %"]
        print_table(header, _rows(tables[settings, data]))


def _describe(settings: Settings) -> str:
    def changes(name: str) -> list[str]:
        model = vars(replace(MODELS[name], training=settings.training, front_end=""))
        return [f"{key}={value}" for key, value in vars(settings).items() if value != model[key]]

    name = min(MODELS, key=lambda name: len(changes(name)))
    return ", ".join([f"`{name}`", f"{settings.training} training", *changes(name)])


def _rows(table: dict[str, dict[int, Record]]) -> Iterator[Sequence[str]]:
    def errors(name: str, seeds: Iterable[int]) -> np.ndarray:
        return np.array([[table[name][seed][condition] for condition in CONDITIONS] for seed in seeds])

    def rates(name: str) -> np.ndarray:
        return 100 * errors(name, table[name]).sum(2) / sum(next(iter(table[name].values()))["total"])

    for name in sorted(table, key=lambda name: -rates(name).mean()):
        means, reduction = rates(name).mean(1), ""
        spread = f" ± {means.std(ddof=1):.1f}" if len(means) > 1 else ""
        if name != BASELINE and (shared := sorted(table[name].keys() & table.get(BASELINE, {}).keys())):
            reduction = str(error_reduction(errors(name, shared).sum(1), errors(BASELINE, shared).sum(1)))
        columns = (f"{rate:.1f}" for rate in rates(name).mean(0))
        yield [f"`{name}`", str(len(means)), *columns, f"{means.mean():.1f}{spread}", reduction]
