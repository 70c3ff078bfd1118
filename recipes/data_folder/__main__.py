"""Convert the upstream recordings into a data folder, and write its lists."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
import soundfile
from scipy import io, signal
from tqdm import tqdm

from recipes.data_folder.parts import PARTS, UPSTREAM, File
from recipes.joint_training.distortions import find_onset
from recipes.joint_training.librispeech.conditions import LISTS
from recipes.joint_training.librispeech.data import write_vorbis
from recipes.joint_training.librispeech.lists import SAMPLE_RATE, data_option, read_audio, write_list
from recipes.noisy_speech.stages import completed

_RESPONSES = LISTS["room"], LISTS["device"]


@click.command(
    epilog="\b\nUPSTREAM holds:\n" + "\n".join(f"  {name}/: {what}" for name, what in UPSTREAM.items())
)
@click.argument("upstream", type=click.Path(exists=True, file_okay=False, path_type=Path))
@data_option
@click.option(
    "--part",
    "parts",
    type=click.Choice(PARTS),
    multiple=True,
    help="Build only this part. Repeat it for more.",
)
def main(upstream: Path, data: Path, parts: Sequence[str]) -> None:
    """Build the speech, rooms, noises and devices of the manual's figures, with their splits.

    It downloads nothing, and reads the original recordings from UPSTREAM. Run it again to resume.
    """
    try:
        files = [file for name in dict.fromkeys(parts or PARTS) for file in PARTS[name](upstream)]
        if missing := [file.source for file in files if not file.source.is_file()]:
            raise ValueError(
                f"{len(missing)} files are missing, such as {missing[0]}. See --help for their source."
            )
        lists = defaultdict(list)
        for file in tqdm(files, unit="file", disable=None):
            lists[file.listed_in].append(_build(file, data))
        for name, rows in lists.items():
            _write_new(data / name, [list(rows[0]), *(list(row.values()) for row in rows)])
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error
    click.echo(f"{data} has {len(files)} recordings in {', '.join(lists)}.")


def _build(file: File, data: Path) -> dict[str, str]:
    """Convert a recording to one channel at 16 kHz unless that has been done, and return its row."""
    path = (data / file.listed_in).parent / file.path
    if not path.exists():
        samples = _read_aachen(file.source) if file.source.suffix == ".mat" else read_audio(file.source)
        samples = samples / max(1.0, np.abs(samples).max())  # Resampling can overshoot, and FLAC would clip.
        with completed(path) as scratch:
            if path.suffix == ".flac":
                soundfile.write(
                    scratch, samples, SAMPLE_RATE, "PCM_24" if file.listed_in in _RESPONSES else "PCM_16"
                )
            elif file.listed_in == LISTS["noise"]:
                _write_long_vorbis(scratch, samples)
            else:
                write_vorbis(scratch, samples)
    row = {"path": file.path, "seconds": f"{soundfile.info(path).duration:.3f}", **file.columns}
    if file.listed_in in _RESPONSES:
        row["onset_sample"] = str(find_onset(read_audio(path)))
    return row


def _read_aachen(path: Path) -> np.ndarray:
    stored = io.loadmat(path, simplify_cells=True)
    return signal.resample_poly(stored["h_air"], SAMPLE_RATE, int(stored["air_info"]["fs"]))


def _write_long_vorbis(path: Path, samples: np.ndarray) -> None:
    """Write a second at a time, since the Vorbis encoder can overflow its stack on minutes of audio at once."""
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, 1) as file:
        for start in range(0, len(samples), SAMPLE_RATE):
            file.write(samples[start : start + SAMPLE_RATE])


def _write_new(path: Path, rows: list[list[str]]) -> None:
    """Write a list, but never over another one, which may be the user's own split."""
    if path.exists() and [line.split("\t") for line in path.read_text(encoding="utf-8").splitlines()] != rows:
        raise ValueError(f"{path} holds another list. Move it away, or choose another --data.")
    write_list(path, rows)


if __name__ == "__main__":
    main()
