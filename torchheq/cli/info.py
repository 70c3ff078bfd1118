"""The ``info`` command."""

import os
from pathlib import Path
from typing import Any

import click

from torchheq.cli.commands import progress_option, reading_options
from torchheq.cli.messages import count, exit_if_skipped, say
from torchheq.files.pretrained import NAMES, locate

_PICTURES = (".png", ".svg", ".pdf")


@click.command(short_help="Describe a model, or check every utterance of an input.")
@click.argument("name", metavar="MODEL-OR-INPUT")
@click.option(
    "--plot",
    "picture",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the model's curves in this file, whose name ends in .png, .svg or .pdf.",
)
@click.option(
    "--example",
    metavar="INPUT",
    help="With --plot, also draw what the model does to the first utterance of this audio file or corpus.",
)
@reading_options
@progress_option
def info(name: str, picture: Path | None, example: str | None, progress: bool | None, **options: Any) -> None:
    """Describe a model file or a pretrained front end, or read an input and check it.

    For a model, this prints its layers and the features that it makes from audio. An input is anything that
    `torchheq fit` takes. All of it is read, and each bad utterance is named with the cause. The exit status is
    then 3.
    """
    if example and not picture:
        raise click.UsageError("--example needs --plot")
    if picture and picture.suffix.lower() not in _PICTURES:
        raise click.UsageError(f"the name after --plot must end in one of {', '.join(_PICTURES)}")
    if _is_model(name):
        _show(_describe_model(name))
        if picture:
            _draw(name, picture, example, options)
            _show({"Picture": str(picture)})
        return
    if picture:
        raise click.UsageError(f"--plot draws a model, but {name} is not one. Give an input as --example")
    from torchheq.cli.inventory import take_inventory
    from torchheq.corpus.formats import Reader

    found = take_inventory(Reader(name, **options), progress, lambda error: say(f"Bad: {error}"))
    facts = {"Input": name, "Utterances": f"{found.utterances:,}"}
    if found.speakers:
        facts["Speakers"] = f"{len(found.speakers):,}"
    if found.rates:
        rates = ", ".join(f"{number:,} at {rate} Hz" for rate, number in sorted(found.rates.items()))
        facts["Audio"] = f"{_duration(found.seconds)}; {rates}"
    if found.num_features:
        facts["Features"] = str(found.num_features)
        facts["Frames"] = f"{found.frames:,}; {found.shortest:,} to {count(found.longest, 'frame')} each"
    _show(facts)
    exit_if_skipped(found.bad)


def _is_model(name: str) -> bool:
    if name.lower().endswith((".safetensors", ".pt", ".pth", ".ckpt")):
        return True
    if not os.path.isfile(name):
        return name in NAMES and not os.path.exists(name)
    with open(name, "rb") as file:
        return file.read(10)[5:] == b'\0\0\0{"'


def _describe_model(name: str) -> dict[str, str]:
    from torchheq.files.model_file import load_front_end, read_model

    model = read_model(path := locate(name))
    facts = {"Model": name, "Format": f"version {model.version}"}
    try:
        front = load_front_end(path)
    except ValueError:  # It adapts a recognizer, and no job can run it.
        front = None
    sealed = front is not None and front._is_sealed
    main = model.layer if front is None or sealed else front._layer
    extractor = f"its own, at {main.sample_rate} Hz" if sealed else front and front.extractor
    return facts | {
        "Features": str(getattr(main, "num_features", None) or "any number"),
        "Fitted": "yes" if getattr(main, "is_fitted", True) else "no",
        "Enhancer": str((front and front.enhancer) or ""),
        "Front end": str(extractor or "none: it takes features"),
        "Layer": str(main),
    }


def _draw(name: str, picture: Path, example: str | None, options: dict[str, Any]) -> None:
    import torch

    from torchheq import corpus
    from torchheq.files.atomic import atomic_write
    from torchheq.files.model_file import load_front_end
    from torchheq.files.picture import plot

    front, values = load_front_end(locate(name)), None
    if example:
        rate = front.sample_rate or getattr(front.enhancer, "sample_rate", None)
        options = options | {"prefer": options["prefer"] or ("audio" if rate else "features")}
        utterance = next(iter(corpus.read(example, sample_rate=rate, **options)))
        if (utterance.sample_rate is None) != (rate is None):
            wanted, given = ("audio", "features") if rate else ("features", "audio")
            raise ValueError(f"{name} takes {wanted}, but {example} holds {given}")
        values = torch.from_numpy(utterance.values)
    figure = plot(front, values)
    with atomic_write(picture) as file:
        figure.savefig(file, format=picture.suffix[1:].lower())


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:,.2f} hours" if seconds >= 3600 else f"{seconds:,.1f} s"


def _show(facts: dict[str, str]) -> None:
    from torchheq.corpus.formats import printable

    for name, fact in facts.items():
        for number, line in enumerate(fact.splitlines()):
            click.echo(f"{'' if number else name + ':':<12}{printable(line)}")
