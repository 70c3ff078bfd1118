"""What every feature layer promises of a call."""

import pytest
import torch
from torch.testing import assert_close

import torchheq
from tests.contract.cases import LENGTHS, WIDTH, batch, utterance

PADDING = torch.arange(70) >= LENGTHS[:, None]
CLOSE = {"atol": 2e-4, "rtol": 2e-4}


def with_gradient(layer, features, lengths=None):
    """The output, and the gradient of a fixed mixture of its values other than NaN."""
    features = features.clone().requires_grad_()
    output = layer(features, lengths)
    mixture = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).to(output)
    (torch.where(output.isnan(), 0, output) * mixture).sum().backward()
    return output.detach(), features.grad


def assert_finite(layer, features, lengths=None):
    output, gradient = with_gradient(layer, features, lengths)
    assert output.isfinite().all() and gradient.isfinite().all()
    assert all(p.grad is None or p.grad.isfinite().all() for p in layer.parameters())
    with torch.no_grad():
        assert layer(features, lengths).isfinite().all()
    return output, gradient


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_utterance_is_the_same_alone_and_in_a_batch(layer, dtype, path):
    features = batch().to(dtype)
    output = layer(features, LENGTHS)
    assert output.dtype == dtype and output.shape == (4, 70, layer._output_size(WIDTH))
    for row, result, length in zip(features, output, LENGTHS, strict=True):
        assert_close(result[:length], layer(row[:length]), **CLOSE)


@pytest.mark.parametrize("filler", [torch.nan, -torch.inf, 1e30])
def test_padding_changes_nothing_and_gets_nothing(layer, filler, path):
    expected, expected_gradient = with_gradient(layer, batch(), LENGTHS)
    features = batch().masked_fill(PADDING[..., None], filler)
    output, gradient = with_gradient(layer, features, LENGTHS)
    assert_close(output, expected)
    assert_close(gradient, expected_gradient)
    assert not output[PADDING].any() and not gradient[PADDING].any()
    with torch.no_grad():
        assert_close(layer(features, LENGTHS), expected, **CLOSE)
    assert all(p.grad is None or p.grad.isfinite().all() for p in layer.parameters())


def test_a_call_changes_neither_input_nor_state(layer):
    features, lengths = batch(), LENGTHS.clone()
    state = {key: value.clone() for key, value in layer.state_dict().items()}
    training = layer.train()(features, lengths)
    assert torch.equal(layer.eval()(features, lengths), training)
    assert torch.equal(features, batch()) and torch.equal(lengths, LENGTHS)
    assert_close(dict(layer.state_dict()), state, rtol=0, atol=0)


def test_layout_and_the_form_of_lengths_do_not_matter(layer):
    expected = layer(batch(), LENGTHS)
    assert_close(layer(batch().mT.contiguous().mT, LENGTHS.int()), expected, **CLOSE)
    assert_close(layer(batch(), LENGTHS.tolist()), expected)
    assert_close(layer(batch()[2], LENGTHS[2]), expected[2], **CLOSE)
    with torch.inference_mode():
        assert_close(layer(batch(), LENGTHS), expected, **CLOSE)


def test_gradients_reach_the_input(layer):
    assert with_gradient(layer, batch(), LENGTHS)[1][3].abs().sum(0).all()


def test_the_two_paths_agree(layer):
    features = batch()
    features[..., :2] = features[..., :2].round()
    features[2, 3, 1], features[3, :4, 2] = torch.nan, -torch.inf
    expected = with_gradient(layer, features.double(), LENGTHS), layer(features, LENGTHS)
    with torchheq.functional.portable_path():
        assert_close(with_gradient(layer, features.double(), LENGTHS), expected[0], equal_nan=True)
        assert_close(layer(features, LENGTHS), expected[1], equal_nan=True, **CLOSE)


@pytest.mark.parametrize("value", [0.0, -50.0, 0.1, -torch.inf])
def test_silence_is_finite(layer, value, path):
    assert_finite(layer, torch.full((30, WIDTH), value))


def test_constant_and_nearly_constant_features_are_finite(layer, path):
    features = batch()
    features[..., 0] = 0
    features[..., 1] = 7 + 1e-6 * features[..., 1]
    features[..., 2] *= 1e-30
    assert_finite(layer, features, LENGTHS)


def test_tiny_inputs_are_finite(layer, path):
    output, gradient = assert_finite(layer, batch(), torch.tensor([1, 0, 2, 3]))
    assert not output[1].any() and not gradient[1].any()
    assert_finite(layer, batch()[0, :1])
    assert not layer(batch(), torch.zeros(4, dtype=torch.long)).any()
    for shape in [(0, WIDTH), (2, 0, WIDTH), (0, 5, WIDTH)]:
        assert assert_finite(layer, torch.zeros(shape))[0].shape == (*shape[:-1], layer._output_size(WIDTH))


def test_infinities_give_finite_values_and_get_no_gradient(layer, path):
    features = batch()
    features[2, :5], features[3, 9, 1] = -torch.inf, torch.inf
    _, gradient = assert_finite(layer, features, LENGTHS)
    assert not gradient[features.isinf()].any()


def test_a_nan_comes_out_as_nan_and_stays_in_its_utterance(layer, path):
    expected, expected_gradient = with_gradient(layer, batch(), LENGTHS)
    features = batch()
    features[2, 10, 3] = torch.nan
    output, gradient = with_gradient(layer, features, LENGTHS)
    with torch.no_grad():
        plain = layer(features, LENGTHS)
    for result in output, plain:
        assert result[2, 10, 3].isnan() and not result[PADDING].any()
        assert_close(result[[0, 1, 3]], expected[[0, 1, 3]], **CLOSE)
    assert_close(gradient[[0, 1, 3]], expected_gradient[[0, 1, 3]], **CLOSE)


@pytest.mark.parametrize(("dtype", "length"), [(torch.bfloat16, 256), (torch.float16, 2048)])
def test_half_precision_is_computed_in_float32(layer, dtype, length):
    features = utterance(length, 0)[0].to(dtype)
    expected = layer(features.float())
    output = layer(features)
    assert output.dtype == dtype and output.isfinite().all()
    assert torch.equal(output, expected.to(dtype))
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer(features.float()), expected)
    assert torch.equal(torch.nn.ModuleList([layer]).to(dtype)[0].float()(features.float()), expected)


@pytest.mark.parametrize(
    ("features", "lengths", "error", "message"),
    [
        (torch.zeros(WIDTH), None, ValueError, r"must have shape \(batch, time, feature\)"),
        (torch.zeros(2, 1, 9, WIDTH), None, ValueError, r"has shape \(2, 1, 9, 6\)"),
        (torch.zeros(9, WIDTH, dtype=torch.int16), None, TypeError, "floating point.*int16"),
        (torch.zeros(9, WIDTH).numpy(), None, TypeError, "torch.as_tensor"),
        (torch.zeros(2, 9, WIDTH), torch.tensor([9, 10]), ValueError, r"lengths\[1\] is 10.*9 frames"),
        (torch.zeros(2, 9, WIDTH), torch.tensor([-1, 9]), ValueError, r"lengths\[0\] is -1"),
        (torch.zeros(2, 9, WIDTH), torch.tensor([9]), ValueError, "one entry per utterance"),
        (torch.zeros(2, 70, WIDTH), torch.tensor([36 / 70, 1]), TypeError, r"fractions.*round\(\)"),
        (torch.zeros(2, 9, WIDTH), torch.ones(2, 9, dtype=torch.bool), TypeError, "mask"),
    ],
)
def test_bad_input_gets_a_clear_error(layer, features, lengths, error, message):
    with pytest.raises(error, match=message):
        layer(features, lengths)


def test_the_number_of_features_is_free_or_checked(layer):
    features = torch.rand(2, 9, WIDTH + 1)
    if layer.num_features is None:
        assert layer(features).shape[-1] == layer._output_size(WIDTH + 1)
    else:
        with pytest.raises(ValueError, match="built for 6 features, but the input has 7"):
            layer(features)
