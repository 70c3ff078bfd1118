"""Audio in any format that soundfile reads."""

import re
from fractions import Fraction
from typing import IO

import numpy as np
import soundfile

from torchheq.corpus.formats.utterance import MAX_VALUES, CorpusError, Utterance

SUFFIXES = frozenset(
    {f".{name.lower()}" for name in soundfile.available_formats()} - {".raw", ".htk"}
    | {".aif", ".aifc", ".oga", ".opus", ".snd", ".sph", ".wave", ".wv1", ".wv2"}
)
MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000

_BLOCK = 2**20
_MAX_OVERSHOOT = 0.5  # seconds that a segment may reach past its recording, as in Kaldi's extract-segments
_WRONG_SIZE = re.compile(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)
_UNKNOWN_SIZE = 0x7F000000  # programs that write to a pipe put a size above this in the header


def read_audio(
    file: str | IO[bytes], *, channel: int | None = None, start: float = 0.0, end: float | None = None
) -> Utterance:
    """Read one channel, or the mean of all, from ``start`` to ``end`` in seconds."""
    if isinstance(file, str):
        with open(file, "rb", buffering=0) as opened:
            return read_audio(opened, channel=channel, start=start, end=end)
    head = file.read(1024)
    file.seek(0)
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        raise CorpusError(
            "it is a shorten-coded SPHERE file, which soundfile cannot decode. "
            "Convert it with `sph2pipe -f wav IN.sph OUT.wav`."
        )
    try:
        source = file.fileno()
    except OSError:
        source = file  # type: ignore[assignment]
    try:
        with soundfile.SoundFile(source, closefd=False) as sound:
            return Utterance(_read_samples(sound, channel, start, end), sound.samplerate)
    except soundfile.LibsndfileError as error:
        raise CorpusError(f"it cannot be read as audio: {error.error_string}") from None


def _read_samples(
    sound: soundfile.SoundFile, channel: int | None, start: float, end: float | None
) -> np.ndarray:
    rate = sound.samplerate
    if not MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE:
        raise CorpusError(f"its sample rate, {rate} Hz, is outside {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE}")
    if channel is not None and not 0 <= channel < sound.channels:
        raise CorpusError(f"it has no channel {channel}: it has {sound.channels}, counted from 0")
    sizes = _WRONG_SIZE.search(sound.extra_info)
    if sizes and int(sizes[2]) + 1 < int(sizes[1]) < _UNKNOWN_SIZE:
        raise CorpusError(f"it is cut short: it holds {sizes[2]} of its {sizes[1]} bytes of audio")
    duration = sound.frames / rate
    if (start and start >= duration) or (end is not None and end > duration + _MAX_OVERSHOOT):
        raise CorpusError(f"the segment lies beyond the end of its recording, at {duration:.2f} s")
    first = round(start * rate)
    wanted = (sound.frames if end is None else min(round(end * rate), sound.frames)) - first
    if wanted > MAX_VALUES:
        raise CorpusError(f"{wanted:,} samples are more than the limit of {MAX_VALUES:,} for one utterance")
    if first:
        sound.seek(first)
    # In blocks, since the length in the header of a compressed file is only a claim.
    blocks = []
    while wanted > 0:
        block = sound.read(min(wanted, _BLOCK // sound.channels), "float32", always_2d=True)
        if not len(block):
            break
        wanted -= len(block)
        mixed = channel is None and sound.channels > 1
        blocks.append(block.mean(axis=1) if mixed else block[:, channel or 0])
    return np.concatenate(blocks) if blocks else np.empty(0, np.float32)


def check_sample_rate(sample_rate: int | None) -> None:
    """Refuse a rate that a caller asks for, if no file could have it."""
    if sample_rate is not None and not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
        raise ValueError(
            f"sample_rate must be from {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz, but it is {sample_rate}"
        )


def resample(values: np.ndarray, sample_rate: int, new_rate: int) -> np.ndarray:
    """Change the sample rate of a waveform of shape ``(samples,)``."""
    if sample_rate == new_rate or not len(values):
        return values
    import torch

    try:
        import torchaudio.functional
    except (ImportError, OSError, RuntimeError) as error:
        raise CorpusError(
            f"it is at {sample_rate} Hz, and resampling to {new_rate} Hz needs a torchaudio that matches torch: {error}"
        ) from None

    # The filter bank grows with the product of the two terms, so an odd rate such as 44,101 Hz is rounded.
    ratio = Fraction(min(sample_rate, new_rate), max(sample_rate, new_rate)).limit_denominator(1500)
    old, new = sorted(ratio.as_integer_ratio(), reverse=sample_rate > new_rate)
    if len(values) * new / old > MAX_VALUES:
        raise CorpusError(f"at {new_rate} Hz it is over the limit of {MAX_VALUES:,} samples")
    waveform = torch.from_numpy(values)
    return torchaudio.functional.resample(waveform, old, new, lowpass_filter_width=32).numpy()
