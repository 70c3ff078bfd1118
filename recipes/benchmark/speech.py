"""Adaptation on real utterances, and whole front ends from waveform to features."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence

import torchheq
from recipes.benchmark.inputs import STANDARD, Job, speech_batch, unpadded
from recipes.benchmark.peers import classes
from recipes.measure import median_seconds, print_table

# Each is built from a sample rate and, if it needs that, fitted on a list of clean waveforms.
FRONT_ENDS: dict[str, Callable[[int], Any]] = {
    "`MFCC`": torchheq.MFCC,
    "`RobustFrontEnd`": torchheq.RobustFrontEnd,
}
PRETRAINED = ("robust", "robust-mels", "robust-live")


def adapted(device: str) -> None:
    if not find_spec("soundfile"):
        print("soundfile is not installed, so AN4 cannot be read and this part is left out.\n")
        return
    from recipes.noisy_speech.data import load_corpus
    from recipes.noisy_speech.noise import SAMPLE_RATE

    corpus, mfcc = load_corpus("an4"), torchheq.MFCC(SAMPLE_RATE)
    train, test = (
        [mfcc(torch.from_numpy(item.samples).float())[0] for item in split]
        for split in (corpus.train[::4], corpus.test[::4][:32])
    )
    layer = torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(39)).fit(train).to(device)
    batch = pad_sequence(test, batch_first=True).to(device), torch.tensor(list(map(len, test)), device=device)
    peer, arrays = classes.adapted(layer), unpadded(*batch)
    jobs: dict[str, Job] = {
        "`MLAdaptedHEQ(SigmoidHEQ(39))`": partial(layer, *batch),
        "NumPy, per utterance": lambda: list(map(peer, arrays)),
    }
    times = median_seconds(jobs, device)
    ours = next(iter(times.values()))
    print_table(
        [f"{len(test)} AN4 utterances, {int(batch[1].sum())} frames", "ms", "Time over the layer's"],
        [[name, f"{1e3 * time:.1f}", f"{time / ours:.2f}"] for name, time in times.items()],
    )


def _times_real_time(front_end: Any, device: str) -> list[str]:
    front_end, rate = front_end.to(device), front_end.sample_rate
    if not getattr(front_end, "is_fitted", True):
        front_end.fit(list(map(torch.from_numpy, unpadded(*speech_batch((8, 1000), 40, 1, rate)))))
    waveforms, lengths = (item.to(device) for item in speech_batch(STANDARD, 10, rate=rate))
    inputs = {
        "batch": (waveforms, lengths),
        "one": (waveforms[:1, : 3 * rate], lengths[:1].clamp(max=3 * rate)),
    }
    times = median_seconds({name: partial(front_end, *pair) for name, pair in inputs.items()}, device)
    return [f"{int(inputs[name][1].sum()) / rate / time:.0f}" for name, time in times.items()]


def front_ends(device: str) -> None:
    built = [(name, build(rate)) for name, build in FRONT_ENDS.items() for rate in (8000, 16000)]
    built += [(f'`pretrained("{name}")`', torchheq.pretrained(name)) for name in PRETRAINED]
    waveforms, lengths = speech_batch((8, 1000), 20, 1, 16000)
    # The difference of neighbouring samples is a high-pass filter, which stands for another microphone.
    fitted = torchheq.WaveformHEQ(16000).fit((waveforms.diff(prepend=waveforms[:, :1]), lengths))
    built += [("`WaveformHEQ`, not fitted", torchheq.WaveformHEQ(16000)), ("`WaveformHEQ`, fitted", fitted)]
    print_table(
        ["Times real time", "Sample rate", "32 utterances of 5 to 10 s", "One of 3 s"],
        (
            [name, f"{front.sample_rate // 1000} kHz", *_times_real_time(front, device)]
            for name, front in built
        ),
    )
