"""Global and sliding normalization, against their equations."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchheq import CMN, CMVN, GlobalMVN


@pytest.mark.parametrize("norm_vars", [False, True])
def test_global_statistics_are_those_of_all_the_frames(speech, norm_vars):
    frames = torch.cat(speech).double().numpy()
    expected = (speech[0].numpy() - frames.mean(0)) / (frames.std(0) if norm_vars else 1)
    np.testing.assert_allclose(GlobalMVN(39, norm_vars=norm_vars).fit(speech)(speech[0]), expected, atol=1e-4)


def test_global_constants_and_infinities():
    layer = GlobalMVN(2).fit([torch.tensor([[1, 0.1], [5, 0.1], [-torch.inf, 0.1], [torch.nan, 0.1]])])
    features = torch.tensor([[torch.inf, 0.1], [-torch.inf, 2.1], [9, torch.nan]])
    expected = torch.tensor([[1, 0], [-1, 2], [3, torch.nan]])
    torch.testing.assert_close(layer(features), expected, equal_nan=True)
    torch.testing.assert_close(layer.stream(features[:1])[0], expected[:1])


def slow_windows(values, window, center, min_window, norm_vars):
    result = np.empty(values.shape)
    for time, frame in enumerate(values):
        start = min(time - window // 2, len(values) - window) if center else time + 1 - window
        stop = max(start, 0) + window if center else max(time + 1, min_window)
        frames = np.ma.masked_invalid(values[max(start, 0) : stop])
        deviation, std = frame - frames.mean(0).filled(0), frames.std(0).filled(0)
        deviation = np.where(np.isinf(frame), 3 * np.sign(frame) * std, deviation)
        result[time] = deviation / np.where(std > 0, std, np.inf) if norm_vars else deviation
    return result


@pytest.mark.parametrize("cls", [CMN, CMVN])
@pytest.mark.parametrize(
    ("window", "center", "min_window"),
    [
        (1, False, 1),
        (7, False, 1),
        (10, False, 4),
        (8, True, 1),
        (9, True, 1),
        (10**9, True, 1),
        (99, False, 50),
    ],
)
def test_windows_follow_their_definition(speech, cls, window, center, min_window):
    features = torch.stack([utterance[:40, :3] for utterance in speech[:4]]).double()
    features[0, 7:9, 0], features[0, 20, 1], features[1, 0, 2] = torch.nan, -torch.inf, torch.inf
    lengths = [40, 21, 3, 1]
    output = cls(window=window, center=center, min_window=min_window)(features, lengths)
    for row, values, length in zip(output, features.numpy(), lengths, strict=True):
        expected = slow_windows(values[:length], window, center, min_window, cls is CMVN)
        np.testing.assert_allclose(row[:length], expected, atol=1e-9)
        assert not row[length:].any()


def test_a_long_recording_with_a_jump_keeps_its_digits():
    features = torch.randn(200_000, 2, generator=torch.Generator().manual_seed(0))
    features[100_050:] += 3000
    features[150_000:151_000] = -50.3
    output = CMVN(window=300)(features)
    for start in 100_000, 199_000:
        expected = slow_windows(features[start : start + 700].double().numpy(), 300, False, 1, True)
        np.testing.assert_allclose(output[start + 300 : start + 700], expected[300:], atol=1e-4)
    assert not output[150_299:151_000].any()


def test_a_window_has_the_gradient_of_its_values():
    features = torch.randn(2, 11, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    layer = CMVN(window=4, center=True)
    assert torch.autograd.gradcheck(lambda x: layer(x, [11, 6]), features.requires_grad_())


def test_a_window_takes_as_many_operators_at_any_size_and_reads_no_value():
    class Count(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            self.calls += 1
            return function(*arguments, **keywords or {})

    counts = set()
    for batch, time, window in (2, 50, 7), (9, 5000, 300):
        features, lengths = torch.empty(batch, time, 3, device="meta"), torch.full([batch], time)
        with Count() as count:
            CMVN(window=window)(features, lengths)
        counts.add(count.calls)
    assert len(counts) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"center": True}, "Pass window"),
        ({"window": 0}, "at least 1"),
        ({"window": 5, "min_window": 6}, "at most the window"),
        ({"window": 5, "min_window": 2, "center": True}, "full size"),
    ],
)
def test_bad_windows_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        CMVN(**options)


@pytest.mark.parametrize("options", [{}, {"window": 5, "center": True}, {"window": 5, "min_window": 2}])
def test_what_looks_ahead_does_not_stream(options):
    with pytest.raises(RuntimeError, match="cannot stream"):
        CMVN(**options).stream(torch.zeros(3, 2))


@pytest.mark.parametrize("layer", [CMN(), CMVN()])
def test_the_output_may_be_added_to_the_input_in_place(layer):
    leaf = torch.randn(2, 9, 3, generator=torch.Generator().manual_seed(0), requires_grad=True)
    features = leaf.clone()
    features += layer(features)
    actual, expected = (torch.autograd.grad(x.sin().sum(), leaf) for x in (features, leaf + layer(leaf)))
    torch.testing.assert_close(actual, expected)
