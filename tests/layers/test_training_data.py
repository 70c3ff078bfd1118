"""``fit`` tells class labels from lengths where the features show it, and leaves real lengths alone."""

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

import torchheq

FEATURES = torch.randn(16, 200, 4, generator=torch.Generator().manual_seed(0))
PADDED = pad_sequence([row[: 60 + 9 * index] for index, row in enumerate(FEATURES)], True)


def fit(features, numbers, size=4):
    return torchheq.TableHEQ(4, 10).fit(list(zip(features.split(size), numbers.split(size), strict=True)))


@pytest.mark.parametrize("features", [FEATURES, PADDED, FEATURES[:, :12]], ids=["whole", "padded", "short"])
@pytest.mark.parametrize("size", [1, 4, 16])
def test_labels_from_zero_are_refused(features, size):
    with pytest.raises(ValueError, match="If those numbers are class labels"):
        fit(features, torch.arange(16) % 3, size)


def test_numbers_that_may_be_lengths_over_noisy_padding_get_one_warning(caplog):
    fit(FEATURES, 1 + 7 * torch.arange(16))
    assert ["class labels" in record.getMessage() for record in caplog.records] == [True]


@pytest.mark.parametrize("filling", [0.0, -23.0, torch.nan, torch.inf])
def test_fixed_size_batches_pass_in_silence(filling, caplog):
    lengths = 3 * torch.arange(16)
    # Deltas and windows reach a few frames into the padding.
    fit(FEATURES.masked_fill((torch.arange(200) >= lengths[:, None] + 6)[..., None], filling), lengths)
    assert not caplog.records


def test_any_padding_passes_if_the_batch_ends_with_its_longest_utterance(caplog):
    fit(FEATURES, torch.tensor([0, 3, 200, 5] * 4))
    assert not caplog.records
