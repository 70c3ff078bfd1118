"""The sample rates that we accept, and changing from one to another."""

from fractions import Fraction

import numpy as np

from torchheq.corpus.formats.core.utterance import MAX_VALUES, CorpusError, SetupError

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
_HISS_SNR = 50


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
        raise SetupError(
            f"resampling from {sample_rate} to {new_rate} Hz needs a torchaudio that matches torch: {error}"
        ) from None

    # The filter bank grows with the product of the two terms, so an odd rate such as 44,101 Hz is rounded.
    ratio = Fraction(min(sample_rate, new_rate), max(sample_rate, new_rate)).limit_denominator(1500)
    old, new = sorted(ratio.as_integer_ratio(), reverse=sample_rate > new_rate)
    if len(values) * new / old > MAX_VALUES:
        raise CorpusError(f"at {new_rate} Hz it is over the limit of {MAX_VALUES:,} samples")
    waveform = torch.from_numpy(values)
    return torchaudio.functional.resample(waveform, old, new, lowpass_filter_width=32).numpy()


def add_hiss(values: np.ndarray) -> np.ndarray:
    """Put faint white noise in upsampled audio, for a network that never heard a band that is quite empty.

    The same samples always get the same noise, and digital silence gets none.
    """
    if not len(values):
        return values
    hiss = np.random.default_rng(0).standard_normal(len(values), np.float32)
    return values + hiss * (values != 0) * (values.std() * 10 ** (-_HISS_SNR / 20))
