import numpy as np
import pytest
import torch

from tests.audio import slow
from torchheq import MFCC, Deltas, Sequential, TableHEQ


@pytest.mark.parametrize(("order", "context"), [(1, 1), (2, 2), (3, 3)])
def test_deltas_follow_the_regression_to_each_utterances_own_end(order, context):
    features, lengths = torch.randn(4, 12, 3, dtype=torch.float64), [12, 7, 2, 1]
    result = Deltas(order, context=context)(features, lengths)
    for row, utterance, length in zip(result, features, lengths, strict=True):
        np.testing.assert_allclose(
            row[:length], slow.with_deltas(utterance[:length], order, context), atol=1e-12
        )
        assert not row[length:].any()


def test_deltas_match_those_that_htk_wrote(data):
    # HCopy's 13 statics, deltas and accelerations, after a header of 12 bytes.
    path = data / "formats/htk/test.wav.fea_htk.1"
    expected = torch.from_numpy(np.fromfile(path, ">f4", offset=12).astype(np.float32)).view(-1, 39)
    torch.testing.assert_close(Deltas()(expected[:, :13]), expected, atol=1e-4, rtol=0)


def test_deltas_can_follow_equalization(speech):
    waveforms, lengths = speech.waveforms[:4], speech.lengths[:4]
    statics = MFCC(8000, deltas=0)(waveforms, lengths)
    assert torch.equal(Deltas()(*statics), MFCC(8000)(waveforms, lengths)[0])

    chain = Sequential(TableHEQ(13), Deltas()).fit([statics])
    utterance = statics[0][0, : statics[1][0]]
    expected = slow.with_deltas(TableHEQ(13).fit([statics])(utterance))
    np.testing.assert_allclose(chain(utterance), expected, atol=1e-4)


def test_a_nan_does_not_give_its_neighbours_a_slope():
    features, expected = torch.full((20, 1), 300.0), torch.tensor([300.0, 0, 0]).repeat(20, 1)
    features[7] = expected[7] = torch.nan
    torch.testing.assert_close(Deltas()(features), expected, equal_nan=True)


@pytest.mark.parametrize("options", [{"order": 0}, {"order": 4}, {"context": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Deltas(**options)
