"""The CPU's back end: loops that Numba compiles. A file has its operator's name; ``simd`` is what they share."""

import numba
import torch

if vars(numba.config)["DISABLE_JIT"]:
    raise RuntimeError("NUMBA_DISABLE_JIT is set")


def check_device(device: torch.device) -> None:
    """Raise unless this back end serves ``device``."""
    if device.type != "cpu":
        raise RuntimeError(f"it runs on the CPU, but the input is on {device}")
