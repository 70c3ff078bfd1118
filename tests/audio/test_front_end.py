"""FrontEnd against its parts, called by hand."""

import pytest
import torch
from torch.testing import assert_close

import torchheq
from torchheq import CMVN, MFCC, MMSELSA, Deltas, FrontEnd, Sequential, SigmoidHEQ

RATE = 8000


@pytest.fixture
def batch(speech):
    return speech.waveforms[:3, :4000], torch.tensor([4000, 2500, 3300])


def statics():
    return MFCC(RATE, deltas=0)


def clips(waveforms, lengths):
    return [row[:length] for row, length in zip(waveforms, lengths, strict=True)]


def test_it_fits_and_runs_as_its_parts_do(batch):
    front = FrontEnd(statics(), SigmoidHEQ(13), Deltas(), enhancer=MMSELSA(RATE))
    features, lengths = statics()(MMSELSA(RATE)(*batch), batch[1])
    expected = Sequential(SigmoidHEQ(13), Deltas()).fit([(features, lengths)])(features, lengths)
    assert (front.is_fitted, front.num_features, front.sample_rate, front.frame_shift_ms) == (
        False,
        39,
        RATE,
        10,
    )
    for data in batch, [batch], [clip.numpy() for clip in clips(*batch)]:
        assert_close(front.fit(data)(*batch), (expected, lengths), atol=1e-3, rtol=0)
    assert_close(front.extract(*batch), (features, lengths))


def test_labels_and_clean_recordings_reach_the_layers(batch):
    clean = clips(*batch)
    noisy = [clip + 0.01 * torch.randn_like(clip) for clip in clean]
    features, twins = ([statics()(clip)[0] for clip in items] for items in (noisy, clean))
    labels = [torch.arange(len(item)) % 3 for item in features]
    expected = Sequential(torchheq.SPLICE(13, 2), torchheq.HLDA(13, 2)).fit(
        features, clean=twins, labels=labels
    )
    front = FrontEnd(statics(), torchheq.SPLICE(13, 2), torchheq.HLDA(13, 2)).fit(
        noisy, clean=clean, labels=labels
    )
    assert_close(front.layers.state_dict(), expected.state_dict())


def test_data_that_would_be_used_up_is_refused(batch):
    front = FrontEnd(statics(), SigmoidHEQ(13), torchheq.TableHEQ(13))
    with pytest.raises(TypeError, match="only once"):
        front.fit(iter(clips(*batch)))
    assert not front.layers[0].is_fitted


def test_with_no_extractor_it_takes_features(batch):
    features, lengths = statics()(*batch)
    front = FrontEnd(None, SigmoidHEQ(13)).fit([(features, lengths)])
    expected = SigmoidHEQ(13).fit([(features, lengths)])(features, lengths)
    assert_close(front(features, lengths.tolist()), (expected, lengths))
    assert_close(front(features[0]), (expected[0], lengths[0]))
    with pytest.raises(ValueError, match="no extractor"):
        front(batch[0][0])


class Centre(torch.nn.Dropout):
    """An enhancer that knows nothing of padding, and is random in training."""

    def forward(self, waveforms):
        return super().forward(waveforms / waveforms.std(1, keepdim=True))


def test_anyones_enhancer_sees_no_padding_and_is_fitted_in_evaluation_mode(batch):
    front = FrontEnd(statics(), SigmoidHEQ(13), enhancer=Centre()).fit([batch])
    assert front.enhancer.training
    features = [statics()(clip / clip.std())[0] for clip in clips(*batch)]
    assert_close(front.layers[0].state_dict(), SigmoidHEQ(13).fit(features).state_dict(), atol=1e-3, rtol=0)
    assert_close(clips(*front.eval().extract(*batch)), features, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FrontEnd(CMVN()), "layers follow the extractor"),
        (lambda: FrontEnd(MFCC, CMVN()), r"such as torchheq.MFCC\(16000\)"),
        (
            lambda: FrontEnd(statics(), Deltas(), SigmoidHEQ(13)),
            "takes 13 features, but Deltas before it gives 39",
        ),
        (lambda: FrontEnd(statics(), enhancer=MMSELSA(16000)), "16000 Hz, not the extractor's 8000"),
        (lambda: FrontEnd(FrontEnd(statics())), "whole chain"),
        (lambda: FrontEnd(MMSELSA(RATE))(torch.zeros(2, 400)), "enhancer="),
        (lambda: FrontEnd(statics(), enhancer=torch.nn.Flatten(0))(torch.zeros(2, 400)), r"shape \(800,\)"),
        (lambda: FrontEnd(None, enhancer=MMSELSA(RATE))(torch.zeros(2, 400)), "no extractor"),
    ],
)
def test_a_wrong_part_is_named(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call()


def test_every_form_of_model_file_opens_as_a_front_end(batch, tmp_path):
    path, layer, enhancer = tmp_path / "model", CMVN(), MMSELSA(RATE)
    whole = FrontEnd(statics(), layer, enhancer=enhancer)
    for main, others, expected in [
        (whole, {}, whole),
        (layer, {"extractor": statics(), "enhancer": enhancer}, whole),
        (layer, {}, FrontEnd(None, layer)),
        (layer, {"enhancer": enhancer}, FrontEnd(None, layer, enhancer=enhancer)),
        (statics(), {}, FrontEnd(statics())),
        (enhancer, {}, FrontEnd(None, enhancer=enhancer)),
    ]:
        torchheq.save(main, path, **others)
        assert repr(torchheq.load_front_end(path)) == repr(expected)
        assert repr(torchheq.load(path)) == repr(main)
    torchheq.save(torchheq.MLLR(2), path)
    with pytest.raises(ValueError, match=r"MLLR.*torchheq\.load"):
        torchheq.load_front_end(path)
