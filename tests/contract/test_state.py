"""What every feature layer promises of fitting, saving and loading."""

import io
import pickle

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import torchheq
from tests.contract import cases
from tests.contract.cases import LENGTHS, WIDTH, batch

ROUNDING = {"atol": 2e-3, "rtol": 2e-3}


def output(layer):
    return layer(batch(), LENGTHS).detach()


def learns(name):
    return any(key.endswith("fitted") for key in cases.build(name).state_dict())


@pytest.fixture
def learner(name):
    if not learns(name):
        pytest.skip("has nothing to fit")
    return cases.build(name)


def test_a_layer_works_or_raises_before_fit(name):
    layer = cases.build(name)
    if layer.is_fitted:
        assert output(layer).isfinite().all()
    else:
        with pytest.raises(RuntimeError, match=r"not fitted.*\.fit\(data\)"):
            output(layer)
    assert cases.fit(layer) is layer and layer.is_fitted


def test_state_is_in_parameters_only_if_trainable(layer, name):
    parameters = list(layer.parameters())
    assert bool(parameters) == any(word in name for word in ("trainable", "Learnable"))
    if parameters:
        result = layer(batch(), LENGTHS)
        (result * batch(9)).sum().backward()
        assert all(p.grad.isfinite().all() and p.grad.any() for p in parameters)


def test_state_loads_strictly_into_a_new_layer(layer, name):
    stored = io.BytesIO()
    torch.save(torch.nn.Sequential(layer).state_dict(), stored)
    new = torch.nn.Sequential(cases.build(name))
    new.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True), strict=True)
    assert torch.equal(output(new[0]), output(layer))
    assert torch.equal(output(pickle.loads(pickle.dumps(layer))), output(layer))


def test_unfitted_state_does_not_pass_for_fitted(layer, name):
    new = cases.build(name)
    layer.load_state_dict(new.state_dict())
    assert layer.is_fitted == new.is_fitted


def test_averaging_checkpoints_changes_nothing(layer):
    # ESPnet sums integers without dividing them, and torch's AveragedModel cannot subtract booleans.
    expected, state = output(layer), layer.state_dict()
    assert all(value.is_floating_point() for value in state.values())
    layer.load_state_dict({key: (value + value + value) / 3 for key, value in state.items()})
    assert layer.is_fitted
    assert_close(output(layer), expected, **ROUNDING)


def test_a_model_file_gives_the_same_layer(layer, tmp_path):
    torchheq.save(layer, tmp_path / "layer.safetensors")
    loaded = torchheq.load(tmp_path / "layer.safetensors")
    assert repr(loaded) == repr(layer)
    assert torch.equal(output(loaded), output(layer))


def test_fit_is_seeded_and_leaves_the_global_generator_alone(layer, name):
    new = cases.build(name)
    torch.manual_seed(123)
    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        cases.fit(new)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(output(new), output(layer))


def test_fit_forgets_any_earlier_fit(learner, layer):
    assert torch.equal(output(cases.fit(cases.fit(learner, range(20, 26)))), output(layer))


def test_fit_takes_batches_and_arrays_in_any_order(learner, layer):
    data, extras = cases.training_set(learner, range(11, -1, -1))

    def loader(items, filler):
        def collate(rows):
            return pad_sequence(rows, True, filler), torch.tensor([len(row) for row in rows])

        return torch.utils.data.DataLoader(items, batch_size=5, collate_fn=collate)

    padded = {key: loader(items, -100) for key, items in extras.items()}
    assert_close(output(learner.fit(loader(data, torch.nan), **padded)), output(layer), **ROUNDING)
    arrays = {key: [item.numpy() for item in items] for key, items in extras.items()}
    assert_close(output(learner.fit([x.numpy() for x in data], **arrays)), output(layer), **ROUNDING)


def test_fit_copes_with_silence_gaps_and_tiny_utterances(learner):
    data, extras = cases.training_set(learner)
    data[0][:9], data[1][5, 2] = -torch.inf, torch.nan
    for items in data, *extras.values():
        items[2], items[3] = items[2][:1], items[3][:0]
    for features in data + extras.get("clean", []):
        features[:, 4] = 3.3
    learner.fit(data, **extras)
    assert all(value.isfinite().all() for value in learner.state_dict().values())
    assert output(learner).isfinite().all()


def test_a_failed_fit_says_why_and_changes_nothing(learner, layer):
    expected = output(layer)
    data, extras = cases.training_set(layer)
    with pytest.raises(ValueError, match="no usable frames"):
        layer.fit([], **{key: [] for key in extras})
    with pytest.raises(TypeError, match="only once"):
        layer.fit(iter(data), **extras)
    with pytest.raises(ValueError, match=r"Item 11 .* input has 7"):
        layer.fit([*data[:11], torch.zeros(len(data[11]), WIDTH + 1)], **extras)
    assert torch.equal(output(layer), expected)


def test_an_unused_keyword_is_an_error(layer):
    data, _ = cases.training_set(layer)
    for keyword in {"labels", "clean", "lables"} - layer._fit_keywords:
        with pytest.raises(TypeError, match=keyword):
            layer.fit(data, **{keyword: data})
