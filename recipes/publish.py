"""Write the stored results into the manual: its tables and its plots. This needs no data."""

import io
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure

from recipes import speakers
from recipes.frozen import results as frozen_results
from recipes.frozen import speech as frozen_speech
from recipes.frozen import tables as frozen_tables
from recipes.joint_training import runs
from recipes.joint_training import tables as training_tables
from recipes.measure import print_table
from recipes.noisy_speech import stored_results
from recipes.noisy_speech.papers import OURS, SYSTEMS
from recipes.noisy_speech.scores import paired_gain
from recipes.pretrained import results, systems, tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / f"docs/{name}.md" for name in ("results", "frozen", "speed"))]

_BLOCK = re.compile(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", re.DOTALL)
_NAMES = {
    "MFCCs, CMVN": "CMVN",
    "MFCCs, GaussianHEQ": "GaussianHEQ",
    "robust-live": 'pretrained("robust-live")',
    "robust": 'pretrained("robust")',
}
_ADAPTED = "pheq(adapt=true)"
_CONDITIONS = {
    "clean": "Clean",
    "noise": "Noise",
    "room": "Room",
    "device": "Device",
    "all": "Room, noise and device",
}
_TRAININGS = {"clean": "clean speech", "multi-condition": "noisy speech"}
_FROZEN_HEADLINE = [
    ("wav2vec2", "`WaveformHEQ`", ("noise", "changing", "site", "loudspeaker")),
    ("whisper", "`WaveformHEQ`", ("changing", "loudspeaker")),
    ("speaker", "`DomainHEQ`", ("one-noise", "site", "loudspeaker")),
]


def fill(text: str, blocks: Mapping[str, str]) -> str:
    """Replace what lies between each ``<!-- name -->`` and the next ``<!-- end -->``."""
    return _BLOCK.sub(
        lambda found: f"<!-- {found[1]} -->\n\n{blocks[found[1]].strip()}\n\n<!-- end -->", text
    )


def blocks() -> dict[str, str]:
    """Every table of figures, by the name that the pages give it."""
    records = [runs.read(path) for path in sorted(runs.STORED.glob("*.json"))]
    by_title = {table.title: table for table in training_tables.tables(records)}
    small = {words: by_title[f"`small`, {name} training"] for name, words in _TRAININGS.items()}
    corpora = {title: stored_results.read(name) for name, title in stored_results.CORPORA.items()}
    printers: dict[str, Callable[[], None]] = {
        "headline": lambda: print_table(
            ["Model", "Condition", "Layer", "Errors without", "Errors with", "Fewer errors, %"],
            [*_frozen_headline(), *_trained_headline(small)],
        ),
        "pretrained-headline": lambda: print_table(
            ["Front end", *(_CONDITIONS[name] for name in ("noise", "room", "all"))], _pretrained_headline()
        ),
        "librispeech": lambda: training_tables.print_tables(records),
        "conditions": lambda: print_table(
            ["Front end", "Against", "Trained on", *_CONDITIONS.values(), "Mean"], _by_condition(small)
        ),
        "speakers": speakers.print_stored,
        "papers": lambda: _print_papers(corpora),
        "others": lambda: _print_others(corpora),
        **tables.printers(results.STORED, "test"),
    }
    found = frozen_tables.blocks()
    for name, printer in printers.items():
        with redirect_stdout(io.StringIO()) as text:
            printer()
        found[name] = text.getvalue()
    for path in (ROOT / "recipes/benchmark/stored").glob("*.md"):
        found[path.stem] = "\n".join(
            re.findall(r"(?:^\|.*\n)+", path.read_text(encoding="utf-8"), re.MULTILINE)
        )
    return found


def _frozen_headline() -> Iterator[list[str]]:
    records = frozen_results.read(frozen_results.STORED, "test")
    for model, layer, conditions in _FROZEN_HEADLINE:
        for condition in conditions:
            before, after = (
                records.get(frozen_results.Cell(model, condition, name)) for name in ("none", "heq")
            )
            if before is None or after is None or (gain := frozen_tables.reduction(after, before)).low <= 0:
                continue  # Only a clear gain is a headline. The README's limits and docs/frozen.md have the others.
            yield [
                f"{frozen_results.MODELS[model]}, frozen",
                frozen_speech.CONDITIONS[condition],
                layer + ", fitted" * (condition in frozen_speech.DOMAINS),
                *(f"{frozen_results.rate(record):.1f}" for record in (before, after)),
                str(gain),
            ]


def _trained_headline(small: Mapping[str, training_tables.Table]) -> Iterator[list[str]]:
    for speech, table in small.items():
        for name, layer in ("pheq", "`PHEQ(80)`"), (_ADAPTED, "`PHEQ(80, adapt=True)`"):
            rates = (f"{table.rates(key).mean():.1f}" for key in ("cmvn", name))
            model = f"Small CTC network, trained on {speech}"
            condition = "Mean of clean, noise, room, device and all three"
            yield [model, condition, f"{layer} in the place of CMVN", *rates, str(table.gain(name))]


def _pretrained_headline() -> Iterator[list[str]]:
    def errors(name: str, condition: str) -> np.ndarray:
        return np.array(
            [results.read(results.path_of(results.STORED, "an4", "test", name))["an4"][condition]]
        )

    for name in "robust", "robust-live":
        pairs = ((errors(name, key), errors(systems.BASELINE, key)) for key in ("noise", "room", "all"))
        yield [f"`{_NAMES[name]}`", *(str(training_tables.error_reduction(*pair)) for pair in pairs)]


def _by_condition(small: Mapping[str, training_tables.Table]) -> Iterator[list[str]]:
    for name, baseline in ("pheq", "cmvn"), (_ADAPTED, "cmvn"), (_ADAPTED, "pheq"), ("robust-mels", "cmvn"):
        for speech, table in small.items():
            gains = (str(table.gain(name, baseline, condition)) for condition in (*_CONDITIONS, None))
            yield [f"`{name}`", f"`{baseline}`", speech.capitalize(), *gains]


def _reduction(corpus: dict[str, Any], name: str, baseline: str) -> str:
    return str(paired_gain(*(np.array(corpus[key]["errors"]) for key in (name, baseline))))


def _print_papers(corpora: dict[str, dict[str, Any]]) -> None:
    print_table(
        ["Paper's system", "Ours", "Against", "Paper", *corpora],
        (
            [
                f"[{item.paper}] {item.title}",
                f"`{item.code}`",
                "CMVN" if item.baseline == "cmvn" else "Global HEQ",
                f"{item.reduction:+.1f}",
                *(_reduction(corpus, item.method, item.baseline) for corpus in corpora.values()),
            ]
            for item in SYSTEMS
        ),
    )


def _print_others(corpora: dict[str, dict[str, Any]]) -> None:
    def cells(name: str) -> Iterator[str]:
        for corpus in corpora.values():
            yield f"{corpus[name]['clean']:.1f}"
            yield f"{corpus[name]['noisy']:.1f}" + f" / {_reduction(corpus, name, 'cmvn')}" * (name != "cmvn")

    header = ["Method", *(f"{title}, {kind}" for title in corpora for kind in ("clean", "noisy"))]
    print_table(header, ([title, *cells(name)] for name, title in OURS.items()))


def plot(path: Path) -> None:
    """Word errors on AN4 against the level of noise."""
    figure = Figure((7, 3.4), layout="constrained")
    axes = figure.subplots()
    for (name, label), colour, marker in zip(
        _NAMES.items(), ["k", "#E69F00", "#009E73", "#0072B2"], "xs^o", strict=True
    ):
        errors = results.read(results.path_of(results.STORED, "snrs", "test", name))["an4"]
        snrs = [key for key in errors if key != "total"]
        axes.plot(snrs, [results.rate(errors, snr) for snr in snrs], color=colour, marker=marker, label=label)
    axes.set(xlabel="Signal-to-noise ratio (dB)", ylabel="Word errors (%)", ylim=(0, None))
    axes.set_title("AN4 at 16 kHz in unseen noises, with a GMM-HMM trained on clean speech", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


@click.command(help=__doc__)
def main() -> None:
    found = blocks()
    for page in PAGES:
        page.write_text(fill(page.read_text(encoding="utf-8"), found), encoding="utf-8")
    plot(ROOT / "docs/errors.png")
    frozen_tables.plot(ROOT / "docs/frozen.png")


if __name__ == "__main__":
    main()
