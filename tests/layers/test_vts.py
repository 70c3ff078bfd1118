"""VTS against its equations, one Gaussian at a time."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from scipy.stats import norm
from torch.testing import assert_close

from torchheq import VTS, Deltas
from torchheq.functional.cepstra import dct_matrix
from torchheq.layers import vts


def slow_vts(y, layer, dct):
    weights, means, variances = (t.double().numpy() for t in layer.gmm.buffers())
    inverse, size, power, typical = np.linalg.pinv(dct), y.shape[1], layer.exponent, weights @ variances
    edges = np.concatenate([y[:10], y[-10:]]) if len(y) > 20 else y
    peak = np.log(np.linalg.norm(np.exp(y @ inverse.T), axis=1)).max()
    noise, channel = edges.mean(0), dct @ np.full(len(inverse), peak - layer.peak.item())
    noise_variance = edges.var(0) + vts._NOISE_FLOOR * typical
    for _ in range(layer.num_iterations + 1):
        shifts, rows, spreads = [], [], []
        for mean, variance in zip(means, variances, strict=True):
            gap = power * inverse @ (noise - mean - channel)
            to_speech = dct @ np.diag(expit(-gap)) @ inverse
            to_noise = np.eye(size) - to_speech
            shifts.append(channel + dct @ np.logaddexp(0, gap) / power)
            rows.append(np.hstack([to_noise, to_speech]))
            covariance = (
                to_speech @ np.diag(variance) @ to_speech.T + to_noise @ np.diag(noise_variance) @ to_noise.T
            )
            spreads.append(np.diag(covariance))
        shares = softmax(
            np.log(weights) + norm.logpdf(y[:, None], means + shifts, np.sqrt(spreads)).sum(-1), 1
        )
        matrix, pull = np.diag(np.tile(vts._DAMPING / typical, 2)), 0
        for share, row, spread, mean in zip(shares.T, rows, spreads, means + shifts, strict=True):
            matrix = matrix + share.sum() * (row.T / spread) @ row
            pull = pull + (row.T / spread) @ (share @ (y - mean))
        step = np.linalg.solve(matrix, pull)
        noise, channel = noise + step[:size], channel + step[size:]
    return y - shares @ shifts


def log_mels(utterances):
    """Clean smoothed log-mel spectra, and the first with noise and a tilted channel."""
    clean = [x[:, :13].double() @ torch.linalg.pinv(dct_matrix(13, 23)).T for x in utterances[:8]]
    noise = clean[0].mean(0) + 0.2 * torch.randn(clean[0].shape, generator=torch.Generator().manual_seed(0))
    return clean, torch.logaddexp(clean[0] + torch.linspace(-0.5, 0.5, 23), noise)


@pytest.mark.parametrize(
    "options", [{}, {"domain": "log_mel"}, {"lifter": 22, "exponent": 2.0, "num_iterations": 3}], ids=str
)
def test_it_follows_its_equations(utterances, options):
    clean, noisy = log_mels(utterances)
    dct = torch.eye(23).double() if "domain" in options else dct_matrix(13, 23, options.get("lifter", 0))
    clean, noisy = [x @ dct.T for x in clean], noisy @ dct.T
    layer, lengths = VTS(len(dct), 12, **options).fit(clean), [len(noisy), 1, 15]
    for dtype, tolerance in [(torch.float64, 1e-4), (torch.float32, 1e-2)]:
        output = layer(noisy.expand(3, -1, -1).to(dtype), lengths)
        for row, length in zip(output, lengths, strict=True):
            expected = slow_vts(noisy[:length].numpy(), layer, dct.numpy())
            np.testing.assert_allclose(row[:length], expected, atol=tolerance, rtol=tolerance / 100)


@pytest.mark.parametrize("domain", ["cepstra", "log_mel"])
def test_it_removes_most_of_a_known_distortion(utterances, domain):
    (clean, *_), noisy = log_mels(utterances)
    if domain == "cepstra":
        clean, noisy = (x @ dct_matrix(13, 23).T for x in (clean, noisy))
    # Fitted on this speaker, so that the level to which it returns the speech is the right one.
    output = VTS(clean.shape[1], 8, domain=domain).fit([clean])(noisy)
    assert (output - clean).square().mean() < 0.4 * (noisy - clean).square().mean()


@pytest.fixture(scope="module")
def statics(speech):
    return VTS(13, 8).fit([x[:, :13] for x in speech[:8]])


def test_deltas_get_the_deltas_of_the_correction(speech, statics):
    layer, x = VTS(39, 8), speech[9][:, :13]
    layer.load_state_dict(statics.state_dict())
    assert_close(layer(Deltas()(x)), Deltas()(statics(x)), atol=1e-3, rtol=1e-4)


def test_the_recording_level_does_not_matter(speech, statics):
    x = speech[9][:, :13]
    for decibels in -40, 40:
        gain = dct_matrix(13, 23).sum(1).float() * np.log(10) * decibels / 20
        assert_close(statics(x + gain), statics(x), atol=1e-2, rtol=1e-4)


def test_digital_silence_changes_nothing_else(speech, statics):
    x, silence = speech[9][:, :13], torch.zeros(30, 13)
    silence[:, 0] = -50 * 23
    assert_close(statics(torch.cat([silence, x, silence]))[30:-30], statics(x), atol=1e-2, rtol=1e-4)
    layer = VTS(13, 8).fit([torch.cat([silence, item[:, :13]]) for item in speech[:8]])
    assert_close(
        layer.gmm.weights @ layer.gmm.means, statics.gmm.weights @ statics.gmm.means, atol=1e-3, rtol=1e-4
    )


@pytest.mark.parametrize("domain", ["cepstra", "log_mel"])
def test_gradcheck_with_more_gaussians_than_frames(domain):
    x = torch.randn(2, 6, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    layer = VTS(3, 16, domain=domain, num_mels=4, noise_frames=2).fit(x)
    assert torch.autograd.gradcheck(lambda y: layer(y, [6, 1]), (x + 0.1).requires_grad_(), fast_mode=True)


def test_sizes_that_cannot_be_cepstra_are_refused():
    with pytest.raises(ValueError, match='domain="log_mel"'):
        VTS(80)
    with pytest.raises(ValueError, match="num_mels=23"):
        VTS(40, num_statics=40)
