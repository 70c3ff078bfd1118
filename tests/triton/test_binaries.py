"""What a GPU would be given. ``TORCHHEQ_ALL_BINARIES=1`` compiles the float64 kernels too."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchheq
from tests import paths

pytestmark = paths.TRITON
PACKAGE = Path(torchheq.__file__).parent / "backends/triton"
DTYPES = ["float32", "float64"] if os.environ.get("TORCHHEQ_ALL_BINARIES") else ["float32"]


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_each_kernel_has_one_binary_with_no_spills_atomics_or_tf32(dtype, target):
    command = [sys.executable, "-m", "tests.triton.compile_kernels", f"{dtype}:{target}"]
    environment = {**os.environ, "TRITON_INTERPRET": "0"}
    result = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, text=True, capture_output=True
    )
    assert result.returncode == 0, result.stderr
    reports = [json.loads(line) for line in result.stdout.splitlines()]
    sources = [file.read_text() for file in PACKAGE.rglob("*.py")]
    kernels = sum(text.count("@Kernel") + text.count("@partial(Kernel") for text in sources)
    assert len(reports) == len({report["kernel"] for report in reports}) == kernels
    # Every GPU has 48 KiB of shared memory for a program.
    assert not [x for x in reports if x["spilled"] or x["forbidden"] or x["shared"] > 48 << 10]
