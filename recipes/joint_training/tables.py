"""Tables of runs, with paired intervals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from recipes.joint_training.distortions import KINDS
from recipes.joint_training.front_ends import BASELINE
from recipes.joint_training.runs import Record
from recipes.joint_training.settings import MODELS, Settings
from recipes.noisy_speech.scores import Gain

_DRAWS = 10_000
_NEAR_CHANCE = 0.9


def error_reduction(ours: np.ndarray, theirs: np.ndarray) -> Gain:
    """The percentage of errors removed, from paired ``(seed, speaker)`` counts, with a 95% interval.

    The bootstrap draws seeds and speakers, each for both systems at once. With one seed it cannot show how
    training varies, so it is too narrow. If the baseline makes no error, the result is NaN.
    """
    if not theirs.any():
        return Gain(np.nan, np.nan, np.nan)
    generator = np.random.default_rng(0)
    seeds, speakers = (generator.multinomial(n, np.full(n, 1 / n), _DRAWS) for n in ours.shape)
    drawn = [((seeds @ errors) * speakers).sum(1) for errors in (ours, theirs)]
    with np.errstate(divide="ignore", invalid="ignore"):  # A draw may hold none of the baseline's errors.
        ends = np.percentile(np.where(drawn[0] == drawn[1], 1, drawn[0] / drawn[1]), [97.5, 2.5])
    ratios = ours.sum() / theirs.sum(), *np.where(np.isnan(ends), np.inf, ends)
    return Gain(*(float(100 * (1 - ratio)) for ratio in ratios))


def condition_title(name: str, kinds: Iterable[str] = KINDS) -> str:
    """The heading of a condition's column. The condition "all" is named by the ``kinds`` that it combines."""
    if name != "all":
        return name.capitalize()
    *first, last = sorted(set(kinds).intersection(KINDS), key=KINDS.index)
    return f"{', '.join(first)} and {last}".capitalize()


@dataclass
class Table:
    """Runs that differ only in their front end and their seed.

    Attributes:
        runs: For each front end and seed, the part of its record that holds the scored split.
        unit: Whether errors are counted in "characters" or "words".
    """

    title: str
    split: str
    unit: str
    runs: dict[str, dict[int, Record]] = field(default_factory=dict)

    @property
    def first(self) -> Record:
        """Any one run, for what they all share."""
        return next(iter(next(iter(self.runs.values())).values()))

    @property
    def conditions(self) -> list[str]:
        return [name for name in self.first[self.unit] if name != "total"]

    @property
    def condition_titles(self) -> list[str]:
        return [condition_title(name, self.conditions) for name in self.conditions]

    @property
    def names(self) -> list[str]:
        """The front ends, from the most errors to the fewest."""
        return sorted(self.runs, key=lambda name: -self.rates(name).mean())

    def rates(self, name: str) -> np.ndarray:
        """A front end's error rates in percent, with shape ``(seed, condition)``."""
        return 100 * self._errors(name, self.runs[name]).sum(2) / sum(self.first[self.unit]["total"])

    def gain(self, name: str, baseline: str = BASELINE, condition: str | None = None) -> Gain | None:
        """The share of the baseline's errors that a front end removes, in one condition or in all together.

        It uses the seeds that both have, and is None if there are none.
        """
        seeds = sorted(self.runs[name].keys() & self.runs.get(baseline, {}).keys())
        if name == baseline or not seeds:
            return None
        chosen = slice(None) if condition is None else [self.conditions.index(condition)]
        return error_reduction(*(self._errors(key, seeds)[:, chosen].sum(1) for key in (name, baseline)))

    def failed_seeds(self, name: str) -> list[int]:
        """The seeds whose recognizer learned nothing: on clean speech it is hardly better than chance or silence."""

        def has_failed(run: Record) -> bool:
            total, errors = (sum(run["characters"][key]) for key in ("total", "clean"))
            return errors > _NEAR_CHANCE * min(total, run.get("chance", total))

        return [seed for seed, run in self.runs[name].items() if has_failed(run)]

    def markdown(self, baseline: str = BASELINE) -> str:
        columns = self.condition_titles if len(self.conditions) > 1 else []
        against = "CMVN" if baseline == BASELINE else f"`{baseline}`"
        header = ["Front end", "Seeds", *columns, "Mean" if columns else "Errors, %"]
        header.append(f"Fewer errors than {against}, %")
        rows = [header, ["---"] * len(header)]
        for name in self.names:
            rates = self.rates(name)
            means = rates.mean(1)
            spread = f" ± {means.std(ddof=1):.1f}" if len(means) > 1 else ""
            cells = [f"{rate:.1f}" for rate in rates.mean(0)[: len(columns)]]
            gain = str(self.gain(name, baseline) or "")
            rows.append([f"`{name}`", str(len(means)), *cells, f"{means.mean():.1f}{spread}", gain])
        return f"**{self.title}**\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)

    def _errors(self, name: str, seeds: Iterable[int]) -> np.ndarray:
        """Counts with shape ``(seed, condition, group)``."""
        counts = (self.runs[name][seed][self.unit] for seed in seeds)
        return np.array([[run[condition] for condition in self.conditions] for run in counts])


def tables(records: Iterable[Record], split: str = "test", unit: str | None = None) -> list[Table]:
    """One table for each model, training and set of data. By default errors count what the recognizer writes.

    A network that was run with CMVN alone is a control for the tables that differ from it only in width. It
    joins them as the row "cmvn at width N".
    """
    found: dict[tuple[str, Settings, str], Table] = {}
    for record in filter(lambda record: split in record, records):
        settings = Settings(**record["settings"])
        key = record.get("corpus", ""), replace(settings, front_end="", seed=0), record["data"]
        table = found.setdefault(key, Table("", split, unit or record.get("unit", "characters")))
        table.runs.setdefault(settings.front_end, {})[settings.seed] = record[split]

    controls = {key: table for key, table in found.items() if table.runs.keys() == {BASELINE}}
    hosts = {key: table for key, table in found.items() if key not in controls}
    for (corpus, settings, data), control in controls.items():
        for key, table in hosts.items():
            if key == (corpus, replace(settings, width=key[1].width), data):
                table.runs[f"{BASELINE} at width {settings.width}"] = control.runs[BASELINE]
                found.pop((corpus, settings, data), None)

    for (corpus, settings, data), table in found.items():
        is_ambiguous = any(key[0] == corpus and key[2] != data for key in found)
        words = [corpus, *_describe(settings), f"data {data}" if is_ambiguous else ""]
        table.title = ", ".join(filter(None, words))
    return [found[key] for key in sorted(found, key=lambda key: (key[1].network == "conformer", repr(key)))]


def print_tables(
    records: Iterable[Record], split: str = "test", unit: str | None = None, baseline: str = BASELINE
) -> None:
    for table in tables(records, split, unit):
        print(table.markdown(baseline))


def _describe(settings: Settings) -> Iterator[str]:
    """The nearest named model, the kind of training, and the settings that differ from that model's."""

    def changes(name: str) -> list[str]:
        model = vars(replace(MODELS[name], training=settings.training, front_end=""))
        return [f"{key}={value}" for key, value in vars(settings).items() if value != model[key]]

    name = min(MODELS, key=lambda name: (MODELS[name].network != settings.network, len(changes(name))))
    yield from (f"`{name}`", f"{settings.training} training", *changes(name))
