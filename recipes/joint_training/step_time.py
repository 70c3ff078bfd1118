"""What each front end adds to a training step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from recipes.joint_training.data import Batch, Task
from recipes.joint_training.recognizer import MAX_GRADIENT_NORM, Recognizer, Settings
from recipes.measure import describe_machine, median_seconds, print_table

_NUM_BATCHES = 8


def print_step_times(task: Task, front_ends: Sequence[str], settings: Settings, device: str) -> None:
    """Time forward, backward, clipping and the optimizer, without Lightning's overhead, on the same batches."""
    examples = task.examples("train")
    groups = examples.groups(settings.batch_size, [0])[:_NUM_BATCHES]
    batches = [Batch(*(x.to(device) for x in examples[group])) for group in groups]

    def steps(recognizer: Recognizer, optimizer: torch.optim.Optimizer, mixed: bool) -> None:
        for batch in batches:
            with torch.autocast(torch.device(device).type, torch.bfloat16, enabled=mixed):
                loss = recognizer.loss(batch)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(recognizer.parameters(), MAX_GRADIENT_NORM)
            optimizer.step()

    rows = {name: [f"`{name}`"] for name in ("cmvn", *front_ends)}
    for mixed in True, False:
        jobs = {}
        for name in rows:
            recognizer = Recognizer.create(replace(settings, front_end=name), task.vocabulary).to(device)
            recognizer.front_end.fit(examples.features)
            jobs[name] = partial(steps, recognizer, recognizer.optimizer(), mixed)
        rounds = [median_seconds(jobs, device) for _ in range(3)]
        times = {name: sorted(times[name] for times in rounds)[1] / len(batches) for name in rows}
        for name, row in rows.items():
            row += [f"{1000 * times[name]:.1f}", f"{times[name] / times['cmvn']:.2f}"]
    print(f"{task.corpus.name}, {settings.batch_size} utterances a batch. {describe_machine(device)}.\n")
    print_table(["Front end", "bfloat16, ms", "Ratio to CMVN", "float32, ms", "Ratio to CMVN"], rows.values())
