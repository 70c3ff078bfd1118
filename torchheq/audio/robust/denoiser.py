"""Two estimates of the clean cepstra, whose errors differ, and a weighted mean of them."""

from copy import deepcopy

import torch
from torch import Tensor

from torchheq.audio.log_mel import LogMel
from torchheq.audio.robust import network, training
from torchheq.functional.cepstra import dct_matrix
from torchheq.functional.masks import finish
from torchheq.functional.pieces import map_groups
from torchheq.layers.base import FeatureLayer
from torchheq.layers.vts import VTS
from torchheq.statistics.data import TrainingData

NUM_CEPSTRA = 13
_NETWORK_SHARE = 0.7


class Denoiser(FeatureLayer):
    """Turn finite log-mels into cepstra of clean speech, up to a constant in each utterance.

    VTS keeps the detail of speech in steady noise. The network also follows noise that changes, and needs no
    pause at the ends.
    """

    progress: bool | None = None
    spectrum: Tensor
    _dct: Tensor

    def __init__(self, extractor: LogMel, max_steps: int) -> None:
        super().__init__(extractor.num_mels, needs_fit=True)
        self._extractor = [deepcopy(extractor)]  # In a list it is no submodule, and stays on the CPU.
        self._max_steps = max_steps
        # Half the exponent makes magnitudes add, not powers: the "phase term" of Li, Deng, Yu, Gong and Acero.
        self.vts = VTS(NUM_CEPSTRA, num_mels=extractor.num_mels, exponent=0.5)
        self.register_buffer("_dct", dct_matrix(NUM_CEPSTRA, extractor.num_mels).T.float(), persistent=False)
        self._register_state("spectrum", torch.zeros(extractor.num_mels))
        for name, tensor in network.Weights.zeros(extractor.num_mels)._asdict().items():
            self._register_state(f"network_{name}", tensor)

    def extra_repr(self) -> str:
        return ""

    @property
    def extractor(self) -> LogMel:
        return self._extractor[0]

    def cepstra(self, log_mels: Tensor) -> Tensor:
        return log_mels @ self._dct.to(log_mels)

    def by_vts(self, log_mels: Tensor, lengths: Tensor) -> Tensor:
        return self.vts(self.cepstra(log_mels), lengths)

    def by_network(self, log_mels: Tensor, lengths: Tensor) -> Tensor:
        weights = network.Weights(*(tensor.to(log_mels) for tensor in self._weights()))

        def run(values: Tensor, counts: Tensor) -> Tensor:
            return finish(self.cepstra(network.estimate(weights, values, counts)), values, counts)

        return map_groups(run, log_mels - self.spectrum.to(log_mels), lengths, network.WIDTH // 2)

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.by_vts(features, lengths).lerp(self.by_network(features, lengths), _NETWORK_SHARE)

    def _output_size(self, num_features: int) -> int:
        return NUM_CEPSTRA

    def _weights(self) -> list[Tensor]:
        return [getattr(self, f"network_{name}") for name in network.Weights._fields]

    def _fit(self, data: TrainingData) -> None:
        self.vts._fit_on(data.map(lambda batch: batch.with_features(self.cepstra(batch.features))))
        with torch.inference_mode(False), torch.no_grad():
            segments = [
                rows[:length].to("cpu", torch.get_default_dtype(), copy=True)
                for batch in data.batches()
                for rows, length in zip(batch.features, batch.lengths.tolist(), strict=True)
            ]
            weights, spectrum = training.train(
                segments, self.extractor, self._max_steps, data.seed, self.spectrum.device, self.progress
            )
        for buffer, tensor in zip([*self._weights(), self.spectrum], (*weights, spectrum), strict=True):
            buffer.copy_(tensor)
