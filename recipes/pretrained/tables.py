"""The tables of the stored results."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from recipes.joint_training.tables import error_reduction
from recipes.measure import print_table
from recipes.pretrained import results, systems

ENHANCERS = ("None", "GTCRN")
WHISPER_LAYERS = ("No layer", "DomainHEQ")
WHISPER_RATES = (1e-5, 3e-5, 1e-4)


def printers(stored: Path, split: str) -> dict[str, Callable[[], None]]:
    """For the name of each table, what prints it."""

    def errors(names: Iterable[str], group: str, corpus: str) -> dict[str, results.Errors]:
        return {name: results.read(results.path_of(stored, group, split, name))[corpus] for name in names}

    def frozen() -> None:
        for recognizer in "wav2vec2", "Whisper":
            results.print_rates(errors(ENHANCERS, recognizer, "librispeech"), f"Enhancer before {recognizer}")

    def kaldi() -> None:
        results.print_rates(errors(systems.IN_BOTH_RECOGNIZERS, "kaldi", "an4"), "Kaldi's GMM-HMM")

    def devices() -> None:
        """The other conditions are in the table "an4"."""
        found, keys = (
            errors(systems.IN_BOTH_RECOGNIZERS, "devices", "an4"),
            ("total", "device", "loudspeaker"),
        )
        results.print_rates({name: {key: found[name][key] for key in keys} for name in found}, "Our GMM-HMM")

    baselines = list(systems.STAGES.values())
    # These need Kaldi or Whisper, so a folder of results may lack them.
    optional: dict[str, Callable[[], None]] = {
        "kaldi": kaldi,
        "devices": devices,
        "site": partial(_print_site, stored),
    }
    return {
        "an4": lambda: results.print_rates(errors(systems.MAIN, "an4", "an4"), "AN4"),
        "commands": lambda: results.print_rates(errors(systems.MAIN, "an4", "commands"), "Speech Commands"),
        "stages": lambda: results.print_rates(errors(systems.STAGES, "an4", "an4"), "Stages", baselines),
        "frozen": frozen,
        **{group: printer for group, printer in optional.items() if any(stored.glob(f"{group}-{split}-*"))},
    }


def _print_site(stored: Path) -> None:
    """Whisper's word errors at the test site, and the development losses that chose its learning rates."""

    def paths(split: str, run: object) -> list[Path]:
        return [results.path_of(stored, "site", split, f"{layer} {run}") for layer in WHISPER_LAYERS]

    def row(title: str, runs: list[str]) -> list[str]:
        pairs = [[results.read(path)["site"] for path in paths("test", run)] for run in runs]
        without, with_layer = (np.array([pair[side]["errors"] for pair in pairs]) for side in range(2))
        words = len(runs) * sum(pairs[0][0]["total"])
        rates = (f"{100 * errors.sum() / words:.1f}" for errors in (without, with_layer))
        return [title, *rates, str(error_reduction(with_layer, without))]

    seeds = list(takewhile(lambda run: paths("test", run)[-1].exists(), (f"seed {k}" for k in count())))
    rows = [row("Frozen", ["frozen"]), *(row(f"Fine-tuned, {run}", [run]) for run in seeds)]
    rows += [row("Fine-tuned, mean", seeds)] if len(seeds) > 1 else []
    print_table(["whisper-tiny at one site", *WHISPER_LAYERS, "Fewer errors with the layer, %"], rows)
    print_table(
        ["Development loss at a learning rate of", *WHISPER_LAYERS],
        (
            [f"{rate:.5f}", *(f"{results.read(path)['loss']:.3f}" for path in paths("dev", rate))]
            for rate in WHISPER_RATES
        ),
    )
