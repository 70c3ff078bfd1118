"""Choosing a back end, and what happens when one does not work."""

import os
import subprocess
import sys
import textwrap
import warnings

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchheq
from torchheq.backends import dispatch, operators
from torchheq.backends.numba import ranks

FEATURES = torch.randn(2, 30, 3, generator=torch.Generator().manual_seed(0))


def chosen():
    return dispatch.choose("ranks", [FEATURES], ())


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    torchheq.SoftRank()  # Defines the operator.
    for name, value in {
        "_verdicts": {},
        "_warned": set(),
        "_requested": None,
        "_FROM_ENVIRONMENT": None,
    }.items():
        monkeypatch.setattr(dispatch, name, value)
    operators._version.cache_clear()
    yield
    operators._version.cache_clear()


def test_blocks_nest_and_may_close_in_any_order():
    first, second = torchheq.functional.portable_path(), torchheq.backend("torch")
    seen = [chosen()]
    with first, torchheq.backend("numba"):
        seen.append(chosen())
    first = torchheq.functional.portable_path()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    seen.append(chosen())
    second.__exit__(None, None, None)
    assert [*seen, chosen()] == ["numba", "numba", "torch", "numba"]


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match="one of 'torch', 'numba', 'triton'"), torchheq.backend("cuda"):
        pass


@pytest.mark.parametrize(("forward", "backward", "calls"), [("numba", "torch", 1), ("torch", "numba", 0)])
def test_a_backward_pass_uses_the_back_end_of_its_forward_pass(forward, backward, calls, monkeypatch):
    seen, real = [], ranks.backward
    monkeypatch.setattr(ranks, "backward", lambda *arguments: seen.append(0) or real(*arguments))
    with torchheq.backend(forward):
        output = torchheq.SoftRank()(FEATURES.clone().requires_grad_())
    seen.clear()
    with torchheq.backend(backward):
        output.backward(FEATURES)
    assert len(seen) == calls


def raise_error(*_, **__):
    raise OSError("no room")


@pytest.mark.parametrize("fault", ["error", "value", "gradient"])
def test_a_broken_version_costs_one_warning_unless_it_was_asked_for(fault, monkeypatch):
    def results():
        features = FEATURES.clone().requires_grad_()
        output = torchheq.SoftRank()(features)
        return output, torch.autograd.grad(output, features, FEATURES)

    with torchheq.backend("torch"):
        expected = results()
    forward, backward = ranks.forward, ranks.backward
    name, broken = {
        "error": ("forward", raise_error),
        "value": ("forward", lambda x, *others, keep: forward(x.nan_to_num(), *others, keep=keep)),
        "gradient": ("backward", lambda grads, *others: backward([1.01 * grads[0]], *others)),
    }[fault]
    monkeypatch.setattr(ranks, name, broken)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_close([results(), results()], [expected] * 2)
    assert len(caught) == 1 and "numba back end does not work" in str(caught[0].message)
    with torchheq.backend("numba"), pytest.raises(RuntimeError, match="was asked for, but cannot work"):
        results()


@pytest.mark.parametrize("obstacle", ["CUDA graph", "out of memory"])
def test_a_check_that_must_wait_is_not_skipped_in_silence_for_a_named_back_end(obstacle, monkeypatch):
    with monkeypatch.context() as patch:
        if obstacle == "CUDA graph":
            patch.setattr(dispatch, "is_recording", lambda _: True)
        else:
            patch.setattr(dispatch, "_check", lambda *_: torch.OutOfMemoryError(obstacle))
        assert chosen() == "torch"
        with torchheq.backend("numba"), pytest.raises(RuntimeError, match=obstacle):
            chosen()
    assert chosen() == "numba"


def test_the_first_check_is_hidden_from_the_caller():
    features, state = FEATURES.clone().requires_grad_(), torch.get_rng_state()
    with torch.autocast("cpu"), torch.device("meta"):
        output = checkpoint(torchheq.SoftRank(), features, use_reentrant=False)
        output.backward(FEATURES)
    assert set(dispatch._verdicts.values()) == {True} and torch.equal(state, torch.get_rng_state())
    assert_close(features.grad, torch.autograd.grad(torchheq.SoftRank()(features), features, FEATURES)[0])


def test_a_recorded_graph_holds_the_operator_and_not_its_result():
    graph = make_fx(torchheq.GaussianHEQ())(FEATURES)
    assert_close(graph(-FEATURES), torchheq.GaussianHEQ()(-FEATURES))


def run(script, **variables):
    """Normalize in a new process, after ``script``. Return what it wrote to its error stream."""
    script = f"""
        import os, sys, torch, torchheq
        {script}
        for _ in range(2):
            assert torchheq.CMVN()(torch.tensor([[5.0], [1.0]])).tolist() == [[1], [-1]]
    """
    command = [sys.executable, "-B", "-W", "always::UserWarning", "-c", textwrap.dedent(script)]
    result = subprocess.run(command, env={**os.environ, **variables}, text=True, capture_output=True)
    assert result.returncode == 0, result.stderr
    return result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "variables", "count"),
    [
        ("sys.modules['numba'] = None", {}, 1),
        ("", {"NUMBA_DISABLE_JIT": "1"}, 1),
        ("sys.modules['numba'] = None", {"TORCHHEQ_BACKEND": "torch"}, 0),
    ],
)
def test_layers_work_without_numba(script, variables, count):
    assert run(script, **variables).count("UserWarning: torchheq's numba back end") == count


@pytest.mark.slow
def test_a_read_only_install_compiles_once_and_mends_its_cache(tmp_path):
    # Permissions do not stop root, so writing to the package and the home folder is refused by a hook.
    script = """
        def refuse(event, arguments):
            writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
            if writes and isinstance(arguments[0], str) and not arguments[0].startswith(os.environ["TMPDIR"]):
                raise PermissionError(arguments[0])
        sys.addaudithook(refuse)
    """

    def messages():
        text = run(script, TMPDIR=str(tmp_path))
        return text.count("is compiling"), text.count("UserWarning: torchheq cannot read")

    assert messages() == (1, 0)
    for file in tmp_path.rglob("*.nb[ci]"):
        file.write_bytes(file.read_bytes()[:20])
    assert messages() == (1, 1)
    assert messages() == (0, 0)
