"""What the first call of a layer costs while the CPU's loops are compiled, beside importing torch."""

import os
import subprocess
import sys
import tempfile

from recipes.measure import print_table

# Each call runs in a new process, which prints the CPU seconds of the imports and then those of the call.
PROGRAM = """
import time
import torch
import torchheq

imported = time.process_time()
features, lengths = torch.randn(4, 300, 13), torch.tensor([300, 200, 250, 100])
output = {layer}(features, lengths)
if output.requires_grad:
    output.sum().backward()
print(imported, time.process_time() - imported)
"""
LAYERS = {
    "`GaussianHEQ`": "torchheq.GaussianHEQ()",
    "`LearnableHEQ`, with backward": "torchheq.LearnableHEQ(13)",
    "`PHEQ`, with backward": "torchheq.PHEQ(13)",
    "`MLAdaptedHEQ`, with its fit": "torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(13), 8).fit((features, lengths))",
}


def _seconds(layer: str, cache: str) -> list[float]:
    command = [sys.executable, "-c", PROGRAM.format(layer=layer)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return [float(word) for word in result.stdout.split()]


def empty_and_full_cache(device: str) -> None:
    rows = []
    for title, layer in LAYERS.items():
        with tempfile.TemporaryDirectory() as cache:
            (_, empty), (imports, full) = _seconds(layer, cache), _seconds(layer, cache)
        rows.append([title, *(f"{value:.1f}" for value in (empty, full, imports, empty / imports))])
    header = ["First call, in CPU seconds", "Empty cache", "Full cache", "`import torch`"]
    print_table([*header, "Empty cache over `import torch`"], rows)
