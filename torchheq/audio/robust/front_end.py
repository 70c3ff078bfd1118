"""The best chain that we have measured, from waveforms to features."""

from collections.abc import Iterable
from typing import Any, Self, cast

from torch import Tensor

from torchheq._component import Component, check_integer, digest
from torchheq.audio.front_end import FrontEnd
from torchheq.audio.robust.chain import RobustChain
from torchheq.audio.robust.denoiser import make_extractor

# How the names of the first release's state begin, and how they begin now. The first match counts.
_RENAMED = {
    "_chain.denoiser.network_": "layers.0.denoiser.network.",
    "_chain.warping.": "layers.0.vtln.",
    "_chain.": "layers.0.",
}


class RobustFrontEnd(FrontEnd):
    """Features for recognition in noise: 13 cepstra, deltas and accelerations, learned from clean speech alone.

    Noise is removed by :class:`VTS` and by a small network, which ``fit`` trains on noise of its own making.
    Then come vocal tract length normalization (VTLN), CMVN and :class:`ARMA`. Use the same call for training and test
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

    _is_sealed = True
    _causal_alternative = (
        "For live audio use FrontEnd(MFCC(sample_rate), LearnableHEQ(39, window=300), ARMA())."
    )
    _look_ahead = Component._look_ahead

    def __init__(self, sample_rate: int, *, max_steps: int = 2500) -> None:
        sample_rate, max_steps = (
            check_integer("sample_rate", sample_rate),
            check_integer("max_steps", max_steps),
        )
        super().__init__(make_extractor(sample_rate), RobustChain(sample_rate, max_steps))
        self.max_steps = max_steps

    def __repr__(self) -> str:
        return f"RobustFrontEnd({Component.extra_repr(self)})"

    @property
    def _chain(self) -> RobustChain:
        return cast(RobustChain, self.layers[0])

    def _config(self) -> dict[str, Any]:
        return Component._config(self)

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def _upgrade_state(self, state: dict[str, Any], prefix: str) -> None:
        for old, new in _RENAMED.items():
            for key in [key for key in state if key.startswith(prefix + old)]:
                state[prefix + new + key.removeprefix(prefix + old)] = state.pop(key)

    def _fit_layers(self, data: Iterable[Any], *, progress: bool | None = None, **options: Any) -> None:
        self._chain.fit_showing(data, progress, **options)

    def _untreated(self, features: Tensor) -> Tensor:
        return self._chain.untreated(features)

    def _digests(self) -> tuple[str, str, str]:
        # Journals on disk know the chain by this text.
        model = digest("RobustChain(denoise, warp, deltas, CMVN, ARMA)", self._chain.state_dict().values())
        return model, *super()._digests()[1:]
