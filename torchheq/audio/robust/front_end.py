"""The best chain that we have measured, from waveforms to features."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchheq._component import Component, check_integer
from torchheq.audio.log_mel import LogMel
from torchheq.audio.robust.chain import RobustChain
from torchheq.functional.masks import Lengths
from torchheq.statistics.data import as_tensor, is_pair

_HIGHEST_FREQUENCY = 8000  # Hz. Higher bands would be spent on what holds little speech.


class RobustFrontEnd(Component):
    """Features for recognition in noise: 13 cepstra, deltas and accelerations, learned from clean speech alone.

    Noise is removed by :class:`VTS` and by a small network, which ``fit`` trains on noise of its own making.
    Then come vocal tract length normalization, CMVN and :class:`ARMA`. Use the same call for training and test
    speech. See ``docs/robust-front-end.md``.

    Args:
        sample_rate: Samples per second of the input. Nothing is resampled.
        max_steps: The most steps for which ``fit`` trains the network. It takes one for every 0.8 s of speech.

    Attributes:
        num_features: Size of an output frame, 39.
        frame_shift_ms: Time between frames, 10.

    Example:
        >>> waveforms, lengths, _, rate = torchheq.audio.synthetic_speech()
        >>> front_end = RobustFrontEnd(rate).fit((waveforms[:4], lengths[:4]))
        >>> features, lengths = front_end(waveforms[:2, :8000], torch.tensor([8000, 4000]))
        >>> features.shape, lengths
        (torch.Size([2, 98, 39]), tensor([98, 48]))
    """

    def __init__(self, sample_rate: int, *, max_steps: int = 2500) -> None:
        super().__init__()
        self.sample_rate = check_integer("sample_rate", sample_rate)
        self.max_steps = check_integer("max_steps", max_steps)
        highest = min(sample_rate / 2, _HIGHEST_FREQUENCY)
        self._log_mel = LogMel(sample_rate, style="kaldi", low_frequency=64, high_frequency=highest)
        self._chain = RobustChain(self._log_mel, self.max_steps)
        self.num_features = self._chain._output_size(self._log_mel.num_features)
        self.frame_shift_ms = self._log_mel.frame_shift_ms

    def __repr__(self) -> str:
        return f"RobustFrontEnd({self.extra_repr()})"

    @property
    def is_fitted(self) -> bool:
        """Whether the front end can be called: it is fitted or loaded."""
        return self._chain.is_fitted

    def fit(
        self, data: Iterable[Any], *, seed: int = 0, distributed: bool = True, progress: bool | None = None
    ) -> Self:
        """Learn from clean speech, in memory that does not grow with it. If this fails, nothing changes.

        Args:
            data: Waveforms in [-1, 1], as ``(sample,)`` tensors or arrays, or as ``(waveforms, lengths)``
                batches. It is read once, and about an hour of it is kept.
            seed: Decides the sampling, the noise and the starting points. The global generator is not used.
            distributed: If ``torch.distributed`` is initialized, every process must call ``fit``, each with
                its share of the data, and all end with the same state. False fits alone.
            progress: Whether to show a bar while the network trains. By default it shows on a terminal.

        Returns:
            This front end.
        """
        if getattr(data, "ndim", None) in (1, 2) or is_pair(data) or _has_rate(data):
            data = [data]
        if isinstance(data, str | bytes | Mapping) or not (
            hasattr(data, "__iter__") or hasattr(data, "__getitem__")
        ):
            raise TypeError(
                f"data must hold waveforms, but is a {type(data).__name__}. To fit on files, call "
                "torchheq.corpus.fit(torchheq.RobustFrontEnd, folder, model)."
            )
        self._chain.fit_showing(_LogMels(self._log_mel, data), progress, seed=seed, distributed=distributed)
        return self

    def forward(self, waveforms: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        """Extract features from whole utterances. Arguments and results are those of :class:`MFCC`."""
        if not self._chain._has_state():
            raise RuntimeError(
                "RobustFrontEnd is not fitted. Call .fit(clean_waveforms) first, or load a fitted one with "
                "torchheq.load or load_state_dict."
            )
        log_mels, lengths = self._log_mel(waveforms, lengths)
        return self._chain(log_mels, lengths), lengths


@dataclass
class _LogMels:
    """The batches of log-mels that the chain is fitted on."""

    extractor: LogMel
    data: Iterable[Any]

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for index, item in enumerate(self.data):
            try:
                waveforms, lengths = _unpack(item)
                log_mels, lengths = self.extractor(waveforms.to(self.extractor._window.device), lengths)
                if len(waveforms) > waveforms.shape[1] and not log_mels.shape[1]:
                    raise ValueError(
                        f"its shape, {tuple(waveforms.shape)}, looks like that of features. Pass waveforms."
                    )
                yield log_mels, lengths
            except (TypeError, ValueError) as error:
                raise type(error)(f"Item {index} of the training data: {error}") from None


def _has_rate(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], int)


def _unpack(item: Any) -> tuple[Tensor, Lengths]:
    if isinstance(item, tuple | list) and len(item) == 1:  # As from a TensorDataset.
        item = item[0]
    if _has_rate(item):
        raise TypeError("it looks like (waveform, sample_rate). Pass the waveform alone.")
    waveforms, lengths = item if is_pair(item) else (item, None)
    if not isinstance(waveforms, Tensor | np.ndarray) or waveforms.ndim == 0:
        raise TypeError(
            f"expected a waveform or a (waveforms, lengths) pair, but got a {type(waveforms).__name__}. "
            "Pass tensors or arrays, or fit on files with torchheq.corpus.fit."
        )
    return torch.atleast_2d(as_tensor(waveforms)), lengths
