"""Every operator, in every version that a back end has of it."""

import pkgutil
from importlib import import_module
from importlib.util import find_spec

import pytest
import torch
from torch.testing import assert_close

import torchheq
from tests import paths
from torchheq.backends.examples import Examples
from torchheq.backends.operators import OPERATORS

for file in pkgutil.iter_modules(torchheq.functional.__path__):
    import_module(f"torchheq.functional.{file.name}")

VERSIONS = pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "numba") for name in OPERATORS if find_spec(f"torchheq.backends.numba.{name}")]
    + [(name, "torch") for name, operator in OPERATORS.items() if operator.in_torch]
    + [pytest.param(name, "triton", marks=paths.TRITON) for name in paths.TRITON_OPERATORS],
)
# The least that crosses every edge of a kernel's blocks, since the interpreter is slow.
TRITON_SIZES = {"basis_equations": (4, 76, 3), "window_ranks": (4, 45, 9)}


def calls(name, backend, dtype, size=None):
    """Each example's arguments, of which all that the version can differentiate need a gradient."""
    operator = OPERATORS[name]
    file = None if backend == "torch" else import_module(f"torchheq.backends.{backend}.{name}")
    free = getattr(file, "GRADIENTS", operator.names) if operator.version(backend).backward else ()
    for arguments in operator.examples(Examples(dtype, size)):
        if backend == "triton":
            arguments = [x.to(paths.TRITON_DEVICE) if torch.is_tensor(x) else x for x in arguments]
        needs = {
            key: value.detach().clone().requires_grad_()
            for key, value in zip(operator.names, arguments, strict=True)
            if key in free and torch.is_tensor(value) and value.is_floating_point()
        }
        yield [needs.get(key, value) for key, value in zip(operator.names, arguments, strict=True)], needs


def as_list(result):
    return [result] if torch.is_tensor(result) else list(result)


@VERSIONS
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-5), (torch.float64, 1e-10)])
def test_a_version_matches_autograd_on_the_plain_function(name, backend, dtype, tolerance):
    operator, size = OPERATORS[name], None
    if backend == "triton":
        size = TRITON_SIZES.get(name, (4, 140, 9)) if dtype == torch.float32 else (4, 16, 3)
    for arguments, needs in calls(name, backend, dtype, size):
        with torchheq.backend("torch"):
            expected = as_list(operator.plain(*arguments))
        actual = operator.forward(*arguments, backend, bool(needs))[: len(expected)]
        if needs:
            grads = [Examples(dtype).random(*output.shape).to(output) for output in expected]
            for outputs in actual, expected:
                outputs += torch.autograd.grad(outputs, list(needs.values()), grads, materialize_grads=True)
        for ours, theirs in zip(actual, expected, strict=True):
            limit = tolerance * theirs.detach().nan_to_num(0).abs().max().item()
            assert_close(ours, theirs, atol=limit, rtol=0, equal_nan=True)
        assert not any(gradient.isnan().any() for gradient in actual[len(actual) - len(needs) :])


@VERSIONS
def test_opcheck(name, backend):
    operator, (arguments, needs) = OPERATORS[name], list(calls(name, backend, torch.float32, (4, 16, 3)))[-1]
    # opcheck takes a NaN for a difference.
    plain = [item.detach().nan_to_num(0, 9, -9) if torch.is_tensor(item) else item for item in arguments]
    leaves = [
        x.clone().requires_grad_() if key in needs else x
        for key, x in zip(operator.names, plain, strict=True)
    ]
    checks = "test_schema", "test_faketensor", "test_autograd_registration"
    torch.library.opcheck(operator.forward, (*leaves, backend, bool(needs)), test_utils=checks)
    if needs:
        results, count = operator.forward(*plain, backend, True), len(operator.shapes(*plain))
        inputs = results[:count], results[count:], *plain, backend, " ".join(needs)
        torch.library.opcheck(operator.backward, inputs, test_utils=checks)


def test_opcheck_has_seen_every_custom_operator():
    defined = {
        name.removeprefix("torchheq::")
        for name in torch._C._dispatch_get_all_op_names()
        if "torchheq::" in name
    }
    assert {name.removesuffix("_backward") for name in defined} == {
        getattr(version, "values", version)[0] for version in VERSIONS.args[1]
    }
