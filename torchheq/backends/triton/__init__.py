"""The GPU's back end: Triton kernels. A file has its operator's name; ``parts`` is what they share.

Triton's interpreter runs one program after another, so tests without a GPU cannot see a race. Hence each element
of a result has one writer, no kernel reads what it stores, and nothing is added atomically.
"""

import torch

from torchheq.backends.triton.parts.launch import IS_INTERPRETED

# These cross the edges of a tile in time and in features, on a GPU more than once.
EXAMPLE_SIZE = (4, 140, 9) if IS_INTERPRETED else (4, 300, 21)


def check_device(device: torch.device) -> None:
    """Raise unless this back end serves ``device``."""
    if device.type != "cuda" and not (IS_INTERPRETED and device.type == "cpu"):
        raise RuntimeError(
            f"it runs on CUDA and ROCm, or on the CPU with TRITON_INTERPRET=1, but the input is on {device}"
        )
