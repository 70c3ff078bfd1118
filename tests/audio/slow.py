"""The standards' equations, one frame at a time in float64."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import exp1, expit


def etsi_log_mel(waveform, rate, num_mels=23, length=None, shift=None):
    """Filter-bank outputs and log energies, after ETSI ES 201 108."""
    length, shift = length or rate // 40, shift or rate // 100
    size = int(2 ** np.ceil(np.log2(length)))
    samples = lfilter([1, -1], [1, -0.999], 32768 * np.asarray(waveform, dtype=float))
    emphasized = lfilter([1, -0.97], [1], samples)
    points = np.linspace(2595 * np.log10(1 + 64 / 700), 2595 * np.log10(1 + rate / 1400), num_mels + 2)
    bins = [round(700 * (10 ** (point / 2595) - 1) / rate * size) for point in points]
    filters = np.zeros((num_mels, size // 2 + 1))
    for k in range(num_mels):
        left, center, right = bins[k : k + 3]
        for i in range(left, center + 1):
            filters[k, i] = (i - left + 1) / (center - left + 1)
        for i in range(center + 1, right + 1):
            filters[k, i] = 1 - (i - center) / (right - center + 1)
    mels, energies = [], []
    for start in range(0, len(samples) - length + 1, shift):
        energies.append(np.sum(samples[start : start + length] ** 2))
        frame = emphasized[start : start + length] * np.hamming(length)
        mels.append(filters @ np.abs(np.fft.rfft(frame, size)))
    return np.log(np.maximum(mels, np.exp(-50))), np.log(np.maximum(energies, np.exp(-50)))


def cepstra(log_mels, count=13):
    size = log_mels.shape[1]
    columns = [
        sum(log_mels[:, k - 1] * np.cos(np.pi * i * (k - 0.5) / size) for k in range(1, size + 1))
        for i in range(count)
    ]
    return np.stack(columns, 1)


def with_deltas(features, order=2, window=2):
    parts, last = [np.asarray(features, dtype=float)], len(features) - 1
    for _ in range(order):
        slopes = np.zeros_like(parts[-1])
        for t in range(last + 1):
            for n in range(1, window + 1):
                slopes[t] += n * (parts[-1][min(t + n, last)] - parts[-1][max(t - n, 0)])
        parts.append(slopes / (2 * sum(n * n for n in range(1, window + 1))))
    return np.hstack(parts)


def mmse_lsa(waveform, rate, aggression=0.8):
    """The estimator with SciPy's E1, for a waveform with whole frames and no digital silence."""
    length, shift = rate // 40, rate // 100
    size, window = int(2 ** np.ceil(np.log2(length))), np.hamming(length)
    waveform = np.asarray(waveform, dtype=float)
    first = [waveform[i : i + length] for i in range(0, len(waveform) - length + 1, shift)][:200]
    quietest = sorted(first, key=np.linalg.norm)[: int(np.ceil(len(first) / 4))]
    noise = np.mean([np.abs(np.fft.rfft(frame * window, size)) ** 2 for frame in quietest], 0)

    padded = np.pad(waveform, (2 * shift, length))
    result, weight, amplitude, q = np.zeros_like(padded), np.zeros_like(padded), 0, 0.2
    for start in range(0, len(padded) - length, shift):
        spectrum = np.fft.rfft(padded[start : start + length] * window, size)
        gamma = np.abs(spectrum) ** 2 / noise
        eta = np.maximum(0.98 * amplitude**2 / noise + 0.02 * np.maximum(gamma - 1, 0), 10**-2.5)
        xi = eta / (1 - q)
        nu = gamma * xi / (1 + xi)
        gain = np.minimum(xi / (1 + xi) * np.exp(exp1(nu) / 2), 1)
        gain *= expit(np.log((1 - q) / q) + nu - np.log(1 + xi))
        amplitude = gain * np.abs(spectrum)
        absent = expit(np.log(1 + 10**1.5) - gamma / (1 + 10**-1.5))
        noise = noise * (0.98 + 0.02 * (absent * gamma + (1 - absent) * 2.17))
        frame = np.fft.irfft(spectrum * (aggression * gain + 1 - aggression))[:length]
        result[start : start + length] += frame * window
        weight[start : start + length] += window**2
    kept = slice(2 * shift, 2 * shift + len(waveform))
    return result[kept] / weight[kept]
