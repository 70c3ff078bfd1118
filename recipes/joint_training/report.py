"""What a comparison found, in words and as a plot."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from recipes.joint_training.corpus import ENOUGH_GROUPS
from recipes.joint_training.tables import Table

_SPLITS = {"dev": "development", "test": "test"}
_CONDITIONS = {
    "clean": "clean",
    "noise": "in noise",
    "room": "in a room",
    "device": "through a device",
    "all": "with all of them",
}
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def describe(table: Table, baseline: str) -> str:
    """A table in Markdown, what its figures mean, and which differences are clear."""
    caption = f"{table.unit[:-1].capitalize()} errors on {_SPLITS[table.split]} speech"
    if len(table.runs) == 1:
        rates = zip(table.rates(*table.runs).mean(0), table.conditions, strict=True)
        caption += f": {', '.join(f'{rate:.1f}% {_CONDITIONS[name]}' for rate, name in rates)}."
    else:
        resampled = table.first.get("resampled", "speakers")
        caption += (
            f" are in percent. Brackets hold paired 95% intervals, which resample seeds and {resampled}."
        )
    return f"{table.markdown(baseline)}\n{caption}\n{' '.join(_findings(table, baseline))}".strip() + "\n"


def _findings(table: Table, baseline: str) -> Iterator[str]:
    if failed := [name for name in table.names if table.failed_seeds(name)]:
        is_partial = any(len(table.failed_seeds(name)) < len(table.runs[name]) for name in failed)
        yield (
            f"With {_listed(failed)}, the recognizer learned nothing{' in at least one seed' * is_partial}: "
            "it is hardly better than chance on this speech, so those rows say nothing about the front ends. "
            "Train on more speech or for more --epochs."
        )
    names = [name for name in reversed(table.names) if name not in failed]
    gains = {name: gain for name in names if (gain := table.gain(name, baseline))}
    if baseline in failed or not gains:
        return
    if (count := len(table.first[table.unit]["total"])) < ENOUGH_GROUPS:
        resampled = table.first.get("resampled", "speakers")
        yield f"No difference is clear, since an interval needs {ENOUGH_GROUPS} {resampled} and there are {count}."
        return
    if better := [name for name, gain in gains.items() if gain.low > 0]:
        yield f"There are clearly fewer errors with {_listed(better)} than with `{baseline}`."
    if worse := [name for name, gain in gains.items() if gain.high < 0]:
        yield f"There are clearly more errors with {_listed(worse)} than with `{baseline}`."
    if unclear := [name for name in gains if name not in better + worse]:
        yield f"The difference from `{baseline}` is not clear for {_listed(unclear)}."
    if baseline not in names[:2] and (lead := table.gain(*names[:2])):
        clearly = "and it is clearly" if lead.low > 0 else "but it is not clearly"
        yield f"`{names[0]}` makes the fewest errors, {clearly} ahead of `{names[1]}`: {lead}."
    if any(len(table.runs[name]) == 1 for name in [baseline, *better, *worse]) and better + worse:
        yield "One seed cannot show how much training varies, so confirm this with --seeds 3."


def _listed(names: Sequence[str]) -> str:
    *others, last = (f"`{name}`" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def plot(tables: Sequence[Table], baseline: str, path: Path) -> None:
    """For each table, every seed's error rates, and beside them the gains over the baseline with their intervals."""
    heights = [1.4 + 0.16 * (len(table.runs) + 1) * len(table.conditions) for table in tables]
    figure = Figure((10, sum(heights)), layout="constrained")
    panels = figure.subplots(len(tables), 2, sharey="row", squeeze=False, height_ratios=heights)
    for table, (left, right) in zip(tables, panels, strict=True):
        names, rows = (
            sorted(table.runs, key=lambda name: (name != baseline, name)),
            range(len(table.conditions)),
        )
        for turn, (name, colour, marker) in enumerate(zip(names, cycle(_COLOURS), cycle("osD^v"))):
            places = np.add(rows, (turn - (len(names) - 1) / 2) / (len(names) + 1))
            label = name + " (learned nothing)" * bool(table.failed_seeds(name))
            left.plot(table.rates(name).T, places, "|", color=colour)
            left.plot(table.rates(name).mean(0), places, marker, color=colour, label=label)
            for place, condition in zip(places, table.conditions, strict=True):
                if gain := table.gain(name, baseline, condition):
                    right.plot([gain.low, gain.high], [place, place], color=colour)
                    right.plot(gain.value, place, marker, color=colour)
        left.set_yticks(rows, table.condition_titles)
        left.set(xlabel=f"{table.unit[:-1].capitalize()} errors (%); a tick for each seed")
        left.set(ylim=(len(rows) - 0.5, -0.5))
        left.set_title(table.title.replace("`", ""), loc="left", fontsize=10)
        right.set_xlabel(f"Fewer errors than {baseline} (%), with 95% intervals")
        right.axvline(0, color="grey", linewidth=1)
        right.legend(
            *left.get_legend_handles_labels(), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for axes in left, right:
            axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=110)
