"""Peers of the modules that take waveforms."""

import numpy as np
import scipy.fft
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from scipy.special import exp1

import torchheq
from recipes.benchmark.peers.common import Peer, cosines, with_deltas


def _framing(rate: int) -> tuple[int, int, int, ndarray]:
    """The length, shift, FFT size and window of frames of 25 ms every 10 ms."""
    length = rate // 40
    return length, rate // 100, 1 << (length - 1).bit_length(), np.hamming(length).astype(np.float32)


def log_mel(layer: torchheq.LogMel | torchheq.MFCC) -> Peer:
    """ETSI's filter-bank outputs."""
    length, shift, fft_size, window = _framing(layer.sample_rate)
    hertz = np.geomspace(700 + layer.low_frequency, 700 + layer.high_frequency, layer.num_mels + 2) - 700
    corners = sliding_window_view(np.floor(hertz * fft_size / layer.sample_rate + 0.5), 3) + np.array(
        [-1, 0, 1]
    )
    filters = np.stack(
        [np.interp(range(fft_size // 2 + 1), row, [0, 1, 0]) for row in corners], 1, dtype=np.float32
    )
    numerator = 32768 * np.convolve([1, -1], [1, -0.97])

    def run(samples: ndarray) -> ndarray:
        samples = lfilter(numerator, [1, -0.999], samples).astype(np.float32)
        frames = sliding_window_view(samples, length)[::shift]
        return np.log(np.maximum(np.abs(scipy.fft.rfft(frames * window, fft_size)) @ filters, 2e-22))

    return run


def kaldi_log_mel(layer: torchheq.LogMel) -> Peer:
    length, shift, fft_size, _ = _framing(layer.sample_rate)
    window = (32768 * np.hanning(length) ** 0.85).astype(np.float32)
    mels = np.log1p(scipy.fft.rfftfreq(fft_size, 1 / layer.sample_rate) / 700)
    low, high = (np.log1p(hertz / 700) for hertz in (layer.low_frequency, layer.high_frequency))
    edges = np.linspace(low, high, layer.num_mels + 2)
    filters = np.stack(
        [np.interp(mels, row, [0, 1, 0]) for row in sliding_window_view(edges, 3)], 1, dtype=np.float32
    )

    def run(samples: ndarray) -> ndarray:
        frames = sliding_window_view(samples, length)[::shift]
        frames = frames - frames.mean(1, keepdims=True)
        frames[:, 1:] -= 0.97 * frames[:, :-1]
        return np.log(np.maximum(np.abs(scipy.fft.rfft(frames * window, fft_size)) ** 2 @ filters, 2.0**-23))

    return run


def mfcc(layer: torchheq.MFCC) -> Peer:
    analyze, dct = log_mel(layer), cosines(layer.num_cepstra, layer.num_mels).T
    return lambda samples: with_deltas(analyze(samples) @ dct, layer.deltas)


def mmse_lsa(layer: torchheq.MMSELSA) -> Peer:
    """The gains depend on those of the frame before, so only the bins can be vectorized."""
    length, shift, fft_size, window = _framing(layer.sample_rate)
    hops = np.pad(window, (0, -length % shift)).reshape(-1, shift)
    synthesis = hops / (hops**2).sum(0)
    margin = (len(synthesis) - 1) * shift
    # A table of v exp(E1(v)), which is smooth, is many times as fast as SciPy's exp1.
    grid = np.linspace(1e-12, 20, 2000)
    excess = grid * np.expm1(exp1(grid))

    def estimate_gains(power: ndarray, noise: ndarray) -> ndarray:
        gains, speech = np.empty_like(power), np.zeros_like(noise)
        for index, frame in enumerate(power):
            posterior = frame / noise
            prior = np.maximum(0.98 * speech / noise + 0.02 * np.maximum(posterior - 1, 0), 10**-2.5) / 0.8
            wiener = prior / (1 + prior)
            v = np.maximum(wiener * posterior, 1e-8)
            gain = np.minimum(wiener * np.sqrt(1 + np.interp(v, grid, excess).astype(np.float32) / v), 1)
            gains[index] = gain = gain / (1 + 0.25 * (1 + prior) * np.exp(-v))
            speech = gain * gain * frame
            presence = 1 / (1 + (1 + 10**1.5) * np.exp(posterior * (-1 / (1 + 10**-1.5))))
            noise = 0.98 * noise + 0.02 * (frame + presence * (2.17 * noise - frame))
        return gains

    def run(samples: ndarray) -> ndarray:
        frames = sliding_window_view(np.pad(samples, (margin, margin + length)), length)[::shift]
        spectra = scipy.fft.rfft(frames * window, fft_size)
        power = np.abs(spectra) ** 2
        searched = slice(margin // shift, margin // shift + min(200, (len(samples) - length) // shift + 1))
        order = (frames[searched] ** 2).sum(1).argsort()
        gains = estimate_gains(power, power[searched][order[: (len(order) + 3) // 4]].mean(0))
        filtered = scipy.fft.irfft(spectra * (layer.aggression * gains + (1 - layer.aggression)))
        total = np.zeros((len(frames) + len(synthesis), shift), np.float32)
        for index, weights in enumerate(synthesis):
            total[index : index + len(frames)] += filtered[:, index * shift : (index + 1) * shift] * weights
        return total.ravel()[margin : margin + len(samples)]

    return run
