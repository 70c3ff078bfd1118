"""One live stream on one core, beside calling the same front end again on the audio that its window holds."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchheq
from recipes.benchmark.inputs import Job
from recipes.measure import median_seconds, print_table

RATE, CHUNK, CHUNKS, WINDOW = 16000, 320, 25, 300
FRONT_ENDS: dict[str, Callable[[], torchheq.FrontEnd]] = {
    "80 Kaldi log-mels, `GlobalMVN`": lambda: torchheq.FrontEnd(
        torchheq.LogMel(RATE, num_mels=80, style="kaldi"), torchheq.GlobalMVN(80)
    ),
    "`MFCC`, `CMVN`": lambda: torchheq.FrontEnd(torchheq.MFCC(RATE), torchheq.CMVN(window=WINDOW)),
    "`MFCC`, `LearnableHEQ`": lambda: torchheq.FrontEnd(
        torchheq.MFCC(RATE), torchheq.LearnableHEQ(39, window=WINDOW)
    ),
    "`MFCC`, `LearnableHEQ`, `ARMA`": lambda: torchheq.FrontEnd(
        torchheq.MFCC(RATE), torchheq.LearnableHEQ(39, window=WINDOW), torchheq.ARMA()
    ),
}


def _in_torch(front: torchheq.FrontEnd, state: tuple[torch.Tensor, ...], audio: torch.Tensor) -> torch.Tensor:
    outputs = []
    for chunk in audio[: CHUNK * CHUNKS].split(CHUNK):
        features, state = front.stream(chunk, state)
        outputs.append(features)
    return torch.cat(outputs)


def _in_onnx(front: torchheq.FrontEnd, audio: torch.Tensor) -> Job:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        torchheq.export_stream(front, path := Path(folder, "live.onnx"))
        session = onnxruntime.InferenceSession(path, options)
    types = {"tensor(float)": np.float32, "tensor(int64)": np.int64}
    state = {port.name: np.zeros([1, *port.shape[1:]], types[port.type]) for port in session.get_inputs()[3:]}
    fixed = {"lengths": np.array([CHUNK]), "final": np.array([False])}
    chunks = audio[: CHUNK * CHUNKS].cpu().numpy().reshape(CHUNKS, 1, CHUNK)

    def job() -> None:
        for chunk in chunks:
            following = session.run(None, {"chunk": chunk} | fixed | state)[2:]
            state.update(zip(state, following, strict=True))

    return job


def _cells(seconds: float, peer: float) -> list[str]:
    chunk = seconds / CHUNKS
    return [f"{1e6 * chunk:.0f}", f"{CHUNK / RATE / chunk:.0f}", f"{peer / chunk:.1f}x"]


def one_stream(device: str) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    audio = 0.1 * torch.randn(10 * RATE, generator=torch.Generator().manual_seed(0)).to(device)
    rows = []
    for title, build in FRONT_ENDS.items():
        front, is_last = build().to(device).fit([audio]), title == list(FRONT_ENDS)[-1]
        jobs = {"The same in ONNX Runtime, on the CPU": _in_onnx(front, audio)} if is_last else {}
        with torch.inference_mode():
            state = late = front.stream(audio)[1]
            jobs = {title: partial(_in_torch, front, state, audio)} | jobs
            if is_last:
                for _ in range(360):
                    late = front.stream(audio, late)[1]
                jobs["The same in torch, after an hour"] = partial(_in_torch, front, late, audio)
                drift = (_in_torch(front, late, audio) - _in_torch(front, state, audio)).abs().max()
            times = median_seconds(jobs | {"peer": partial(front, audio[: WINDOW * RATE // 100])}, device)
        peer = times.pop("peer")
        rows += [[name, f"{front.delay_ms:g}", *_cells(seconds, peer)] for name, seconds in times.items()]
    torch.set_num_threads(threads)
    print(
        f"One stream in chunks of {1000 * CHUNK // RATE} ms, on one thread, with windows of {WINDOW} frames.\n"
    )
    header = ["Front end", "Delay, ms", "Microseconds a chunk", "Times real time", "Against 3 s offline"]
    print_table(header, rows)
    print(f"After an hour, the features of the same audio differ by at most {drift:.1g}.\n")
