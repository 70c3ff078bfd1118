"""One live stream on one core, beside calling the same front end again on the audio that its window holds."""

import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import numpy as np
import torch

import torchheq
from recipes.benchmark.inputs import Job
from recipes.measure import median_seconds, print_table

RATE, CHUNK, CHUNKS, WINDOW = 16000, 320, 25, 300
PRETRAINED, LOG_MELS, PEER = "`robust-live`", "80 Kaldi log-mels", "80 log-mels by kaldi-native-fbank"
FRONT_ENDS: dict[str, Callable[[], torchheq.FrontEnd]] = {
    LOG_MELS: lambda: torchheq.FrontEnd(torchheq.LogMel(RATE, num_mels=80, style="kaldi")),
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


def _in_kaldi_native_fbank(audio: torch.Tensor) -> Job:
    """80 log-mels with no normalization, as sherpa-onnx computes them, fetched as an array after each chunk."""
    import kaldi_native_fbank

    options = kaldi_native_fbank.FbankOptions()
    options.frame_opts.dither, options.mel_opts.num_bins = 0, 80
    # Its binding takes a list of floats. The conversion is left out of its time.
    chunks = audio[: CHUNK * CHUNKS].view(CHUNKS, CHUNK).tolist()
    fbank, done = kaldi_native_fbank.OnlineFbank(options), 0

    def job() -> None:
        nonlocal done
        for chunk in chunks:
            fbank.accept_waveform(RATE, chunk)
            ready = fbank.num_frames_ready
            np.array([fbank.get_frame(index) for index in range(done, ready)])
            fbank.pop(ready - done)
            done = ready

    return job


def _cells(seconds: list[float]) -> list[str]:
    middle, slowest, fastest = (CHUNK / RATE / pick(seconds) for pick in (median, max, min))
    return [f"{1e6 * median(seconds):.0f}", f"{middle:.0f} ({slowest:.0f} to {fastest:.0f})"]


def one_stream(device: str) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    audio = 0.1 * torch.randn(10 * RATE, generator=torch.Generator().manual_seed(0)).to(device)
    fronts = {title: build().to(device).fit([audio]) for title, build in FRONT_ENDS.items()}
    last = list(fronts.values())[-1]
    fronts = {PRETRAINED: torchheq.pretrained("robust-live").to(device), **fronts}
    exported = {title: _in_onnx(fronts[title], audio) for title in (PRETRAINED, list(fronts)[-1])}
    with torch.inference_mode():
        jobs: dict[str, Job] = {
            title: partial(_in_torch, front, front.stream(audio)[1], audio) for title, front in fronts.items()
        }
        state = late = last.stream(audio)[1]
        for _ in range(360):
            late = last.stream(audio, late)[1]
        drift = (_in_torch(last, late, audio) - _in_torch(last, state, audio)).abs().max()
        jobs["The same, after an hour"] = partial(_in_torch, last, late, audio)
        for title, job in exported.items():
            jobs[f"{title} in ONNX Runtime"], fronts[f"{title} in ONNX Runtime"] = job, fronts[title]
        if find_spec("kaldi_native_fbank"):
            jobs[PEER], fronts[PEER] = _in_kaldi_native_fbank(audio), fronts[LOG_MELS]
        # Many short turns: the time of so small a call moves with whatever else the processor is doing.
        jobs["peer"] = partial(last, audio[: WINDOW * RATE // 100])
        rounds = [median_seconds(jobs, device, turn=0.05) for _ in range(5)]
    rows = [
        [title, f"{fronts.get(title, last).delay_ms:g}", *_cells([times[title] / CHUNKS for times in rounds])]
        for title in list(jobs)[:-1]
    ]
    title = list(FRONT_ENDS)[-1]
    gain = median(times["peer"] * CHUNKS / times[title] for times in rounds)
    torch.set_num_threads(threads)
    print(
        f"One stream in chunks of {1000 * CHUNK // RATE} ms, on one thread, with windows of {WINDOW} frames.\n"
    )
    print_table(
        ["Front end", "Delay, ms", "Microseconds a chunk", "Times real time (range of 5 rounds)"], rows
    )
    if PEER in jobs:
        ratio = median(times[LOG_MELS] / times[PEER] for times in rounds)
        print(f"A chunk of log-mels takes {ratio:.1f} times as long as in kaldi-native-fbank.")
    else:
        print("kaldi-native-fbank is not installed, so it is left out.")
    print(f"For {title}, a chunk is {gain:.1f} times as fast as a call on the window's audio.")
    print(f"After an hour, the features of the same audio differ by at most {drift:.1g}.\n")
