"""How many kernels a GPU would start, held to the limits that keep a layer cheap beside its model."""

from importlib import import_module
from importlib.util import find_spec

import pytest
import torch
from torch.autograd.profiler import profile, record_function

import torchheq
from recipes.benchmark.launches import ROWS, count, job
from recipes.benchmark.tracing import SORT_LAUNCHES, cost

needs_triton = pytest.mark.skipif(
    not find_spec("triton") or not import_module("torchheq.backends.triton.parts.short_rows").LONGEST,
    reason="needs Triton 3.6 or later",
)

LIMITS = [
    pytest.param(title, backend, backward, limit, marks=[needs_triton] * (backend == "triton"))
    for title, backend, backward, limit in [
        ("`GaussianHEQ`", "triton", False, 2),
        ("`TableHEQ`", "triton", False, 2),
        ("`SigmoidHEQ`", "triton", False, 2),
        ("`WindowRank`", "triton", False, 2),
        ("`CMVN`, window of 300", "triton", False, 2),
        ("`LearnableHEQ`, window of 300", "triton", False, 8),
        ("`LearnableHEQ`", "triton", True, 8),
        ("`PHEQ`", "triton", True, 10),
        ("`PHEQ` with `adapt=True`", "triton", True, 60),
        ("`SigmoidHEQ` with `SoftRank`, trainable", "triton", True, 15),
        ("`MLAdaptedHEQ`", "triton", False, 45),
        ("`MLAdaptedHEQ`", "triton", True, 85),
        ("`AttributeHEQ`", "triton", True, 400),
        ("`MMSELSA`", "triton", False, 150),
        ("`GaussianHEQ`", "torch", False, 28),
    ]
]


@pytest.mark.parametrize(("title", "backend", "backward", "limit"), LIMITS)
def test_launches_are_within_the_limit_at_any_size(title, backend, backward, limit):
    launches = count(title, backend, backward)[0]
    assert 0 < launches <= limit
    assert count(title, backend, backward, (200, 2048), 257)[0] == launches
    # Longer rows are laid out, sorted by torch, scanned and placed, and take one more kernel on the way back.
    assert count(title, backend, backward, (200, 20_000), 257)[0] <= launches + SORT_LAUNCHES + 3
    assert count(title, backend, backward, (2, 60), 3)[0] == launches


def outermost(events):
    """The kernels, and the outermost operators that torch's own schemas do not call views or allocations."""
    for event in events:
        if event.name.startswith("triton::") or (event.name.startswith("aten::") and works(event)):
            yield from [event.name] * (SORT_LAUNCHES if event.name == "aten::sort" else 1)
        elif not event.name.startswith("aten::"):
            yield from outermost(event.cpu_children)


def works(event):
    name = event.name.removeprefix("aten::")
    if "empty" in name or name in ("_unsafe_view", "detach_", "result_type", "item"):
        return False
    packet = getattr(torch.ops.aten, name)
    overloads = [getattr(packet, overload) for overload in packet.overloads()]
    may_be_view = any(item.is_view for item in overloads) or name == "atleast_2d"
    return any(map(works, event.cpu_children)) if may_be_view and event.cpu_children else not may_be_view


@pytest.mark.slow
@pytest.mark.triton
@pytest.mark.skipif(torch.cuda.is_available(), reason="beside a GPU, Triton's interpreter is off")
@pytest.mark.parametrize(("title", "backend", "backward", "limit"), LIMITS)
def test_the_profiler_agrees_on_real_tensors(title, backend, backward, limit, monkeypatch):
    if backend == "triton":  # The interpreter copies tensors, which is no part of a launch.
        from triton.runtime.interpreter import GridExecutor

        monkeypatch.setattr(
            GridExecutor, "__call__", record_function("triton::kernel")(GridExecutor.__call__)
        )
    run = job(title, backward, (2, 9), 2, "cpu")[0]
    with torchheq.backend(backend):
        run()  # The back end checks itself.
        with profile() as profiler:
            run()
    names = list(outermost(event for event in profiler.function_events if event.cpu_parent is None))
    assert any(name.startswith("triton::") for name in names) == (backend == "triton")
    assert len(names) <= limit and len(names) == pytest.approx(
        count(title, backend, backward)[0], rel=0.1, abs=1
    )


def test_the_counter_counts_as_by_hand():
    x = torch.empty(10, 4, device="meta")
    assert cost(lambda: (x.T[0].unsqueeze(0).contiguous().shape, torch.empty_like(x), x.float())) == (1, 80)
    assert cost(lambda: x + x[0].expand(10, 4)) == (1, 160 + 16 + 160)
    assert cost(x.isfinite).launches == 1 and cost(lambda: x.exp().sum()) == (2, 3 * 160 + 4)
    assert [count(next(iter(ROWS)), "torch", backward)[0] for backward in (False, True)] == [13, 30]


def test_the_counter_sees_inside_operators():
    assert count("`GaussianHEQ`", "torch", True)[0] > 100
