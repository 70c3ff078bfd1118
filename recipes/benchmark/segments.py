"""Time reading ten times the segments of recordings that cannot be sought. Prints a Markdown table.

    python -m recipes.benchmark.segments [--segments 60]

A segment lasts 2 s, so ten times as many come from recordings ten times as long. The time should grow as much.
"""

import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
import soundfile

from recipes.measure import describe_machine, median_seconds, print_table
from torchheq import corpus

RATE, SECONDS = 16_000, 2
# The suffix, how many recordings take turns, and the line of wav.scp.
CASES = {
    "One MP3": ("mp3", 1, "{}"),
    "Two piped FLAC recordings, in turn": ("flac", 2, "cat '{}' |"),
    "Six piped WAV recordings, in turn": ("wav", 6, "cat '{}' |"),
}


def write_corpus(folder: Path, segments: int, suffix: str, recordings: int, location: str) -> None:
    """A Kaldi data directory whose segments alternate among its recordings."""
    folder.mkdir()
    noise = np.random.default_rng(0).normal(0, 0.1, RATE * SECONDS * -(-segments // recordings))
    paths = [folder / f"{number}.{suffix}" for number in range(recordings)]
    for path in paths:
        soundfile.write(path, noise, RATE)
    (folder / "wav.scp").write_text("".join(f"{path.stem} {location.format(path)}\n" for path in paths))
    places = (divmod(number, recordings) for number in range(segments))
    lines = (
        f"u{turn}-{number} {number} {turn * SECONDS} {(turn + 1) * SECONDS}\n" for turn, number in places
    )
    (folder / "segments").write_text("".join(lines))


def read(folder: Path, segments: int) -> None:
    samples = sum(len(utterance.values) for utterance in corpus.read(folder, allow_commands=True))
    assert samples == segments * SECONDS * RATE


@click.command(help=__doc__)
@click.option(
    "--segments", type=click.IntRange(1), default=60, show_default=True, help="In the smaller corpus."
)
def main(segments: int) -> None:
    rows = []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            jobs = {}
            for count in segments, 10 * segments:
                write_corpus(folder := Path(scratch, str(count)), count, *case)
                jobs[str(count)] = partial(read, folder, count)
            few, many = median_seconds(jobs).values()
        rows.append([name, f"{few:.3f}", f"{many:.3f}", f"{many / few:.1f}"])
    print(describe_machine(), end="\n\n")
    print_table(
        ["Recordings", f"{segments} segments, s", f"{10 * segments} segments, s", "Times as long"], rows
    )


if __name__ == "__main__":
    main()
