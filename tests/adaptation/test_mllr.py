"""MLLR against a weighted least-squares fit over every pair of a frame and a Gaussian."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchheq
from torchheq import MLLR


@pytest.fixture
def case():
    """Two distant groups of Gaussians, each distorted by an affine map of its own, and aligned frames."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    means, variances = draw(10, 2, 3), (0.3 * draw(10, 2, 3)).exp()
    means[5:] += 30
    moved = torch.cat([half @ (torch.eye(3) + 0.1 * draw(3, 3)) + draw(3) for half in means.chunk(2)])
    states = torch.randint(10, (200,), generator=generator)
    shares = (3 * draw(200, 2)).softmax(1)
    return means, variances, moved[states, shares.argmax(1)] + 0.1 * draw(200, 3), shares, states


def dense(shares, states):
    return torch.nn.functional.one_hot(states, 10)[..., None] * shares[..., None, :]


def least_squares(means, variances, frames, posteriors):
    means, variances = means.flatten(0, 1).numpy(), variances.flatten(0, 1).numpy()
    extended, result = np.c_[np.ones(len(means)), means], np.empty_like(means)
    for i in range(means.shape[1]):
        roots = np.sqrt(posteriors.flatten(1).numpy() / variances[:, i])
        rows, targets = roots[..., None] * extended, roots * frames[:, i, None].numpy()
        result[:, i] = extended @ np.linalg.lstsq(rows.reshape(-1, 4), targets.ravel(), rcond=None)[0]
    return torch.from_numpy(result).view(-1, 2, 3)


@pytest.mark.parametrize("num_classes", [1, 2])
def test_each_class_gets_its_maximum_likelihood_map(case, num_classes):
    means, variances, frames, shares, states = case
    posteriors = dense(shares, states)
    adapter = MLLR(3, num_classes, prior_frames=0).double().update(means, variances, frames, posteriors)
    groups = torch.arange(10).chunk(num_classes)
    expected = [least_squares(means[g], variances[g], frames, posteriors[:, g]) for g in groups]
    assert_close(adapter(means), torch.cat(expected))


def test_updates_add_up_in_any_form(case):
    means, variances, frames, shares, states = case
    whole = MLLR(3, 2).update(means, variances, frames, dense(shares, states))
    parts = MLLR(3, 2).update(means, variances, frames[:1], shares[:1], states=states[:1])
    parts.update(means, variances, frames[:0], shares[:0], states=states[:0])
    padded = [torch.stack([item[1:101], item.roll(-1, 0)[100:]]) for item in case[2:]]
    padded[0][1, 99], padded[1][1, 99], padded[2][1, 99] = torch.nan, torch.nan, 999
    parts.update(means, variances, padded[0], padded[1], [100, 99], states=padded[2])
    parts.update(means, variances, frames, shares, states=torch.full((200,), -1))
    parts.update(means, variances, frames + torch.inf, dense(shares, states))
    assert_close(parts(means), whole(means), atol=1e-4, rtol=0)


def test_a_class_with_no_frames_takes_the_shared_map(case):
    """The shared map is the ridge regression of the first class's frames on the standardized means."""
    means, variances, frames, shares, states = case
    heard = states < 5
    adapter = MLLR(3, 2, prior_frames=20).double()
    adapter.update(means, variances, frames, shares, states=torch.where(heard, states, -1))

    flat, spread = means.flatten(0, 1).numpy(), variances.flatten(0, 1).numpy()
    posteriors, frames = dense(shares, states)[heard].flatten(1).numpy(), frames[heard].numpy()
    points, expected = np.c_[np.ones(20), (flat - flat.mean(0)) / flat.std(0)], flat.copy()
    for i in range(3):
        roots = np.sqrt(posteriors / spread[:, i])
        ridge = np.diag(np.sqrt((roots**2).sum() / len(frames) * np.array([0.2, 20, 20, 20])))
        rows, targets = roots[..., None] * points, roots * (frames[:, i, None] - flat[:, i])
        system = np.r_[rows.reshape(-1, 4), ridge], np.r_[targets.ravel(), np.zeros(4)]
        expected[:, i] += points @ np.linalg.lstsq(*system, rcond=None)[0]
    assert np.abs(expected - flat)[10:].mean() > 0.05
    np.testing.assert_allclose(adapter(means)[5:].flatten(0, 1), expected[10:], rtol=0, atol=1e-7)


@pytest.mark.parametrize("prior_frames", [0, 1000])
def test_one_frame_and_more_classes_than_gaussians(case, prior_frames):
    means, variances, frames, shares, states = case
    adapter = MLLR(3, 30, prior_frames=prior_frames)
    assert torch.equal(adapter(means), means)
    adapted = adapter.update(means, variances, frames[:1], shares[:1], states=states[:1])(means)
    error = (frames[0] - means[states[0]]).abs().max()
    assert 0 < (adapted - means).abs().max() < (0.2 * error if prior_frames else torch.inf)
    assert torch.equal(adapter.reset()(means), means)


def test_gradcheck_and_a_saved_adapter_goes_on(case, tmp_path):
    means, variances, frames, shares, states = case
    adapter = MLLR(3, 2, prior_frames=5).update(means, variances, frames, shares, states=states)
    torchheq.save(adapter, tmp_path / "mllr.safetensors")
    loaded = torchheq.load(tmp_path / "mllr.safetensors")
    for item in adapter, loaded:
        item.update(means, variances, frames + 1, shares, states=states)
    assert torch.equal(loaded(means), adapter(means))
    assert torch.autograd.gradcheck(adapter, means.requires_grad_(), fast_mode=True)


def test_bad_input_is_named_and_changes_nothing(case):
    good = dict(zip(["means", "variances", "features", "posteriors", "states"], case, strict=True))
    adapter = MLLR(3)
    for name, value, error, message in [
        ("means", good["means"].numpy(), TypeError, "torch.as_tensor"),
        ("means", good["means"].mT, ValueError, "3 features on the last axis"),
        ("means", good["means"] * torch.nan, ValueError, "finite"),
        ("variances", good["variances"][:5], ValueError, "shape of means"),
        ("variances", 0 * good["variances"], ValueError, "positive"),
        ("posteriors", good["posteriors"].log(), ValueError, "not their logarithms"),
        ("states", None, ValueError, r"posteriors must have shape \(200, 10, 2\)"),
        ("states", good["states"] + 1, ValueError, "only 10 states"),
        ("states", good["states"].float(), TypeError, "integers"),
    ]:
        with pytest.raises(error, match=message):
            adapter.update(**good | {name: value})
    assert not any(buffer.any() for buffer in adapter.buffers())
