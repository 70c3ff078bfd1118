"""Train and score one run, and keep its errors in a small file so that it is never repeated."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from rapidfuzz.distance import Levenshtein

from recipes.joint_training import training
from recipes.joint_training.librispeech.conditions import CONDITIONS
from recipes.joint_training.librispeech.data import Corpus
from recipes.joint_training.librispeech.recognizer import Recognizer, Settings
from recipes.measure import describe_machine
from recipes.noisy_speech.stages import completed, digest

STORED = Path(__file__).with_name("stored")
_FIT_UTTERANCES = 256  # A front end that is fitted reads this many, in random batches.

Record = dict[str, Any]


def run_name(settings: Settings, corpus: Corpus) -> str:
    words = re.findall("[a-z]+", f"{settings.network} {settings.training} {settings.front_end}".lower())
    return "-".join([*words[:8], str(settings.seed), digest([asdict(settings), corpus.name])])


def train(settings: Settings, corpus: Corpus, folder: Path, workers: int = 0, **options: Any) -> Trainer:
    """Train in the run's folder under ``folder``, from its checkpoint if any. ``options`` go to the Trainer."""
    versions: Any = ["clean"] if settings.training == "clean" else range(settings.mixtures)
    mixtures = [corpus.examples("train", version) for version in versions]
    return training.fit(
        Recognizer.create(settings),
        training.Data(mixtures, corpus.examples("dev"), settings, workers),
        folder / run_name(settings, corpus),
        fit_batches=-(-_FIT_UTTERANCES // settings.batch_size),
        **options,
    )


@torch.inference_mode()
def score(recognizer: Recognizer, corpus: Corpus, split: str) -> Record:
    """Each speaker's characters and words, and their errors in each condition. Spaces count as characters."""
    rows, recognizer = corpus.rows[split], recognizer.eval()
    speakers = sorted({row["speaker"] for row in rows})
    result: Record = {"speakers": speakers}
    for unit in "characters", "words":
        result[unit] = {name: [0] * len(speakers) for name in ("total", *CONDITIONS)}

    def add(name: str, row: dict[str, str], heard: str) -> None:
        place, said = speakers.index(row["speaker"]), row["text"]
        result["characters"][name][place] += Levenshtein.distance(said, heard)
        result["words"][name][place] += Levenshtein.distance(said.split(), heard.split())

    for row in rows:
        add("total", row, "")
    for condition in CONDITIONS:
        examples = corpus.examples(split, condition)
        for group in examples.groups(recognizer.settings.batch_size):
            texts = recognizer.transcribe(*(x.to(recognizer.device) for x in examples[group][:2]))
            for index, text in zip(group, texts, strict=True):
                add(condition, rows[index], text)
    return result


def evaluate(trainer: Trainer, corpus: Corpus) -> Record:
    """The record of a run that has been trained."""
    device = trainer.strategy.root_device
    recognizer: Any = trainer.lightning_module.to(device)
    return {
        "settings": asdict(recognizer.settings),
        "data": corpus.name,
        "machine": describe_machine(str(device)),
        **{split: score(recognizer, corpus, split) for split in ("dev", "test")},
    }


def store(record: Record, path: Path) -> None:
    """Write a record, unless the run has one: the first result stands."""
    if not path.exists():
        lines = (json.dumps({key: value}, separators=(",", ":"))[1:-1] for key, value in record.items())
        with completed(path) as scratch:
            scratch.write_text("{" + ",\n".join(lines) + "}\n")


def read(path: Path) -> Record:
    try:
        record = json.loads(path.read_text())
        Settings(**record["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not the record of a run. Move it out of that folder.") from error
    return record
