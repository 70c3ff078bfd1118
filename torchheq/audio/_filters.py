"""The mel filters of the ETSI and Kaldi front ends."""

import numpy as np


def _to_mel(hertz: np.ndarray) -> np.ndarray:
    return np.log1p(hertz / 700)


def etsi_filters(sample_rate: int, fft_size: int, num_mels: int, low: float, high: float) -> np.ndarray:
    """Triangles in frequency whose corners are rounded to bins, shape ``(bin, mel)``."""
    first, last = _to_mel(np.array([low, high]))
    hertz = 700 * np.expm1(np.linspace(first, last, num_mels + 2))
    corners = np.floor(hertz * fft_size / sample_rate + 0.5)
    left, center, right = corners[:-2], corners[1:-1], corners[2:]
    bins = np.arange(fft_size // 2 + 1)[:, None]
    rising, falling = (bins - left + 1) / (center - left + 1), 1 - (bins - center) / (right - center + 1)
    return np.minimum(rising, falling).clip(min=0)


def kaldi_filters(sample_rate: int, fft_size: int, num_mels: int, low: float, high: float) -> np.ndarray:
    """Triangles on the mel scale, shape ``(bin, mel)``."""
    first, last = _to_mel(np.array([low, high]))
    corners, spacing = np.linspace(first, last, num_mels + 2, retstep=True)
    mels = _to_mel(np.arange(fft_size // 2 + 1)[:, None] * sample_rate / fft_size)
    return (1 - np.abs(mels - corners[1:-1]) / spacing).clip(min=0)
