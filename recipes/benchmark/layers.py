"""Every layer on noisy speech: its time beside that of its NumPy peer, and its memory at two lengths."""

from torch import nn

from recipes.benchmark.cases import CASES, WITHOUT_PEER
from recipes.benchmark.inputs import STANDARD, in_torch
from recipes.measure import in_new_process, median_seconds, peak_bytes, print_table, return_freed_memory

SHORT, LONG = (8, 1000), (8, 4000)
_ALL = CASES | WITHOUT_PEER


def _speed(title: str, layer: nn.Module, device: str) -> list[str]:
    jobs = _ALL[title].jobs(layer.to(device), STANDARD, device)
    timed = {"forward": jobs.forward, "backward": jobs.backward, "torch": in_torch(jobs.forward)}
    times = median_seconds(timed | ({"peer": jobs.peer} if title in CASES else {}), device, turn=0.1)
    layer.cpu()
    ratios = (f"{times[name] / times['forward']:.1f}" if name in times else "" for name in ("torch", "peer"))
    return [title, f"{1e3 * times['forward']:.1f}", f"{1e3 * times['backward']:.1f}", *ratios]


def _memory(layers: dict[str, nn.Module], device: str) -> list[list[str]]:
    rows = []
    for title, layer in layers.items():
        warm, *measured = (
            _ALL[title].jobs(layer.to(device), size, device) for size in ((2, 100), SHORT, LONG)
        )
        cells = [title]
        for name in "forward", "backward":
            getattr(warm, name)()  # Loads the compiled loops.
            added = []
            for jobs in measured:
                return_freed_memory()
                added.append(peak_bytes(getattr(jobs, name), device)[1] / 1e6)
            cells += [*(f"{size:.1f}" for size in added), f"{added[1] / max(added[0], 0.1):.1f}"]
        rows.append(cells)
    return rows


def speed_and_memory(device: str) -> None:
    layers = {title: case.fit() for title, case in _ALL.items()}
    print("32 utterances of 500 to 1000 frames, with 39 MFCCs unless a row says otherwise.\n")
    print_table(
        [
            "Layer",
            "Forward, ms",
            "With backward, ms",
            "Times as fast as plain torch",
            "Times as fast as NumPy",
        ],
        (_speed(title, layer, device) for title, layer in layers.items()),
    )
    print(
        "Peak MB added, for 8 such utterances and for 8 that are four times as long. Linear growth is about 4.\n"
    )
    print_table(
        ["Layer", "Forward", "Four times as long", "Grew", "With backward", "Four times as long", "Grew"],
        in_new_process(_memory, layers, device),
    )
