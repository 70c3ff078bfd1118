"""What every feature layer promises of the form of a call."""

from typing import Any

import numpy as np
import torch
from torch.testing import assert_close

from torchheq.extend._contract.subject import CLOSE, LENGTHS, WIDTH, Subject, batch, raises, utterance


def a_call_changes_neither_input_nor_state(subject: Subject) -> None:
    layer = subject.fitted()
    features, lengths = batch(), LENGTHS.clone()
    state = {key: value.clone() for key, value in layer.state_dict().items()}
    training = layer.train()(features, lengths)
    assert torch.equal(layer.eval()(features, lengths), training)
    assert torch.equal(features, batch()) and torch.equal(lengths, LENGTHS)
    assert_close(dict(layer.state_dict()), state, rtol=0, atol=0)


def lengths_may_change_before_the_backward_pass(subject: Subject) -> None:
    layer, features, lengths = subject.fitted(), batch().requires_grad_(), LENGTHS.clone()
    expected = torch.autograd.grad(layer(features, lengths).sin().sum(), features)
    output = layer(features, lengths)
    lengths //= 2
    assert_close(torch.autograd.grad(output.sin().sum(), features), expected)


def layout_and_the_form_of_lengths_do_not_matter(subject: Subject) -> None:
    layer = subject.fitted()
    expected = layer(batch(), LENGTHS)
    assert_close(layer(batch().mT.contiguous().mT, LENGTHS.int()), expected, **CLOSE)
    assert_close(layer(batch(), LENGTHS.tolist()), expected)
    assert_close(layer(batch()[2], LENGTHS[2]), expected[2], **CLOSE)
    with torch.inference_mode():
        assert_close(layer(batch(), LENGTHS), expected, **CLOSE)


def half_precision_is_computed_in_float32(subject: Subject) -> None:
    layer = subject.fitted()
    for dtype, length in (torch.bfloat16, 256), (torch.float16, 2048):
        features = utterance(length, 0)[0].to(dtype)
        expected = layer(features.float())
        output = layer(features)
        assert output.dtype == dtype and output.isfinite().all()
        assert torch.equal(output, expected.to(dtype))
        with torch.autocast(features.device.type, dtype):
            assert torch.equal(layer(features.float()), expected)
        assert torch.equal(torch.nn.ModuleList([layer]).to(dtype)[0].float()(features.float()), expected)


def bad_input_gets_a_clear_error(subject: Subject) -> None:
    layer = subject.fitted()
    cases: list[tuple[Any, Any, type[Exception], str]] = [
        (torch.zeros(WIDTH), None, ValueError, r"must have shape \(batch, time, feature\)"),
        (torch.zeros(2, 1, 9, WIDTH), None, ValueError, r"has shape \(2, 1, 9, 6\)"),
        (torch.zeros(9, WIDTH, dtype=torch.int16), None, TypeError, "floating point.*int16"),
        (np.zeros((9, WIDTH)), None, TypeError, "torch.as_tensor"),
        (torch.zeros(2, 9, WIDTH), [9, 10], ValueError, r"lengths\[1\] is 10.*9 frames"),
        (torch.zeros(2, 9, WIDTH), [-1, 9], ValueError, r"lengths\[0\] is -1"),
        (torch.zeros(2, 9, WIDTH), torch.tensor([9]), ValueError, "one entry per utterance"),
        (torch.zeros(2, 70, WIDTH), torch.tensor([36 / 70, 1]), TypeError, r"fractions.*round\(\)"),
        (torch.zeros(2, 9, WIDTH), torch.ones(2, 9, dtype=torch.bool), TypeError, "mask"),
    ]
    for features, lengths, error, message in cases:
        with raises(error, message):
            layer(features, lengths)


def the_number_of_features_is_free_or_checked(subject: Subject) -> None:
    layer = subject.fitted()
    features = torch.rand(2, 9, WIDTH + 1)
    if layer.num_features is None:
        assert layer(features).shape[-1] == layer._output_size(WIDTH + 1)
    else:
        with raises(ValueError, "built for 6 features, but the input has 7"):
            layer(features)
