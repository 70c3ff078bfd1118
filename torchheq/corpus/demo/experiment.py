"""How far noise moves features, under each normalization."""

import random
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import torchheq
from torchheq.audio import synthetic_speech
from torchheq.corpus.formats.audio import resample
from torchheq.corpus.inputs import read
from torchheq.corpus.utterance import CorpusError
from torchheq.functional.masks import frame_mask

SNRS = (20, 10, 0)
MAX_FILES, MAX_SECONDS, MAX_SAMPLE_RATE = 300, 300, 16000
MIN_CLIP_SECONDS, MAX_CLIP_SECONDS, MIN_SECONDS = 0.2, 6, 5
# "Clean" speech gets noise at this SNR, or the floored logarithms of digital silence would swamp every mean.
_DITHER_SNR = 60


class Result(NamedTuple):
    """One method's output for the held-out clips, ``(frame, feature)`` end to end, clean and at each SNR."""

    method: str
    clean: Tensor
    noisy: dict[int, Tensor]
    lengths: Tensor


def mismatch(clean: Tensor, noisy: Tensor) -> float:
    """Mean squared distance of a noisy frame from its clean twin, over that from a random clean frame.

    Taken for each feature and averaged, this is 1 minus Lin's concordance correlation. Scaling or shifting a
    method's output cancels. Shrinking only the noisy side, which would lower a plain squared error, does not
    pay either: the score is best at the clean mean and spread, and a constant scores 1.
    """
    clean, noisy = clean.double(), noisy.double()
    twin = (noisy - clean).square().mean(0)
    stranger = noisy.var(0, correction=0) + clean.var(0, correction=0) + (noisy - clean).mean(0).square()
    return torch.where(stranger > 0, twin / stranger, 1).mean().item()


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
    training, test = clips[: len(clips) // 2], clips[len(clips) // 2 :]
    adapted = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(mfcc.num_features), num_gaussians=64)
    adapted.fit([extract(training)], seed=seed)

    clean, lengths = extract(test)
    noisy = {snr: extract([add_noise(clip, snr, generator) for clip in test])[0] for snr in SNRS}
    valid = frame_mask(lengths, clean.shape[1])

    def run(layer: Callable[[Tensor, Tensor], Tensor] | None, features: Tensor) -> Tensor:
        return (features if layer is None else layer(features, lengths))[valid]

    # A recognizer is trained on unadapted features, so those are what adaptation must come close to.
    methods = {
        "No normalization": (None, None),
        "CMVN": (torchheq.CMVN(), torchheq.CMVN()),
        "HEQ": (adapted.base, adapted.base),
        "Adapted HEQ": (adapted.base, adapted),
    }
    return [
        Result(name, run(for_clean, clean), {snr: run(for_noisy, noisy[snr]) for snr in SNRS}, lengths)
        for name, (for_clean, for_noisy) in methods.items()
    ]


def tabulate(results: list[Result]) -> str:
    """Lay out each method's mismatch at each SNR."""
    lines = [
        "Mismatch of noisy and clean MFCCs (0: identical, 1: no closer than unrelated frames)",
        "SNR".ljust(18) + "".join(f"{snr:5} dB" for snr in SNRS),
    ]
    for result in results:
        scores = (mismatch(result.clean, result.noisy[snr]) for snr in SNRS)
        lines.append(result.method.ljust(18) + "".join(f"{score:8.3f}" for score in scores))
    return "\n".join(lines)
