"""Time the layers beside their peers, and measure how time and memory grow. Prints Markdown tables.

    python -m recipes.benchmark [--device cuda] [--only PART]

The standard batch is 32 utterances of 500 to 1000 frames and 80 float32 features. The part "adapted" downloads AN4
unless TORCHHEQ_DATA is set. soundfile, kaldi-native-fbank and torchsort are optional. The last installs by
``pip install --no-build-isolation torchsort``, with nvcc off the PATH.
Whole corpora are timed by ``python -m recipes.benchmark.corpus``.
"""

import click
import torch
from threadpoolctl import threadpool_limits

from recipes.benchmark import first_calls, growth, latency, launches, layers, live, ranks, speech, training
from recipes.measure import describe_machine

PARTS = {
    "exact": ranks.exact,
    "soft": ranks.soft,
    "training": training.references,
    "backward": training.backward_passes,
    "adapted": speech.adapted,
    "layers": layers.speed_and_memory,
    "utterance": latency.utterance,
    "streaming": latency.streaming,
    "live": live.one_stream,
    "front-end": speech.front_ends,
    "growth": growth.long_utterances,
    "long": growth.long_recordings,
    "fit": growth.fitting,
    "first-calls": first_calls.empty_and_full_cache,
    "launches": launches.launches_and_bytes,
}


@click.command(help=__doc__)
@click.option("--device", default="cpu", show_default=True)
@click.option("--only", type=click.Choice(list(PARTS)), multiple=True, help="Run this part. May be repeated.")
def main(device: str, only: tuple[str, ...]) -> None:
    print(describe_machine(device), end="\n\n")
    with threadpool_limits(torch.get_num_threads(), "blas"):  # NumPy and SciPy get as many threads as torch.
        for name in only or PARTS:
            print(f"## {name}\n")
            PARTS[name](device)


if __name__ == "__main__":
    main()
