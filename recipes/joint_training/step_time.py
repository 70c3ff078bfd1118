"""What each front end adds to a training step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import median

import torch

from recipes.joint_training.data import Batch, Task
from recipes.joint_training.recognizer import MAX_GRADIENT_NORM, CTCModule, Recognizer, Settings
from recipes.measure import describe_machine, median_seconds, print_table

_NUM_BATCHES = 8
_NUM_ROUNDS = 5


def take_steps(recognizer: CTCModule, optimizer: torch.optim.Optimizer, batches: Sequence[Batch]) -> None:
    mixed = recognizer.settings.precision == "bf16-mixed"
    for batch in batches:
        with torch.autocast(recognizer.device.type, torch.bfloat16, enabled=mixed):
            loss = recognizer.loss(batch)
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(recognizer.parameters(), MAX_GRADIENT_NORM)
        optimizer.step()


def print_step_times(
    task: Task, front_ends: Sequence[str], widths: Sequence[int], settings: Settings, device: str
) -> None:
    """Time forward, backward, clipping and the optimizer, without Lightning's overhead, on the same batches."""
    examples = task.examples("train")
    groups = examples.groups(settings.batch_size, [0])[:_NUM_BATCHES]
    batches = [Batch(*(x.to(device) for x in examples[group])) for group in groups]

    header, rows = ["Front end"], {name: [f"`{name}`"] for name in ("cmvn", *front_ends)}
    for width in widths:
        jobs = {}
        for name in rows:
            recognizer = Recognizer.create(replace(settings, front_end=name, width=width), task.vocabulary)
            if repr(recognizer.extractor) != repr(task.extractor):
                raise ValueError(
                    f"{name} has features of its own, so its steps cannot be compared. Leave it out."
                )
            recognizer.to(device).front_end.fit(examples.features)
            jobs[name] = partial(take_steps, recognizer, recognizer.optimizer(), batches)
        rounds = [median_seconds(jobs, device) for _ in range(_NUM_ROUNDS)]
        header += [f"Width {width}, ms", "Ratio to CMVN"]
        for name, row in rows.items():
            row.append(f"{1000 * median(times[name] for times in rounds) / len(batches):.1f}")
            row.append(f"{median(times[name] / times['cmvn'] for times in rounds):.2f}")
    print(f"{task.corpus.name}, {settings.batch_size} utterances a batch. {describe_machine(device)}.\n")
    print_table(header, rows.values())
