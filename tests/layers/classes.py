"""A small labelled corpus in float64, and checks that several layers share."""

import numpy as np
import torch
from torch.testing import assert_close

from tests.contract.cases import utterance

FEATURES, LABELS = map(list, zip(*(utterance(120 + 9 * i, i) for i in range(8)), strict=True))
FEATURES = [x.double() for x in FEATURES]
TEST = (8 * (0.6 * utterance(90, 50)[0].double() + 3)).round() / 8  # With ties.


def spliced(x, context):
    x = np.asarray(x)
    return np.hstack([x[np.clip(np.arange(len(x)) + k, 0, len(x) - 1)] for k in range(-context, context + 1)])


def check_gradient(layer):
    features = torch.stack([utterance(24, seed)[0] for seed in (60, 61)]).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer(x, [24, 9]), features, fast_mode=True)


def check_stream(layer):
    """Two streams that advance unevenly, one with a missing value."""
    features = torch.stack([TEST[:45], TEST[45:]])
    features[1, 7, 2] = torch.nan
    state, outputs, done = None, ([], []), [0, 0]
    for sizes in [(1, 0), (30, 4), (0, 1), (14, 40)]:
        parts = [row[start : start + size] for row, start, size in zip(features, done, sizes, strict=True)]
        chunk = torch.nn.utils.rnn.pad_sequence(parts, True, torch.nan)
        output, state = layer.stream(chunk, state, lengths=sizes)
        for row, size in enumerate(sizes):
            outputs[row].append(output[row, :size])
            done[row] += size
    assert_close(torch.stack([torch.cat(parts) for parts in outputs]), layer(features), equal_nan=True)
