"""The Numba back end in the places where compiled, threaded code tends to break."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchheq
from torchheq.backends.numba.simd import threads
from torchheq.functional.context import splice_frames
from torchheq.functional.projection import project

# Several blocks to an utterance, and enough work for every thread.
FEATURES = torch.randn(3, 5000, 37, generator=torch.Generator().manual_seed(0))
LENGTHS = torch.tensor([5000, 1, 3333])


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def everything(_=None):
    features = FEATURES.clone().requires_grad_()
    levels = torchheq.SoftRank()(features, LENGTHS)
    return (
        torchheq.GaussianHEQ()(FEATURES, LENGTHS),
        levels.detach(),
        torch.autograd.grad(levels, features, FEATURES)[0],
    )


def test_blocks_and_threads_agree_with_plain_torch():
    threaded = everything()
    torch.set_num_threads(1)
    assert_close(everything(), threaded, rtol=0, atol=0)
    with torchheq.backend("torch"):
        assert_close(everything(), threaded, rtol=1e-4, atol=2e-4)


def test_several_threads_may_call_at_once():
    expected = everything()
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(everything, range(8)):
            assert_close(result, expected, rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_after_the_parent_has_used_its_threads():
    expected = everything()
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    results = list(torch.utils.data.DataLoader(range(2), collate_fn=everything, **options))
    assert_close(results, [expected] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("num_threads", [2, 3], ids=["pool", "torch's threads"])
def test_tasks_run_side_by_side_and_an_error_reaches_the_caller(num_threads):
    meeting, done, caller = threading.Barrier(num_threads, timeout=60), [], threading.get_ident()
    threads.run(lambda task: done.append((task, meeting.wait())), range(4 * num_threads), num_threads)
    assert sorted(task for task, _ in done) == list(range(4 * num_threads))

    def fail_elsewhere(_):
        meeting.wait()
        if threading.get_ident() != caller:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.run(fail_elsewhere, range(num_threads), num_threads)


@pytest.mark.parametrize(("width", "context", "num_outputs"), [(37, 1, 37), (5, 0, 3), (13, 4, 70)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_projection_of_spliced_frames(width, context, num_outputs, dtype):
    features, size = FEATURES[..., :width].to(dtype) + 50, width * (2 * context + 1)
    mean, weight = 50 + torch.randn(size, dtype=dtype), torch.randn(num_outputs, size, dtype=dtype)
    expected = (splice_frames(features, LENGTHS, context) - mean) @ weight.T
    expected[torch.arange(5000) >= LENGTHS[:, None]] = 0
    assert_close(project(features, LENGTHS, mean, weight, context), expected, atol=1e-4, rtol=0)


def test_gaussian_heq_is_the_same_to_the_bit_in_any_batch():
    together = torchheq.GaussianHEQ()(FEATURES, LENGTHS)
    assert torch.equal(together[2, :3333], torchheq.GaussianHEQ()(FEATURES[2, :3333]))
    gap = FEATURES.clone()
    gap[2, 7, 0] = torch.nan
    assert torch.equal(torchheq.GaussianHEQ()(gap, LENGTHS)[..., 1:], together[..., 1:])


def test_a_fixed_curve_can_be_asked_for_its_gradient():
    layer = torchheq.TableHEQ(37, 4).fit([FEATURES[0, :100]])
    layer.values.requires_grad_()
    layer(FEATURES[0, :4]).sum().backward()
    assert_close(layer.values.grad, torch.ones(37, 4))


def test_an_error_on_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda task: 1 / (task - 40), range(50), 3)
