import numpy as np
import pytest
import torch
from scipy import signal
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import torchheq
from recipes.joint_training.librispeech.lists import read_audio, read_list
from torchheq import WaveformHEQ

RATE = 8000


@pytest.fixture(scope="module")
def clean():
    """Twelve clips of 3 s, with a faint floor in their pauses."""
    waveforms, lengths, *_ = torchheq.audio.synthetic_speech()
    joined = torch.cat([row[:length] for row, length in zip(waveforms, lengths, strict=True)])
    clips = joined[: 12 * 3 * RATE].view(12, -1)
    return 0.05 * clips / clips.std() + hiss(clips.shape, 1e-4)


def hiss(shape, level):
    return level * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def filtered(waveforms, *design):
    return torch.tensor(signal.sosfilt(signal.butter(*design, fs=RATE, output="sos"), waveforms)).float()


def thin(waveforms):
    return filtered(waveforms, 2, 1500, "highpass") + 0.03 * waveforms


def spectrum(waveforms):
    """Decibels in steps of 125 Hz, by SciPy."""
    return 10 * np.log10(signal.welch(waveforms.flatten(), nperseg=64)[1][2:-2])


def quantiles(waveforms):
    """Those of the broadband level, below its top."""
    levels = 10 * waveforms.reshape(-1, 400).square().mean(1).log10()
    return levels.quantile(torch.tensor([0.1, 0.3, 0.5])) - levels.quantile(0.95)


@pytest.fixture(params=["no fit", "fitted"])
def equalize(request, clean):
    """Equalizes the last six clips as ``distort`` leaves them, and learns from the first six."""

    def run(distort, **options):
        module, heard = WaveformHEQ(RATE, **options).fit_reference(clean[:6]), distort(clean)
        if request.param == "fitted":
            module.fit(heard[:6])
        return heard[6:], module(heard[6:])

    return run


def test_it_undoes_a_loudspeaker_and_keeps_the_level(equalize, clean):
    heard, output = equalize(thin)
    assert np.std(spectrum(heard) - spectrum(clean[6:])) > 6
    assert np.std(spectrum(output) - spectrum(clean[6:])) < 2
    assert output.std() / heard.std() == pytest.approx(1, abs=0.2)


def test_strength_lowers_the_pauses_that_noise_has_filled(equalize):
    results = [equalize(lambda x: x + hiss(x.shape, 0.01), strength=strength) for strength in (0, 0.5, 1)]
    heard, shifted, half, full = (quantiles(item)[0] for item in (results[0][0], *(y for _, y in results)))
    assert full + 6 < half + 3 < min(heard, shifted)


def test_pauses_fall_by_at_most_20_db_times_the_strength(equalize):
    heard, output = equalize(lambda x: x + hiss(x.shape, 0.02), strength=0.5)
    assert 5 < (quantiles(heard) - quantiles(output))[0] < 11.5


def test_a_mild_colour_is_kept_when_the_audio_is_treated_for_noise(clean):
    heard = torch.tensor(signal.lfilter([1, 0.15], 1, clean + hiss(clean.shape, 0.003))).float()
    module = WaveformHEQ(RATE, strength=0).fit_reference(clean)
    assert (module.distance(heard) > 1.5).all()
    assert np.std(spectrum(module(heard)) - spectrum(heard)) < 0.3


def test_speech_like_the_reference_is_left_alone_whatever_its_pauses(equalize):
    heard, output = equalize(lambda x: torch.cat([x, hiss(x.shape, 1e-4)], 1))
    assert (output - heard).norm() < 0.1 * heard.norm()


@pytest.mark.parametrize("floor", [0, 1e-4])
def test_an_empty_band_is_not_raised_or_stretched(equalize, floor):
    heard, output = equalize(lambda x: filtered(thin(x), 20, 2500) + hiss(x.shape, floor))
    assert np.std((spectrum(output) - spectrum(heard))[:16]) > 4
    above = [filtered(item, 12, 3600, "highpass") for item in (heard, output)]
    assert above[1].std() < 1.2 * above[0].std() + 1e-5
    if floor:
        assert quantiles(above[1])[0] > quantiles(above[0])[0] - 2


def test_silence_stays_silent_and_nothing_clips(equalize):
    def distort(waveforms):
        loud = (thin(waveforms) / thin(waveforms).std()).clamp(-1, 1)
        return torch.cat([loud, torch.zeros(len(loud), RATE)], 1)

    heard, output = equalize(distort)
    assert (output - heard).norm() > 0.3 * heard.norm()
    assert output.abs().max() <= 1 + 1e-6 and not output[:, -RATE + 256 :].any()


def test_digital_silence_stays_out_of_the_distributions(clean):
    module, heard = WaveformHEQ(RATE).fit_reference(clean), thin(clean[0])
    output = module(torch.cat([heard, torch.zeros(10 * RATE)]))[: len(heard)]
    assert (output - module(heard)).norm() < 0.05 * heard.norm()


def test_steady_noise_alone_is_left_as_it_is_but_speech_in_it_is_not(clean):
    noise = hiss(3 * RATE, 0.01)
    assert torch.equal(WaveformHEQ(RATE)(noise), noise)
    assert (WaveformHEQ(RATE).distance(clean + hiss(clean.shape, 0.05)) > 1.5).all()


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_the_built_in_reference_tells_real_clean_speech_from_noisy_speech(data, rate):
    rows = read_list(data / "librispeech/dev.tsv")[::20]
    clips = [read_audio(data / "librispeech" / row["path"])[:48000] for row in rows]
    clips = [torch.tensor(signal.resample_poly(clip, rate // 100, 160)) for clip in clips]
    module = WaveformHEQ(rate)
    assert sum(torch.equal(module(clip), clip) for clip in clips) >= len(clips) - 2
    assert all(module.distance(clip + hiss(clip.shape, clip.std())) > 1.5 for clip in clips)


@pytest.mark.parametrize("rate", [8000, 22050])
def test_streams_give_the_offline_samples_at_most_40_ms_late(clean, rate):
    module, heard = WaveformHEQ(rate).fit(30 * thin(clean[:3])), (30 * thin(clean[3:6, :6000])).double()
    lengths, done = torch.tensor([6000, 100, 3333]), torch.zeros(3, dtype=torch.long)
    generator, state, pieces = torch.Generator().manual_seed(0), None, [[], [], []]
    assert module.delay_ms <= 40
    while (done < lengths).any():
        sizes = torch.randint(700, (3,), generator=generator).minimum(lengths - done)
        rows = [row[start : start + size] for row, start, size in zip(heard, done, sizes, strict=True)]
        done, chunk = done + sizes, pad_sequence(rows, True, torch.nan)
        output, counts, state = module.stream(
            chunk, state, done == lengths, lengths=sizes, return_lengths=True
        )
        for own, row, count, arrived in zip(pieces, output, counts, done, strict=True):
            own.append(row[:count])
            assert 0 <= arrived - sum(map(len, own)) < 0.04 * rate
    assert_close(pad_sequence([torch.cat(own) for own in pieces], True), module(heard, lengths))


def test_it_streams_in_a_front_end_once_it_is_fitted(clean):
    front = torchheq.FrontEnd(torchheq.LogMel(RATE, style="kaldi"), enhancer=WaveformHEQ(RATE))
    heard = thin(clean[0]).double()
    with pytest.raises(RuntimeError, match=r"cannot stream.*\.fit\("):
        front.stream(heard)
    front.enhancer.fit(thin(clean))
    first, state = front.stream(heard[:5000])
    assert_close(torch.cat([first, front.stream(heard[5000:], state, final=True)[0]]), front(heard)[0])


def test_a_fitted_module_refuses_floats_on_the_16_bit_scale(clean):
    module = WaveformHEQ(RATE).fit(clean[:2])
    for call in module, module.stream:
        with pytest.raises(ValueError, match="32768"):
            call(32768 * clean[0])


def test_gradients_pass_through_the_gains(clean):
    heard = thin(clean[:2, 4000:12000]).double().requires_grad_()
    for module in WaveformHEQ(RATE), WaveformHEQ(RATE).fit(thin(clean)):
        assert (module(heard) - heard).norm() > 0.3 * heard.norm()
        assert torch.autograd.gradcheck(module, heard, fast_mode=True, eps=1e-9, atol=1e-6)


def test_a_fit_ignores_batching_and_is_saved(clean, tmp_path):
    heard, lengths = thin(clean[:3]), torch.tensor([24000, 0, 9000])
    module = WaveformHEQ(RATE, strength=0.7).fit((heard, lengths), reference=clean)
    other = WaveformHEQ(RATE).fit(iter([heard[2, :9000].numpy(), torch.zeros(900), heard[0]]))
    assert_close(other.quantiles, module.quantiles, atol=1e-3, rtol=0)
    torchheq.save(module, tmp_path / "site.safetensors")
    assert torch.equal(torchheq.load(tmp_path / "site.safetensors")(heard), module(heard))


@pytest.mark.parametrize(
    ("field", "reference", "message"),
    [
        ([], None, "no usable frames"),
        ([torch.zeros(4000)], [hiss(4000, 0.1)], "digital silence"),
        ([torch.full((4000,), torch.nan)], None, "Item 0 .* NaN"),
        ([hiss(4000, 3000)], None, "32768"),
        ([torch.ones(300, 80)], None, "features"),
        ([hiss(4000, 0.1)], "folder", "In the reference"),
    ],
)
def test_a_failed_fit_says_why_and_changes_nothing(field, reference, message):
    module = WaveformHEQ(RATE)
    with pytest.raises((TypeError, ValueError), match=message):
        module.fit(field, reference=reference)
    assert_close(module.state_dict(), WaveformHEQ(RATE).state_dict())
