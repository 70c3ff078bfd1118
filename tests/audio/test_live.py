"""Live audio gives what the whole recording would, however it is cut."""

import random

import pytest
import torch
from torch.nn.functional import conv1d, pad
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import torchheq as heq
from tests.integrations.snippets import run
from torchheq import extend
from torchheq.core.registry import REGISTRY
from torchheq.extend._contract.streaming import (
    a_stream_gives_the_offline_output_in_time_or_is_refused as check_stream,
)
from torchheq.extend._contract.subject import Subject
from torchheq.functional.notch import notch, remove_offset

RATE = 8000


def causal():
    return heq.WindowRank(15, center=False)


class Echo(extend.Module):
    """A user's enhancer, which reads five samples back and two ahead."""

    look_ahead = 2

    def forward(self, waveforms, lengths):
        values = torch.where(extend.frame_mask(lengths, waveforms.shape[1]), waveforms, 0)
        taps = torch.linspace(0.3, -0.1, 8).to(values).view(1, 1, 8)
        return conv1d(pad(values, (5, 3))[:, None], taps)[:, 0, :-1]

    def transform_chunk(self, samples, lengths, stream):
        return stream.slide(self, samples, lengths, 5, 2)


class Peaks(extend.Module):
    """A user's extractor."""

    sample_rate, frame_shift_ms, look_ahead = RATE, 5, 99

    def peaks(self, samples):
        return samples.unfold(1, 100, 40).amax(2, keepdim=True)

    def forward(self, waveforms, lengths=None):
        count = max(0, (len(waveforms) - 60) // 40)
        return self.peaks(pad(waveforms, (0, 100))[None])[0, :count], torch.tensor(count)

    def transform_chunk(self, samples, lengths, stream):
        return stream.frames(self.peaks, samples, lengths, 100, 40)


# Each with its delay in milliseconds.
FRONT_ENDS = {
    "learnable": (lambda: heq.FrontEnd(heq.MFCC(RATE), heq.LearnableHEQ(39, window=20), heq.ARMA()), 85),
    "kaldi": (
        lambda: heq.FrontEnd(heq.MFCC(RATE, style="kaldi", energy=True, deltas=3), heq.CMN(window=9)),
        85,
    ),
    "fbank": (lambda: heq.FrontEnd(heq.LogMel(RATE, style="kaldi"), heq.GlobalMVN(23)), 25),
    "deltas last": (
        lambda: heq.FrontEnd(
            heq.MFCC(RATE, energy=True, deltas=0),
            heq.Sequential(heq.SigmoidHEQ(13, cdf=causal()), heq.Deltas(context=3, style="kaldi")),
            heq.CMVN(window=12),
        ),
        85,
    ),
    "gaps between frames": (
        lambda: heq.FrontEnd(heq.LogMel(RATE, deltas=1, frame_length_ms=20, frame_shift_ms=33)),
        86,
    ),
    "rounded shift": (lambda: heq.FrontEnd(heq.LogMel(11025), heq.ARMA(3)), 1000 * (275 + 3 * 110) / 11025),
    "own enhancer": (lambda: heq.FrontEnd(heq.LogMel(RATE), heq.Deltas(1), enhancer=Echo()), 45.25),
    "own extractor": (lambda: heq.FrontEnd(Peaks(), heq.ARMA(1)), 17.5),
}


def audio(size, seed=0):
    """Noise of changing loudness, with an offset for the notch."""
    noise = torch.randn(size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return 0.1 + 0.2 * noise * (1.1 + torch.sin(torch.arange(size) / 300))


def build(name):
    return FRONT_ENDS[name][0]().fit([audio(4000, 9)]).requires_grad_(False)


def streamed(front, samples, sizes):
    """The joined output, for chunks of ``sizes()`` samples."""
    outputs, state, start = [], None, 0
    while start <= len(samples):
        stop = start + sizes()
        output, state = front.stream(samples[start:stop], state, final=stop > len(samples))
        outputs.append(output)
        start = stop
    return torch.cat(outputs)


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_any_cut_of_any_length_gives_the_offline_features(name):
    front, rng = build(name), random.Random(name)
    for size in 0, 1, 199, 200, 280, rng.randrange(300, 900), rng.randrange(3000, 4000):
        samples = audio(size, size)
        output = streamed(front, samples, lambda: rng.choice([0, 1, 80, 160, rng.randrange(900)]))
        assert_close(output, front(samples)[0])


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", ["learnable", "kaldi", "gaps between frames", "own enhancer"])
def test_streams_of_a_batch_advance_end_and_begin_again_on_their_own(name, backend):
    front, rng, state = build(name), random.Random(name), None
    heard, given, shapes = [[], [], []], [[], [], []], set()
    with heq.backend(backend):
        for call in range(14):
            sizes = [rng.choice([0, 7, 160, rng.randrange(700)]) for _ in range(3)]
            rows, final = (
                [audio(size, call) for size in sizes],
                [call == 13 or rng.random() < p for p in (0, 0.2, 0.5)],
            )
            chunk = pad_sequence(rows, True, torch.nan)
            output, counts, state = front.stream(chunk, state, final, lengths=sizes, return_lengths=True)
            assert output.shape[1] == counts.max()
            shapes.add(tuple(tensor.shape for tensor in state))
            for index, count in enumerate(counts):
                assert not output[index, count:].any()
                heard[index].append(rows[index]), given[index].append(output[index, :count])
                if final[index]:
                    assert_close(torch.cat(given[index]), front(torch.cat(heard[index]))[0])
                    heard[index], given[index] = [], []
    assert len(shapes) == 1 and all(shape[0] == 3 for shape in shapes.pop())


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_frame_comes_out_with_the_sample_that_the_delay_names(name):
    front = build(name)
    assert front.delay_ms == pytest.approx(FRONT_ENDS[name][1])
    rate, state, heard = front.sample_rate, None, 0
    for frame in range(4):
        due = round(front.delay_ms * rate / 1000) + frame * int(front.frame_shift_ms * rate / 1000)
        early, state = front.stream(audio(due - 1 - heard), state)
        on_time, state = front.stream(audio(1), state)
        assert (len(early), len(on_time)) == (0, 1)
        heard = due


@pytest.mark.parametrize("style", ["etsi", "kaldi"])
def test_float32_speech_after_digital_silence(style):
    waveforms, *_ = heq.audio.synthetic_speech()
    samples = pad(waveforms[0, 2000:6000] + 0.01 * audio(4000).float(), (2000, 0))
    front = heq.FrontEnd(heq.MFCC(RATE, style=style), heq.CMVN(window=30))
    output = streamed(front, samples, lambda: 160)
    assert output.dtype == torch.float32
    assert_close(output, front(samples)[0], atol=2e-3, rtol=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_frames_of_a_steady_tone_tie_however_it_is_cut(backend):
    tone = 0.3 * (torch.arange(16) * torch.pi / 8).sin().repeat(500)
    front = heq.FrontEnd(
        heq.LogMel(16000, num_mels=80, style="kaldi"), heq.GaussianHEQ(cdf=heq.WindowRank(100, center=False))
    )
    outputs, state = [], None
    with heq.backend(backend):
        for chunk in tone.split(560):
            output, state = front.stream(chunk, state)
            outputs.append(output)
        assert_close(torch.cat(outputs), front(tone)[0])


def test_nothing_in_the_state_grows_or_drifts():
    """The state after the same last seconds is the same, whatever came before. So no count or error piles up."""
    front, ending = build("learnable"), audio(4 * RATE).float()
    with torch.no_grad():
        early = front.stream(ending)[1]
        state = front.stream(3 * audio(30 * RATE, 1).float())[1]
        late = front.stream(ending, state)[1]
    assert_close(late, early, atol=1e-3, rtol=0)
    assert all(tensor.untyped_storage().nbytes() == tensor.nbytes for tensor in late)


def test_long_silence_leaves_no_subnormal_number_in_the_state():
    front = heq.FrontEnd(heq.LogMel(RATE))
    for backend in "numba", "torch":
        with heq.backend(backend):
            state = front.stream(pad(audio(100).float(), (0, 90_000)))[1]
        assert not state[0].any()


def test_on_the_cpu_the_cuts_do_not_change_how_the_notch_rounds():
    samples, state, outputs = audio(3000).float()[None], torch.zeros(1, 3), []
    for chunk in samples.split(160, 1):
        output, state = notch(chunk, torch.tensor([chunk.shape[1]]), state)
        outputs.append(output)
    assert torch.equal(torch.cat(outputs, 1), remove_offset(samples))


def test_gradients_reach_the_parameters_and_the_chunk_but_not_the_state():
    front, samples = FRONT_ENDS["learnable"][0](), audio(2000).requires_grad_()
    output, state = front.stream(samples, final=True)
    inputs = [samples, *front.parameters()]
    actual, expected = (torch.autograd.grad(y.sin().sum(), inputs) for y in (output, front(samples)[0]))
    assert_close(actual, expected)
    assert not any(tensor.requires_grad for tensor in (*state, *front.stream(samples)[1]))


def test_a_stream_sees_parameters_that_have_changed():
    front, samples = build("learnable"), audio(2000)
    with torch.no_grad():
        for parameter in front.parameters():
            front.stream(samples)
            parameter.data += 0.2
            assert_close(front.stream(samples, final=True)[0], front(samples)[0])


def test_features_stream_through_a_front_end_with_no_extractor():
    front, features = heq.FrontEnd(None, heq.Deltas()), audio(60).view(20, 3)
    assert_close(streamed(front, features, lambda: 3), front(features)[0])
    assert front.delay_ms is None and front.layers.delay_frames == 4


def test_a_stream_stays_on_its_device():
    front, state = build("learnable").to("meta"), None
    for final in False, True:
        output, state = front.stream(torch.zeros(2, 500, device="meta"), state, final)
    assert output.is_meta and all(tensor.is_meta for tensor in state)


def doubled(base):
    class Doubled(base):
        def forward(self, values, lengths=None):
            return super().forward(2 * values, lengths)

    return Doubled


REFUSED = {
    "MMSELSA": (
        lambda: heq.FrontEnd(heq.MFCC(RATE), enhancer=heq.MMSELSA(RATE)),
        r"LearnableHEQ\(39, window",
    ),
    "RobustFrontEnd": (lambda: heq.RobustFrontEnd(RATE), r"robust-live.*FrontEnd\(MFCC"),
    "CMVN": (lambda: heq.FrontEnd(heq.MFCC(RATE), heq.ARMA(), heq.CMVN()), r"CMVN\(window=300\)"),
    "TableHEQ": (
        lambda: heq.FrontEnd(heq.MFCC(RATE), heq.TableHEQ(39)),
        r"cdf=WindowRank\(300, center=False",
    ),
    "VTS": (lambda: heq.FrontEnd(heq.MFCC(RATE), heq.VTS(39)), "SPLICE"),
    "own forward of an extractor": (lambda: heq.FrontEnd(doubled(heq.MFCC)(RATE)), r"Doubled\.forward"),
    "own forward of a layer": (
        lambda: heq.FrontEnd(heq.MFCC(RATE), doubled(heq.ARMA)()),
        r"Doubled\.forward",
    ),
    "own forward of a front end": (lambda: doubled(heq.FrontEnd)(heq.MFCC(RATE)), r"Doubled\.forward"),
    "WaveformHEQ": (lambda: heq.FrontEnd(heq.MFCC(RATE), enhancer=heq.WaveformHEQ(RATE)), "Fit it"),
    "anyone's module": (lambda: heq.FrontEnd(heq.MFCC(RATE), enhancer=torch.nn.Tanh()), "transform_chunk"),
    "no transform_chunk": (lambda: heq.FrontEnd(extend.Module()), "transform_chunk"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_stream_names_what_can(name, tmp_path):
    front, advice = REFUSED[name][0](), REFUSED[name][1]
    assert front.delay_ms is None
    for call in lambda: front.stream(torch.zeros(0)), lambda: heq.export_stream(front, tmp_path / "model"):
        with pytest.raises(RuntimeError, match=f"cannot stream.*{advice}"):
            call()


@pytest.mark.parametrize(
    "name", ["CMVN", "TableHEQ", "own forward of an extractor", "own forward of a front end"]
)
def test_a_state_from_another_front_end_does_not_get_past_a_refusal(name):
    state = heq.FrontEnd(heq.MFCC(RATE), heq.ARMA()).stream(audio(500))[1]
    with pytest.raises(RuntimeError, match=f"cannot stream.*{REFUSED[name][1]}"):
        REFUSED[name][0]().stream(audio(500), state)


def test_every_audio_class_streams_here_or_is_refused():
    tested = {type(part).__name__ for make, _ in FRONT_ENDS.values() for part in make().modules()}
    tested.add("Resample")  # It streams in test_serving.py.
    assert {name for name, entry in REGISTRY.items() if entry.kind == "audio"} <= tested | set(REFUSED)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((torch.zeros(320, 1),), ValueError, r"looks like \(sample, channel\)"),
        ((torch.zeros(320, dtype=torch.int16),), TypeError, "32768"),
        ((torch.tensor([0, torch.nan]),), ValueError, "NaN"),
        ((torch.zeros(2, 9), None, torch.tensor([9, 9])), TypeError, "lengths by keyword"),
        ((torch.zeros(2, 9), None, [True]), ValueError, r"final must be.*\(2,\)"),
        ((torch.zeros(9), None, None), TypeError, "final must be"),
        ((torch.zeros(9), (torch.zeros(2, 1),)), ValueError, "batch size fixed"),
        ((torch.zeros(9), torch.zeros(3)), TypeError, "state must be"),
    ],
)
def test_bad_input_gets_a_clear_error(arguments, error, message):
    with pytest.raises(error, match=message):
        heq.FrontEnd(heq.MFCC(RATE)).stream(*arguments)


def test_layers_are_checked_as_they_are_offline():
    with pytest.raises(RuntimeError, match="GlobalMVN is not fitted"):
        FRONT_ENDS["fbank"][0]().stream(torch.zeros(9))
    with pytest.raises(ValueError, match="built for 2 features"):
        heq.FrontEnd(Peaks(), heq.LearnableHEQ(2, window=3)).stream(torch.zeros(9))


def test_the_lines_of_the_docs_run(monkeypatch):
    monkeypatch.setattr(extend, "register", lambda cls: cls)
    names = run("extending.md", "A layer that streams", torchheq=heq, extend=extend)
    check_stream(Subject(names["Smooth"]))
    with pytest.raises(AssertionError, match="More than 0 frames"):
        check_stream(Subject(type("Late", (names["Smooth"],), {"look_ahead": 0})))
