"""The front end's share of a training step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import median

import torch

from recipes.joint_training.data import Batch
from recipes.joint_training.librispeech.data import Corpus
from recipes.joint_training.librispeech.recognizer import Recognizer, Settings
from recipes.joint_training.librispeech.tables import BASELINE
from recipes.joint_training.network import spec_augment, strided_windows
from recipes.joint_training.step_time import take_steps
from recipes.measure import describe_machine, median_seconds, print_table, seconds

_NUM_STEPS = 5


def print_shares(corpus: Corpus, front_ends: Sequence[str], settings: Settings, device: str) -> None:
    """Time each layer alone, beside a whole step with CMVN: two whole steps differ by less than either varies.

    A layer with parameters also makes the network's first layer pass a gradient back, which is counted too.
    """
    examples = corpus.examples("train")
    groups = examples.groups(settings.batch_size)
    batch = Batch(*(x.to(device) for x in examples[groups[len(groups) // 2]]))
    jobs = {}
    for name in dict.fromkeys([BASELINE, *front_ends]):
        recognizer = Recognizer.create(replace(settings, front_end=name, depth=1)).to(device)
        recognizer.front_end.fit([batch[:2]])
        jobs[name] = partial(_first_layers, recognizer, batch)
    times = median_seconds(jobs, device)
    recognizer = Recognizer.create(replace(settings, front_end=BASELINE)).to(device)
    step = partial(take_steps, recognizer, recognizer.optimizer(), [batch])
    step()
    whole = median(seconds(step, device) for _ in range(_NUM_STEPS))
    size = sum(parameter.numel() for parameter in recognizer.parameters())
    print(
        f"A step of {size / 1e6:.1f} million weights on {len(batch.lengths)} utterances of "
        f"{batch.features.shape[1]} frames takes {1000 * whole:.0f} ms with CMVN. {describe_machine(device)}.\n"
    )
    added = {name: times[name] - times[BASELINE] for name in jobs if name != BASELINE}
    rows = ([f"`{name}`", f"{1000 * time:.1f}", f"{100 * time / whole:.1f}"] for name, time in added.items())
    print_table(["Front end", "Adds, ms", "Adds, % of a step"], rows)


def _first_layers(recognizer: Recognizer, batch: Batch) -> None:
    """Forward and backward through the front end, SpecAugment and the network's strided layer."""
    features = spec_augment(recognizer.front_end(batch.features, batch.lengths), batch.lengths)
    with torch.autocast(features.device.type, torch.bfloat16, recognizer.settings.precision == "bf16-mixed"):
        hidden = recognizer.network.get_submodule("subsample")(strided_windows(features, batch.lengths)[0])
    hidden.backward(torch.ones_like(hidden))
