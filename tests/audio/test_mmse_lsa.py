import numpy as np
import pytest
import torch
from scipy.special import exp1

from tests.audio import slow
from torchheq import MMSELSA
from torchheq.functional.lsa import exp_e1, lsa_gains


def decibels(signal, other):
    return 10 * torch.log10(signal.square().mean() / other.square().mean())


def with_noise(waveform):
    return waveform + 0.5 * waveform.std() * torch.randn_like(waveform)


def test_e1_and_its_slope_match_scipy():
    values = torch.logspace(-8, 3, 2000, dtype=torch.float64, requires_grad=True)
    e1 = exp_e1(values).log()
    e1.sum().backward()
    exact = values.detach().numpy()
    np.testing.assert_allclose(e1.detach(), exp1(exact), atol=4e-7, rtol=0)
    np.testing.assert_allclose(values.grad, -np.exp(-exact) / exact, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_both_paths_follow_the_equations(waveform, rate, needs_gradient):
    noisy = with_noise(waveform)
    enhanced = MMSELSA(rate)(noisy.clone().requires_grad_(needs_gradient)).detach()
    np.testing.assert_allclose(enhanced, slow.mmse_lsa(noisy, rate), atol=1e-4 * noisy.std().item())


def test_the_paths_agree_over_the_whole_range_of_power():
    power = 10 ** torch.empty(3, 50, 129).uniform_(-16, 5)
    state = torch.full((3, 129), 1e-14), torch.zeros(3, 129)
    for fast, exact in zip(
        lsa_gains(power, *state), lsa_gains(power.double(), *(s.double() for s in state)), strict=True
    ):
        torch.testing.assert_close(fast.double(), exact, rtol=1e-3, atol=1e-20)


def test_the_noise_estimate_is_unbiased():
    power = torch.empty(4, 600, 129).exponential_()
    _, noise, _ = lsa_gains(power, torch.full((4, 129), 0.3), torch.zeros(4, 129))
    assert noise.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("rate", [8000, 11025, 48000])
def test_no_aggression_changes_nothing(waveform, rate):
    torch.testing.assert_close(MMSELSA(rate, aggression=0)(waveform), waveform, atol=1e-7, rtol=0)


@pytest.mark.parametrize("kept", [slice(None), slice(2600, 14000), slice(2600, 5000)])
def test_noise_falls_with_or_without_leading_silence(speech, kept):
    clean = speech.waveforms[:8, :15000][:, kept]
    noisy = with_noise(clean)
    assert decibels(noisy - clean, MMSELSA(8000)(noisy) - clean) > (0 if kept.stop == 5000 else 3)


def test_clean_speech_is_left_nearly_alone(waveform):
    assert decibels(waveform, MMSELSA(8000)(waveform) - waveform) > 20


def test_digital_silence_is_not_taken_for_noise(waveform):
    noisy, silence = with_noise(waveform), torch.zeros(24_000)
    enhanced = MMSELSA(8000)(torch.cat([silence, noisy, silence, noisy]))
    assert not enhanced[:23_700].any()
    for start in (24_000, 48_000 + len(noisy)):
        assert decibels(noisy - waveform, enhanced[start : start + len(noisy)] - waveform) > 3


def test_noise_that_grows_louder_is_caught_up_with():
    hiss = torch.cat([0.001 * torch.randn(16_000), 0.02 * torch.randn(40_000)])
    assert decibels(hiss[-8000:], MMSELSA(8000)(hiss)[-8000:]) > 10


def test_the_level_does_not_matter(waveform):
    noisy, enhance = with_noise(waveform), MMSELSA(8000)
    for gain in (2**-6, 2**15):
        torch.testing.assert_close(enhance(gain * noisy) / gain, enhance(noisy), atol=1e-6, rtol=0)


def test_a_clip_shorter_than_a_frame_passes_through():
    clip = 0.1 * torch.randn(150)
    torch.testing.assert_close(MMSELSA(8000)(clip), clip, atol=1e-4, rtol=0)


@pytest.mark.parametrize("aggression", [-0.1, 1.5, float("nan")])
def test_aggression_is_checked(aggression):
    with pytest.raises(ValueError, match="aggression"):
        MMSELSA(8000, aggression=aggression)
