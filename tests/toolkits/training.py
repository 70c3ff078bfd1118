"""A test file here is also the program that trains, in two processes. The tests' own process restores and decodes."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import soundfile
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchheq

RATE = 8000
WORDS = ["zero", "oh", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def speech(count=8):
    """Waveforms of different lengths over a faint noise, and their lists of words."""
    waveforms, lengths, texts, _ = torchheq.audio.synthetic_speech()
    noise = 0.003 * torch.randn(waveforms.shape, generator=torch.Generator().manual_seed(0))
    clips = [row[:length] for row, length in zip((waveforms + noise)[:count], lengths, strict=False)]
    return clips, [text.lower().split() for text in texts[:count]]


def write_speech(folder):
    """Return each utterance's file, seconds and text."""
    rows = []
    for index, (clip, words) in enumerate(zip(*speech(), strict=True)):
        soundfile.write(path := folder / f"utt{index}.wav", clip.numpy(), RATE)
        rows.append((str(path), len(clip) / RATE, " ".join(words)))
    return rows


def train_in_two_processes(module, folder):
    """Run ``python -m module folder`` as torchrun would. Return what the first process gave to ``report``."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
    }
    if sys.platform == "linux":
        shared["GLOO_SOCKET_IFNAME"] = "lo"
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", module, str(folder)],
            cwd=Path(__file__).parents[2],
            env={**os.environ, **shared, "RANK": str(rank), "LOCAL_RANK": str(rank)},
        )
        for rank in range(2)
    ]
    try:
        deadline = time.monotonic() + 1800
        # A process whose partner has failed would wait for it.
        while None in (codes := [item.poll() for item in processes]) and not any(codes):
            assert time.monotonic() < deadline
            time.sleep(0.2)
        assert codes == [0, 0]
    finally:
        for process in processes:
            process.kill()
    first, second = (torch.load(folder / f"report{rank}.pt") for rank in range(2))
    assert_close(first["parameters"], second["parameters"], rtol=0, atol=0)
    return first


def report(folder, model, **results):
    """Keep a training process's parameters, which must be the same in both, and its results."""
    assert dist.get_world_size() == 2
    parameters = {name: value.detach() for name, value in model.named_parameters()}
    torch.save({"parameters": parameters, **results}, folder / f"report{dist.get_rank()}.pt")
    dist.barrier()


def assert_trained(layer):
    """A ``LearnableHEQ``'s parameters start at 0."""
    assert all(value.abs().max() > 1e-5 for value in layer.parameters()) and list(layer.parameters())
