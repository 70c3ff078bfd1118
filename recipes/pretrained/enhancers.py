"""Enhancers for a recognizer that cannot be trained again."""

from pathlib import Path

import numpy as np
import onnxruntime
import torch
from torch import Tensor, nn

_KEPT = 0.2  # Recognizers do better with some of the input left in.


class GTCRN(nn.Module):
    """The ONNX model of Rong and others (ICASSP 2024), which takes one frame of a 16 kHz STFT at a time."""

    sample_rate = 16000

    def __init__(self, path: str | Path) -> None:
        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.path, self.session = path, onnxruntime.InferenceSession(path, options)

    def __reduce__(self) -> tuple[type["GTCRN"], tuple[str | Path]]:
        return type(self), (self.path,)  # Corpus jobs copy their front end, and a session cannot be copied.

    def forward(self, waveforms: Tensor) -> Tensor:
        return torch.stack([self._enhance(waveform.float().cpu()).to(waveform) for waveform in waveforms])

    def _enhance(self, waveform: Tensor) -> Tensor:
        window = torch.hann_window(512).sqrt()
        spectrum = torch.stft(waveform, 512, 256, window=window, pad_mode="constant", return_complex=True)
        caches = {port.name: np.zeros(port.shape, "float32") for port in self.session.get_inputs()[1:]}
        frames = []
        for frame in torch.view_as_real(spectrum)[None].split(1, 2):
            cleaned, *following = self.session.run(None, {"mix": frame.numpy(), **caches})
            caches = dict(zip(caches, following, strict=True))
            frames.append(torch.from_numpy(cleaned[0]))
        spectrum = torch.view_as_complex(torch.cat(frames, 1))
        return torch.istft(spectrum, 512, 256, window=window, length=len(waveform)).lerp(waveform, _KEPT)
