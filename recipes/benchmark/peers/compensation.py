"""Peers of the layers that take no ranks: compensation under a mixture, and filters over time."""

import numpy as np
from numpy import ndarray
from scipy import fft
from scipy.signal import lfilter

import torchheq
from recipes.benchmark.peers.common import (
    Peer,
    array,
    cosines,
    mixture,
    posteriors,
    sigmoid,
    splice,
    with_deltas,
)


def splice_offsets(layer: torchheq.SPLICE) -> Peer:
    weigh, offsets = posteriors(*mixture(layer.gmm)), array(layer.offsets)
    return lambda x: x + weigh(x) @ offsets


def stereo(layer: torchheq.StereoHEQ) -> Peer:
    weights, means, variances = mixture(layer.gmm)
    (clean_means, means), (clean_variances, variances) = np.hsplit(means, 2), np.hsplit(variances, 2)
    weigh = posteriors(weights, means, variances)
    centres, scales, spreads = (a.T[..., None].copy() for a in (means, variances**-0.5, clean_variances**0.5))

    def run(x: ndarray) -> ndarray:
        shares = weigh(x)
        scores = np.ascontiguousarray(x.T)[:, None] - centres  # (feature, gaussian, time)
        scores *= scales
        scores.clip(-4, 4, out=scores)
        scores *= shares.T
        return shares @ clean_means + (spreads.mT @ scores)[:, 0].T

    return run


def vts(layer: torchheq.VTS) -> Peer:
    """For static cepstra."""
    weights, means, variances = mixture(layer.gmm)
    dct = cosines(means.shape[1], layer.num_mels)
    inverse, peak = np.linalg.pinv(dct), float(layer.peak)
    size, edge, typical = len(dct), layer.noise_frames, weights @ variances
    outer, identity = (
        (dct.T[:, :, None] * inverse[:, None]).reshape(-1, size**2),
        np.eye(size, dtype=np.float32),
    )
    damping = np.diag(np.tile(20 / typical, 2))

    def run(x: ndarray) -> ndarray:
        log_mels = 2 * x @ inverse.T
        top = log_mels.max()
        channel = ((np.log(np.exp(log_mels - top).sum(1).max()) + top) / 2 - peak) * dct.sum(1)
        edges = np.vstack([x[:edge], x[-edge:]])
        noise, noise_variance = edges.mean(0), edges.var(0) + 0.1 * typical
        for step in range(layer.num_iterations + 1):
            gaps = (noise - channel - means) @ inverse.T
            shifts = channel + (np.maximum(gaps, 0) + np.log1p(np.exp(-np.abs(gaps)))) @ dct.T
            to_noise = (sigmoid(gaps) @ outer).reshape(-1, size, size)
            to_speech = identity - to_noise
            noisy_means = means + shifts
            noisy_variances = (to_speech**2 @ variances[..., None])[..., 0] + to_noise**2 @ noise_variance
            shares = posteriors(weights, noisy_means, noisy_variances)(x)
            if step < layer.num_iterations:
                counts = shares.sum(0)[:, None]
                rows = np.concatenate([to_noise, to_speech], 2).reshape(-1, 2 * size)
                gram = (rows * (counts / noisy_variances).reshape(-1, 1)).T @ rows
                pulls = (shares.T @ x - counts * noisy_means) / noisy_variances
                change = np.linalg.solve(gram + damping, pulls.ravel() @ rows)
                noise, channel = noise + change[:size], channel + change[size:]
        return x - shares @ shifts

    return run


def hlda(layer: torchheq.HLDA) -> Peer:
    mean, weight = array(layer.mean), array(layer.weight)
    return lambda x: (splice(x, layer.context) - mean) @ weight.T


def vtln(layer: torchheq.VTLN) -> Peer:
    low, high = np.log1p(np.array([layer.low_frequency, layer.high_frequency]) / 700)
    mels, identity = np.linspace(low, high, layer.num_features + 2)[1:-1], np.eye(layer.num_features)
    places = np.log1p(np.exp(np.linspace(-0.15, 0.15, 11))[:, None] * np.expm1(mels))
    maps = np.stack([np.interp(places, mels, row) for row in identity], 1, dtype=np.float32)
    weights, means, variances = mixture(layer.gmm)
    to_cepstra = (maps @ cosines(means.shape[1], layer.num_features).T).mT.copy()
    slopes = np.hstack([means / variances, -0.5 / variances])
    constants = (np.log(weights) - 0.5 * (means**2 / variances + np.log(variances)).sum(1))[:, None]

    def run(x: ndarray) -> ndarray:
        c = to_cepstra @ (x - x.mean(0)).T  # (factor, cepstrum, time)
        c /= c.std(2, keepdims=True)
        scores = slopes @ np.hstack([c, c * c]) + constants
        top = scores.max(1, keepdims=True)
        scores -= top
        np.exp(np.maximum(scores, -46, out=scores), out=scores)
        totals = (np.log(scores.sum(1)) + top[:, 0]).sum(1) / 30
        odds = np.exp(totals - totals.max())
        return x @ np.tensordot(odds / odds.sum(), maps, 1)

    return run


def cepstra(layer: torchheq.Cepstra) -> Peer:
    matrix = fft.dct(np.eye(layer.num_features, dtype=np.float32), norm="ortho")[
        :, : layer.num_cepstra
    ].copy()
    return lambda x: x @ matrix


def arma(layer: torchheq.ARMA) -> Peer:
    order, share = layer.order, np.float32(1 / (2 * layer.order + 1))
    numerator, denominator = np.array([share]), np.array([1] + [-share] * order, np.float32)

    def run(x: ndarray) -> ndarray:
        stop, output = len(x) - order, x.copy()
        ahead = sum(x[order + step : stop + step] for step in range(order + 1))
        state = share * x[order - 1 :: -1].cumsum(0)[::-1]
        output[order:stop] = lfilter(numerator, denominator, ahead, axis=0, zi=state)[0]
        return output

    return run


def deltas(layer: torchheq.Deltas) -> Peer:
    return lambda x: with_deltas(x, layer.order)
