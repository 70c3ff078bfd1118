"""The back ends and devices that the ``path`` fixture takes a test through.

Without a GPU, Triton's kernels run in its interpreter. That is slow, so only the tests in ``INTERPRETED`` do.
``TORCHHEQ_BACKEND=triton pytest ...`` runs the others too, and every test that does not name a back end.
"""

import os
import re
import sys
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchheq
from torchheq.backends.operators import Operator
from torchheq.functional.masks import as_batch, like_input

HAS_GPU, HAS_TRITON = torch.cuda.is_available(), find_spec("triton") is not None
TRITON_DEVICE = "cuda" if HAS_GPU else "cpu"
TRITON = [
    pytest.mark.slow,
    pytest.mark.skipif(not HAS_TRITON, reason="needs Triton"),
    pytest.mark.triton,
]
TRITON_OPERATORS = sorted(
    file.stem for file in Path(torchheq.__file__).parent.glob("backends/triton/[a-z]*.py")
)
PARAMETERS = ["numba", "torch"]
PARAMETERS += ["torch_on_cuda"] * HAS_GPU
PARAMETERS += [pytest.param("triton_on_cuda" if HAS_GPU else "triton", marks=TRITON)]

# For each file, patterns of the names of tests.
INTERPRETED = {
    "tests/contract/test_layers.py": [
        r"values\[(.*-)?(LearnableHEQ|CMVN)-",
        r"values\[(.*-)?(TableHEQ-trainable|GaussianHEQ-window|MLAdaptedHEQ)-(triton-)?(tiny|plain_torch|half)",
    ],
    "tests/functional/test_ranks.py": [r"extreme|weighted_exact|temperature_zero|nan_is_left|no_weight"],
    "tests/layers/test_references.py": [
        r"(gaussian|least_squares_ref.*|quantile_table|histogram_table)\[speech"
    ],
    "tests/layers/test_learnable.py": [r"its_equation\[speech"],
    "tests/layers/test_window.py": ["soft_gradient", r"wider.*0\.1"],
    "tests/layers/test_adapted.py": [r"objective\[speech.*Sigmoid"],
}

compare = Operator._compare


def prepare():
    """Triton reads its variable when it is imported."""
    if HAS_TRITON and not HAS_GPU:
        os.environ["TRITON_INTERPRET"] = "1"
        if os.environ.get("TORCHHEQ_BACKEND") == "triton":
            hasten()


def hasten():
    """Speed up and audit the interpreter. Spare it the check at first use: test_operators.py is stricter."""
    if not HAS_GPU:
        from tests.triton import audit, interpreter

        interpreter.hasten()
        audit.install()
        Operator._compare = lambda self, backend, *others: (
            backend == "triton" or compare(self, backend, *others)
        )


def select(config, items):
    """Leave out the tests that would take the interpreter too long."""
    if os.environ.get("TORCHHEQ_BACKEND") == "triton":
        return
    names = {
        item: item.nodeid.split("::", 1)
        for item in items
        if hasattr(item, "callspec") and item.callspec.params.get("path") == "triton"
    }
    left_out = set(names)
    for file, patterns in INTERPRETED.items():
        candidates = [item for item, (own_file, _) in names.items() if own_file == file]
        for pattern in patterns if candidates else ():
            chosen = {item for item in candidates if re.search(pattern, names[item][1])}
            if (
                not chosen
                and not any("::" in argument for argument in config.args)
                and not config.getoption("lf")
            ):
                raise pytest.UsageError(f"No test in {file} matches {pattern!r} of tests/paths.py.")
            left_out -= chosen
    items[:] = [item for item in items if item not in left_out]


@contextmanager
def follow(parameter, *, own_device):
    """Enter a back end. A test that makes its tensors on the default device says so with ``own_device``."""
    backend, _, device = parameter.partition("_on_")
    with ExitStack() as stack:
        stack.enter_context(torchheq.backend(backend))
        if device:
            stack.enter_context(torch.device(device) if own_device else visiting(device))
        yield backend


@contextmanager
def visiting(device):
    """Let every layer compute on ``device``, while the test goes on giving and getting tensors on the CPU."""

    def arrive(features, *others):
        return as_batch(features.to(device) if torch.is_tensor(features) else features, *others)

    def leave(output, features):
        return like_input(output, features).to(features.device)

    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("torchheq.") and vars(module).get("like_input") is like_input:
                stack.enter_context(mock.patch.multiple(module, as_batch=arrive, like_input=leave))
        yield
