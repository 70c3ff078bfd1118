"""The options that the commands share, and the corpora and settings that they name."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from recipes.joint_training import telephone
from recipes.joint_training.corpus import SPLITS, Corpus
from recipes.joint_training.front_ends import BASELINE, SHORT_NAMES
from recipes.joint_training.librispeech.data import LibriSpeech
from recipes.joint_training.own import OPTIONS, OwnCorpus
from recipes.joint_training.runs import UNITS
from recipes.joint_training.settings import MODELS, Settings
from recipes.noisy_speech import stages

DEFAULT_FOLDER = Path("exp/joint_training")
FOLDER = click.Path(file_okay=False, path_type=Path)
COUNT = click.IntRange(min=1)
FRONT_END_HELP = (
    "A chain of the methods that `torchheq methods` lists, such as 'pheq(adapt=true)', or one of "
    f"{', '.join(SHORT_NAMES)}."
)
_MAX_DEFAULT_EPOCHS = 100

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _inputs(*names: str, help: str) -> Decorator:
    # These are not paths, since an input may be a pattern of shards or a Kaldi specifier.
    return click.option(*names, metavar="INPUT", multiple=True, help=help)


reading = together(
    click.option(
        "--channel",
        type=click.IntRange(0),
        help="Read only this channel, counted from 0. By default the channels are averaged.",
    ),
    click.option("--allow-commands", is_flag=True, help="Run the shell commands in a wav.scp or a manifest."),
)
corpus = together(
    _inputs("--train", help="Your own training speech with transcripts, in any format of docs/formats.md."),
    _inputs("--test", help="Your own test speech."),
    _inputs("--dev", help="Your own development speech, to tune on. It is optional."),
    _inputs("--noises", "noise", help="Recordings of noise to add to your speech."),
    _inputs(
        "--rooms", "room", help="Impulse responses of rooms, whose reverberation is added to your speech."
    ),
    _inputs("--microphones", "device", help="Impulse responses of microphones or other devices."),
    click.option(
        "--sample-rate",
        type=click.IntRange(2000),
        help="Resample your speech to this rate. By default it is the training speech's rate, up to 16000.",
    ),
    click.option(
        "--whole-words", is_flag=True, help="Recognize your words whole, and not by their characters."
    ),
    click.option(
        "--prefer",
        type=click.Choice(["audio", "features"]),
        default="audio",
        help="What to read where an input holds both.",
    ),
    reading,
    click.option(
        "--corpus",
        "corpora",
        type=click.Choice([*telephone.NAMES, "librispeech"]),
        multiple=True,
        help="A corpus that the recipe knows, in the place of --train and --test.",
    ),
    click.option(
        "--data",
        type=FOLDER,
        help="For librispeech, the data folder, which is $TORCHHEQ_DATA by default. For the other corpora that "
        f"the recipe knows, where downloads and features are kept, which is {stages.DEFAULT_FOLDER} by default.",
    ),
)
model = together(
    click.option(
        "--model",
        type=click.Choice(MODELS),
        help="The network, which also sets the defaults of the options that follow. By default it is telephone for "
        f"{', '.join(telephone.NAMES)}, and otherwise small.",
    ),
    click.option("--depth", type=COUNT, help="The number of blocks in the network."),
    click.option("--batch-size", type=COUNT, help="The utterances in a step, over all devices."),
    click.option("--precision", type=click.Choice(["bf16-mixed", "16-mixed", "32-true"])),
)
results = together(
    click.option("--folder", type=FOLDER, default=DEFAULT_FOLDER, help="Where checkpoints and results go."),
    click.option(
        "--results", type=FOLDER, help="Where the runs' errors are kept; by default FOLDER/results."
    ),
    click.option("--split", type=click.Choice(SPLITS[1:]), default="test", help="The speech to report on."),
    click.option(
        "--unit", type=click.Choice(UNITS), help="What to count; by default what the recognizer writes."
    ),
)
run = together(
    corpus,
    model,
    click.option("--width", type=COUNT, help="The number of channels in the network."),
    click.option("--dropout", type=click.FloatRange(0, 1, max_open=True)),
    click.option(
        "--epochs",
        type=COUNT,
        help="The passes over the training speech. By default a small corpus gets more.",
    ),
    click.option("--learning-rate", type=click.FloatRange(0, 1, True)),
    click.option(
        "--mixtures",
        type=COUNT,
        help="How many distorted versions of each utterance multi-condition training uses.",
    ),
    results,
    click.option("--tuning", is_flag=True, help="The same as --split dev."),
    click.option(
        "--cache/--no-cache",
        default=True,
        help="Keep the features on disk, at 115 MB for each hour of speech in each condition.",
    ),
    click.option(
        "--workers", type=click.IntRange(0), default=0, help="The processes that load data for each device."
    ),
    click.option(
        "--accelerator", default="auto", help="The kind of device, as Lightning names it, such as cpu or gpu."
    ),
)
front_ends = click.option(
    "--front-end",
    "front_ends",
    multiple=True,
    help=f"{FRONT_END_HELP} By default, our best few for the corpus.",
)
baseline = click.option(
    "--baseline", default=BASELINE, help="The front end with which the others are compared."
)


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these options, and return them."""
    return {name: options.pop(name) for name in names}


def open_corpora(
    options: dict[str, Any], default: Sequence[str], cache: Path | None = None, split: str = "test"
) -> list[Corpus]:
    """Take the options of ``corpus`` out of ``options``, and open what they name."""
    speech = {name: inputs for name, inputs in take(options, *SPLITS).items() if inputs}
    sources = {kind: inputs for kind, inputs in take(options, *OPTIONS).items() if inputs}
    own = take(options, "sample_rate", "whole_words", "channel", "allow_commands")
    names, data, prefer = take(options, "corpora", "data", "prefer").values()
    if not (speech or sources or own["channel"] is not None or any(own.values()) or prefer != "audio"):
        return [_known_corpus(name, data, cache, split) for name in dict.fromkeys(names or default)]
    if not {"train", "test"} <= speech.keys():
        raise click.UsageError("The options for a corpus of your own need both --train and --test.")
    if names:
        raise click.UsageError(f"--train and --test do not go with the corpus {names[0]}.")
    if split not in speech:
        raise click.UsageError("Tuning needs development speech. Pass --dev.")
    return [OwnCorpus(speech, sources, cache, prefer=prefer, **own)]


def _known_corpus(name: str, data: Path | None, cache: Path | None, split: str) -> Corpus:
    if name != "librispeech":
        data = data or stages.DEFAULT_FOLDER
        return telephone.Telephone(name, data, cache and data / "features", tuning=split == "dev")
    if not (folder := data or os.environ.get("TORCHHEQ_DATA")):
        raise click.UsageError("LibriSpeech needs its data folder. Pass --data, or set TORCHHEQ_DATA.")
    return LibriSpeech(Path(folder), cache)


def settings_for(corpus: Corpus, model: str | None, **options: Any) -> Settings:
    """A model's settings, changed by the options that were given."""
    given = {name: value for name, value in options.items() if value is not None}
    settings = replace(MODELS[model or corpus.model], **given)
    if "epochs" in given:
        return settings
    enough = -(-corpus.min_steps * settings.batch_size // len(corpus.rows["train"]))
    return replace(settings, epochs=max(settings.epochs, min(enough, _MAX_DEFAULT_EPOCHS)))
