"""How far noise moves features, under each normalization."""

import random
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import torchheq
from torchheq.audio import synthetic_speech
from torchheq.cli.demo.scales import confusion, distance, fit_classes
from torchheq.corpus import read
from torchheq.corpus.formats import CorpusError, resample
from torchheq.functional.masks import frame_mask

SNRS = (20, 10, 0)
MAX_FILES, MAX_SECONDS, MAX_SAMPLE_RATE = 300, 300, 16000
MIN_CLIP_SECONDS, MAX_CLIP_SECONDS, MIN_SECONDS = 0.2, 6, 5
# "Clean" speech gets noise at this SNR, or the floored logarithms of digital silence would swamp every mean.
_DITHER_SNR = 60
# Where one mixture happens to start moves the confusion as much as the choice of method does.
_NUM_MIXTURES = 4
_LEGEND = """
Both compare each noisy frame of MFCCs with its clean twin: 0 is identical, 1 is chance.
Confusion: how often a model of clean speech puts the two in different classes of sound.
Distance:  how far apart their values are. Neither is a word error rate."""


class Result(NamedTuple):
    """One method's held-out clips, ``(frame, feature)`` end to end, and its two scores at each SNR."""

    method: str
    lengths: Tensor
    clean: Tensor
    noisy: dict[int, Tensor]
    confusion: dict[int, float]
    distance: dict[int, float]


def load_clips(
    folder: Path | None, seed: int, warn: Callable[[CorpusError], None]
) -> tuple[list[Tensor], int]:
    """Draw a bounded, shuffled sample of clips at one sample rate."""
    if folder is None:
        waveforms, lengths, _, sample_rate = synthetic_speech()
        clips = [waveform[:length] for waveform, length in zip(waveforms, lengths, strict=True)]
    else:
        clips, sample_rate = _read_clips(folder, seed, warn)
    random.Random(seed).shuffle(clips)
    return clips, sample_rate


def _read_clips(folder: Path, seed: int, warn: Callable[[CorpusError], None]) -> tuple[list[Tensor], int]:
    corpus = read(folder, prefer="audio")
    keys = corpus.keys()
    clips: list[Tensor] = []
    sample_rate, seconds = 0, 0.0
    for key in random.Random(seed).sample(keys, min(len(keys), MAX_FILES)):
        try:
            utterance = corpus[key]
        except CorpusError as error:
            warn(error)
            continue
        if utterance.sample_rate is None:
            raise CorpusError(
                f"{folder} holds features, but the demo adds noise to audio. Give it recordings."
            )
        sample_rate = sample_rate or min(utterance.sample_rate, MAX_SAMPLE_RATE)
        kept = utterance.values[: int((MAX_SECONDS - seconds) * utterance.sample_rate)]
        waveform = torch.from_numpy(resample(kept, utterance.sample_rate, sample_rate))
        if not waveform.isfinite().all():
            warn(CorpusError(f"{key}: some of its samples are not finite"))
            continue
        for clip in waveform.tensor_split(len(waveform) // (MAX_CLIP_SECONDS * sample_rate) + 1):
            if len(clip) >= MIN_CLIP_SECONDS * sample_rate and clip.max() > clip.min():
                clips.append(clip)
                seconds += len(clip) / sample_rate
        if seconds > MAX_SECONDS - 1:
            break
    if len(clips) < 2 or seconds < MIN_SECONDS:
        raise CorpusError(
            f"{folder} gave {seconds:.1f} s of sound in {len(clips)} clips, and the demo needs at least "
            f"{MIN_SECONDS} s in 2. Add recordings, or leave FOLDER out to use the built-in speech."
        )
    return clips, sample_rate


def add_noise(clip: Tensor, snr: float, generator: torch.Generator) -> Tensor:
    """Add pink noise, ``snr`` dB below the power of the whole clip."""
    size = 1 << len(clip).bit_length()
    spectrum = torch.randn(size // 2 + 1, dtype=torch.complex64, generator=generator)
    # Flat at the lowest frequencies, where the power would otherwise gather below the mel filters.
    noise = torch.fft.irfft(spectrum * torch.linspace(0, 1, len(spectrum)).clamp_min(0.02).rsqrt())[
        : len(clip)
    ]
    return clip + noise * (clip.std() / noise.std() * 10 ** (-snr / 20))


@torch.no_grad()
def compare(clips: list[Tensor], sample_rate: int, seed: int) -> list[Result]:
    """Fit on the first half of the clips, and run every method on the second half."""
    generator = torch.Generator().manual_seed(seed)
    mfcc = torchheq.MFCC(sample_rate)

    def extract(waveforms: list[Tensor]) -> tuple[Tensor, Tensor]:
        return mfcc(pad_sequence(waveforms, batch_first=True), torch.tensor([len(w) for w in waveforms]))

    clips = [add_noise(clip, _DITHER_SNR, generator) for clip in clips]
    half = len(clips) // 2
    training, clean = extract(clips[:half]), extract(clips[half:])
    noisy = {snr: extract([add_noise(clip, snr, generator) for clip in clips[half:]]) for snr in SNRS}
    adapted = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(mfcc.num_features), num_gaussians=64)
    adapted.fit([training], seed=seed)

    results = []
    # A recognizer is trained on unadapted features, so those are what adaptation must come close to.
    for for_clean, methods in (
        (None, {"No normalization": None}),
        (torchheq.CMVN(), {"CMVN": torchheq.CMVN()}),
        (adapted.base, {"HEQ": adapted.base, "Adapted HEQ": adapted}),
    ):
        frames = _frames(for_clean, *training)
        mixtures = [fit_classes(frames, seed + 1 + n) for n in range(_NUM_MIXTURES)]  # not the adaptation's
        target = _frames(for_clean, *clean)
        for name, layer in methods.items():
            outputs = {snr: _frames(layer, *batch) for snr, batch in noisy.items()}
            confusions = {snr: fmean(confusion(m(target), m(outputs[snr])) for m in mixtures) for snr in SNRS}
            distances = {snr: distance(target, outputs[snr]) for snr in SNRS}
            results.append(Result(name, clean[1], target, outputs, confusions, distances))
    return results


def _frames(layer: torch.nn.Module | None, features: Tensor, lengths: Tensor) -> Tensor:
    return (features if layer is None else layer(features, lengths))[frame_mask(lengths, features.shape[1])]


def tabulate(results: list[Result]) -> str:
    """Lay out each method's scores at each SNR, and say what they mean."""
    levels = "".join(f"{snr:4} dB" for snr in SNRS)
    lines = [f"{'':16}  {'Confusion':24}Distance", f"{'SNR':16}{levels}   {levels}"]
    for result in results:
        scales = result.confusion, result.distance
        scores = "   ".join("".join(f"{scale[snr]:7.3f}" for snr in SNRS) for scale in scales)
        lines.append(f"{result.method:16}{scores}")
    return "\n".join([*lines, _LEGEND])
