"""Jobs on audio: any front end, decoded by workers and run in padded batches."""

import sys
import threading

import numpy as np
import pytest
import torch

import torchheq
from tests.corpus.helpers import assert_same, matrices, read_all, write_ark, write_audio
from torchheq import MFCC, FrontEnd, GaussianHEQ, LogMel, corpus, extend
from torchheq.corpus.formats import Reader
from torchheq.corpus.jobs.devices import Carrier, is_out_of_memory


@pytest.fixture
def clips(tmp_path):
    durations = [0.025, 0.04, *np.linspace(0.2, 1.3, 10)]
    return {
        f"{index:02d}": torch.tensor(
            write_audio(tmp_path / f"in/{index:02d}.flac", seconds, seed=index)[:, 0]
        )
        for index, seconds in enumerate(durations)
    }


def one_by_one(front, clips):
    with torch.no_grad():
        return {key: front(clip)[0].numpy() for key, clip in clips.items()}


def test_a_front_end_is_fitted_saved_and_applied_whole(tmp_path, clips):
    def make():
        return FrontEnd(
            MFCC(8000, deltas=0), torchheq.GlobalMVN(13), torchheq.Deltas(), enhancer=torchheq.MMSELSA(8000)
        )

    front, expected = make(), one_by_one(make().fit(list(clips.values())), clips)
    corpus.fit(front, tmp_path / "in", tmp_path / "model")
    assert repr(torchheq.load_front_end(tmp_path / "model")) == repr(front)
    for name, model in ("object", front), ("file", tmp_path / "model"):
        corpus.apply(model, tmp_path / "in", tmp_path / name)
        assert_same(read_all(tmp_path / name), expected, 1e-3)
    assert corpus.report(front, tmp_path / "in", tmp_path / "page").utterances == len(clips)
    with pytest.raises(ValueError, match="its own extractor"):
        corpus.apply(front, tmp_path / "in", tmp_path / "other", extractor=LogMel)


def test_a_front_end_takes_stored_features_and_keeps_its_extractor(tmp_path):
    inputs, front = matrices(), FrontEnd(LogMel(8000, num_mels=5), torchheq.TableHEQ(5))
    corpus.fit(front, write_ark(tmp_path / "in.ark", inputs), tmp_path / "model")
    assert repr(torchheq.load_front_end(tmp_path / "model")) == repr(front)
    corpus.apply(front, tmp_path / "in.ark", tmp_path / "out")
    assert_same(
        read_all(tmp_path / "out"), {k: front.layers(torch.tensor(v)) for k, v in inputs.items()}, 1e-5
    )


class Offset(extend.FeatureLayer):
    def __init__(self, num_features):
        super().__init__(num_features, needs_fit=True)
        self.register_state("mean", torch.zeros(num_features))

    def learn(self, data):
        total, count = data.frames().total(lambda x: (x.sum(0), torch.ones_like(x).sum(0)))
        self.mean.copy_(total / count)

    def transform(self, features, lengths):
        return extend.finish(features - self.mean, features, lengths)


def test_a_users_layer_works_in_every_job_once_it_is_registered(tmp_path, clips, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(TypeError, match="registered"):
        patch.setattr(Offset, "learn", None)  # The refusal must come first.
        corpus.fit(Offset, tmp_path / "in", tmp_path / "model")
    registered = extend.register(type("JobOffset", (Offset,), {}))
    corpus.fit(registered, tmp_path / "in", tmp_path / "model", extractor=LogMel)
    corpus.apply(tmp_path / "model", tmp_path / "in", tmp_path / "out")
    plain = one_by_one(LogMel(8000), clips)
    mean = np.concatenate(list(plain.values())).mean(0)
    assert_same(read_all(tmp_path / "out"), {key: values - mean for key, values in plain.items()}, 1e-4)
    corpus.report(tmp_path / "model", tmp_path / "in", tmp_path / "page")
    assert "JobOffset" in (tmp_path / "page").read_text()


def test_anyones_enhancer_never_sees_padding(tmp_path, clips):
    class Loudness(torch.nn.Module):
        def forward(self, waveforms):
            return waveforms / (waveforms.abs().mean() + 1e-3)

    front = FrontEnd(LogMel(8000), enhancer=Loudness())
    corpus.apply(front, tmp_path / "in", tmp_path / "out")
    assert_same(read_all(tmp_path / "out"), one_by_one(front, clips), 1e-4)


@pytest.mark.parametrize("extractor", [MFCC(8000, energy=True), LogMel(8000, num_mels=40, style="kaldi")])
def test_batches_of_audio_change_no_byte(tmp_path, clips, extractor):
    front = FrontEnd(extractor)
    corpus.apply(front, tmp_path / "in", tmp_path / "together.ark")
    assert_same(read_all(tmp_path / "together.ark"), one_by_one(extractor, clips), 1e-3)
    corpus.apply(front, tmp_path / "in", tmp_path / "alone.ark", batch_frames=1, workers=3)
    assert (tmp_path / "alone.ark").read_bytes() == (tmp_path / "together.ark").read_bytes()


@pytest.mark.parametrize("error", [0, 1e-7])
def test_audio_goes_in_padded_batches_unless_they_round_differently(tmp_path, clips, error):
    sizes = []

    class Samples(torch.nn.Module):
        sample_rate, frame_shift_ms, num_features = 8000, 10, 80

        def forward(self, waveforms, lengths):
            sizes.append(len(waveforms))
            return waveforms.unfold(1, 80, 80) + error * (len(waveforms) - 1), lengths // 80

    corpus.apply(FrontEnd(Samples()), tmp_path / "in", tmp_path / "out")
    assert_same(read_all(tmp_path / "out"), {key: clip.unfold(0, 80, 80) for key, clip in clips.items()})
    assert sizes[-1] == (1 if error else len(clips))


@pytest.mark.parametrize("error", [0, 1e-5])
def test_so_do_features(tmp_path, error):
    sizes, inputs = [], matrices()

    def disturb(_, arguments, output):
        sizes.append(len(output))
        return output + error * (len(output) - 1)

    layer = torchheq.GlobalMVN(5).fit(list(inputs.values()))
    expected = {key: layer(torch.tensor(values)).numpy() for key, values in inputs.items()}
    layer.register_forward_hook(disturb)
    corpus.apply(layer, write_ark(tmp_path / "in.ark", inputs), tmp_path / "out.ark")
    assert_same(read_all(tmp_path / "out.ark"), expected)
    assert sizes[-1] == (1 if error else len(inputs))


def test_workers_decode_side_by_side(tmp_path, clips, monkeypatch):
    meeting, load = threading.Barrier(3, timeout=30), Reader.load

    def meet(reader, entry, **options):
        if threading.current_thread() is not threading.main_thread():
            meeting.wait()
        return load(reader, entry, **options)

    monkeypatch.setattr(Reader, "load", meet)
    corpus.apply(GaussianHEQ(), tmp_path / "in", tmp_path / "out.ark", workers=3)
    assert list(read_all(tmp_path / "out.ark")) == list(clips)


@pytest.mark.parametrize("options", [{}, {"per_speaker": True}, {"encoding": "float64"}])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_the_way_to_a_device_gives_the_same_features(tmp_path, clips, monkeypatch, device, options):
    """The CPU stands in for a device, with the packing and padding of one but no streams."""
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    (tmp_path / "in/wav.scp").write_text("".join(f"{key} {key}.flac\n" for key in clips))
    (tmp_path / "in/utt2spk").write_text("".join(f"{key} s{int(key) % 3}\n" for key in clips))
    front, options = FrontEnd(LogMel(8000), torchheq.CMN()), {"batch_frames": 300, **options}
    corpus.apply(front, tmp_path / "in", tmp_path / "plain", **options)
    monkeypatch.setattr(Carrier, "_run_on_host", Carrier._run_on_device)
    corpus.apply(front, tmp_path / "in", tmp_path / "packed", device=device, **options)
    assert_same(read_all(tmp_path / "packed"), read_all(tmp_path / "plain"), 1e-3)


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "cuFFT error: CUFFT_ALLOC_FAILED",
    ],
)
def test_a_library_that_runs_out_of_memory_gets_smaller_batches(tmp_path, clips, message):
    def limit(_, inputs):
        if len(inputs[0]) > 2:
            raise RuntimeError(message)

    extractor = LogMel(8000)
    extractor.register_forward_pre_hook(limit)
    assert not corpus.apply(FrontEnd(extractor), tmp_path / "in", tmp_path / "out").failures
    assert_same(read_all(tmp_path / "out"), one_by_one(LogMel(8000), clips), 1e-3)
    assert not is_out_of_memory(RuntimeError("cuFFT error: CUFFT_INVALID_SIZE"))


def test_narrow_band_audio_gets_one_warning(tmp_path, clips, caplog):
    assert corpus.apply(FrontEnd(MFCC(16000)), tmp_path / "in", tmp_path / "out").utterances == len(clips)
    assert caplog.text.count("is at 8000 Hz, but the front end is for 16000 Hz") == 1


def test_without_torchaudio_a_job_that_must_resample_stops(tmp_path, clips, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    assert not corpus.apply(GaussianHEQ(), tmp_path / "in", tmp_path / "same").failures
    with pytest.raises(ValueError, match="needs a torchaudio"):
        corpus.apply(GaussianHEQ(), tmp_path / "in", tmp_path / "out.ark", sample_rate=4000)
    assert "Skipped" not in caplog.text and not (tmp_path / "out.ark").exists()


def test_vts_must_suit_its_extractor(tmp_path, clips, caplog):
    extractor, layer = MFCC(8000, lifter=22, num_mels=26, deltas=0), torchheq.VTS(13, 2)
    with pytest.raises(ValueError, match="num_mels=26, lifter=22"):
        corpus.fit(layer, tmp_path / "in", tmp_path / "model", extractor=extractor)
    with pytest.raises(ValueError, match="num_mels=26, lifter=22"):
        FrontEnd(extractor, layer).fit(list(clips.values()))
    with pytest.raises(ValueError, match="needs c0"):
        corpus.fit(torchheq.VTS, tmp_path / "in", tmp_path / "model", extractor=MFCC(8000, energy=True))
    torchheq.save(layer.fit([extractor(clips["11"])[0]]), tmp_path / "old", extractor=extractor)
    assert not corpus.apply(tmp_path / "old", tmp_path / "in", tmp_path / "out").failures
    assert "its corrections are wrong" in caplog.text


def test_vts_corrects_kaldis_cepstra_as_it_does_their_plain_transform(clips):
    kaldi = MFCC(8000, style="kaldi", lifter=22, deltas=0)(clips["11"].double())[0]
    index = torch.arange(13)
    scale = (1 + 11 * torch.sin(torch.pi * index / 22)) * torch.where(index > 0, 2 / 23, 1 / 23).sqrt()
    ours, plain = (
        torchheq.VTS(13, 1, style="kaldi", lifter=22).fit([kaldi]),
        torchheq.VTS(13, 1).fit([kaldi / scale]),
    )
    torch.testing.assert_close(ours(kaldi + 1) / scale, plain((kaldi + 1) / scale), atol=1e-2, rtol=0)
