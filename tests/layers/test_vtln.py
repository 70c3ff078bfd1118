"""VTLN and Cepstra, the two layers that need the features to be bands."""

import numpy as np
import pytest
import torch
from scipy import fft, signal, special, stats
from torch.testing import assert_close

import torchheq as heq

EXTRACTOR = heq.LogMel(8000, style="kaldi")


def spoken(speed):
    """Log-mels of the same utterances, with every frequency multiplied by ``speed`` percent."""
    waveforms, lengths, *_ = heq.audio.synthetic_speech()
    rows = (
        signal.resample_poly(row[:n].numpy(), 100, speed)
        for row, n in zip(waveforms[:12], lengths, strict=False)
    )
    return [EXTRACTOR(torch.from_numpy(row)[None])[0][0] for row in rows]


@pytest.fixture(scope="module")
def layer():
    return heq.VTLN(23, 16, high_frequency=4000).fit(spoken(100))


def slowly(layer, x):
    """The docstring's equation. Returns the output and the mean log factor."""
    mels = np.linspace(*(1127 * np.log(1 + np.array([20, 4000]) / 700)), 25)[1:-1]
    hertz, logs = 700 * (np.exp(mels / 1127) - 1), np.linspace(-0.15, 0.15, 11)
    read = [[np.interp(1127 * np.log(1 + np.exp(a) * hertz / 700), mels, frame) for frame in x] for a in logs]
    cepstra = stats.zscore(fft.dct(np.array(read))[..., :13], 1)
    weights, means, variances = (
        getattr(layer.gmm, name).numpy() for name in ("weights", "means", "variances")
    )
    densities = stats.norm.logpdf(cepstra[:, :, None], means, variances**0.5).sum(3)
    posteriors = special.softmax(special.logsumexp(densities, 2, weights).sum(1) / 30)
    return np.tensordot(posteriors, read, 1), posteriors @ logs


def test_vtln_follows_its_equation(layer):
    x = spoken(108)[0]
    assert_close(layer(x), torch.tensor(slowly(layer, x.numpy())[0]).float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("speed", [92, 108])
def test_vtln_finds_a_change_of_the_frequency_axis(layer, speed):
    changed, original = (np.mean([slowly(layer, x.numpy())[1] for x in spoken(s)[:4]]) for s in (speed, 100))
    assert changed - original == pytest.approx(np.log(speed / 100), abs=0.03)


def test_cepstra_are_scipys_dct_and_treat_bad_values_within_their_frame():
    x = torch.randn(5, 23, generator=torch.Generator().manual_seed(0))
    bad = x.clone()
    bad[1, 4], bad[2, 9], bad[3, 0] = -torch.inf, torch.inf, torch.nan
    x[1, 4], x[2, 9], x[3] = bad[1].sort()[0][1], bad[2].sort()[0][-2], torch.nan
    expected = torch.from_numpy(fft.dct(x.numpy(), norm="ortho")[:, :20])
    assert_close(heq.Cepstra(23)(bad), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: heq.Cepstra(6, 7), "at most num_features, 6"),
        (lambda: heq.VTLN(6, low_frequency=9000), "below high_frequency"),
        (lambda: heq.FrontEnd(EXTRACTOR, heq.VTLN(23)), "high_frequency=4000"),
        (lambda: heq.FrontEnd(heq.MFCC(8000), heq.VTLN(39)), "VTLN needs mel bands"),
        (lambda: heq.FrontEnd(heq.LogMel(8000, deltas=1), heq.Cepstra(46)), "Cepstra needs mel bands"),
        (lambda: heq.FrontEnd(EXTRACTOR, heq.Sequential(heq.Deltas(1), heq.Cepstra(46))), "Deltas"),
    ],
)
def test_features_that_are_not_the_right_bands_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
