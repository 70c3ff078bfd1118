"""The chains of the pretrained front ends, on 80 log-mels at 16 kHz."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from torchheq.audio.log_mel import LogMel
from torchheq.audio.robust.broad_cepstra import NUM_CEPSTRA, BroadCepstra, broaden, broadening
from torchheq.audio.robust.chain import NUM_SEGMENTS, Chain
from torchheq.audio.robust.live_network import LOOK_AHEAD
from torchheq.audio.robust.mel_denoiser import (
    NUM_MELS,
    Criterion,
    MelDenoiser,
    TrainingOptions,
    make_extractor,
)
from torchheq.audio.robust.network import weigh_frames
from torchheq.audio.robust.steady_cmvn import SteadyCMVN
from torchheq.audio.robust.training import mean_square, spread_error, target
from torchheq.backends.constants import SILENT
from torchheq.backends.dispatch import takes_shortcuts
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.core.training_data import as_tensor
from torchheq.functional.deltas import append_deltas
from torchheq.functional.masks import finish, is_surely_finite
from torchheq.functional.window_stream import latest_frames
from torchheq.layers.arma import ARMA
from torchheq.layers.deltas import Deltas
from torchheq.layers.sequential import Sequential
from torchheq.layers.vtln import VTLN

# Dither lies between these many nats from white noise of one 16-bit step: its loudest band below the first, and the
# mean of its lower bands, which any sample rate has, above the second.
_DITHER_TOP, _DITHER_BOTTOM = 2, -4.5
_DITHER_FRAMES = (
    30  # A quiet recording can have single frames that look like dither, but not so many in a row.
)
_DITHER_PLACE = 4  # In a stream's state, after the network's two tensors and the two of `slide`.


class DesignedChain(Chain):
    """A chain whose network can also learn from rooms and recorded noise, and be fine-tuned."""

    _segment = 800
    _sample_dtype = torch.float16
    _least_peak = 7.0  # Log-mels of samples in [-1, 1], as lhotse stores them, lie lower.
    _training_options = TrainingOptions()
    _detail = 0.1  # The part of the loss that is on the 80 bands. The rest is on the broad bands of cepstra.

    def __init__(
        self, denoiser: MelDenoiser, vtln: FeatureLayer, normalization: Sequential, max_steps: int
    ) -> None:
        super().__init__(make_extractor(), denoiser, vtln, normalization, max_steps)

    def make_extractor(self) -> LogMel:
        return make_extractor()

    def _config(self) -> dict[str, Any]:
        return {"max_steps": self.max_steps}

    fit_keywords = ("clean",)

    def fit(
        self,
        data: Iterable[Any],
        *,
        noises: Iterable[Any] = (),
        mixed_precision: bool = False,
        progress: bool | None = None,
        **options: Any,
    ) -> Self:
        """``RobustFrontEnd.fit``, on log-mels. ``noises`` holds those of each recording, ``(time, mel)``."""
        recordings = [as_tensor(item).to("cpu", torch.get_default_dtype()) for item in noises]
        for index, item in enumerate(recordings):
            if not (len(item) and item.isfinite().all() and item.max() > SILENT):
                raise ValueError(f"Noise {index} is silent, not finite or shorter than 25 ms. Leave it out.")
        self._training_options = TrainingOptions(recordings, mixed_precision, progress)
        try:
            return super().fit(data, **options)
        finally:
            del self._training_options

    def fit_showing(self, data: Iterable[Any], progress: bool | None, **options: Any) -> None:
        self.fit(data, progress=progress, **options)

    def untreated(self, log_mels: Tensor) -> Tensor:
        cepstra = BroadCepstra(NUM_MELS).to(log_mels.device)(log_mels - log_mels.mean())
        return append_deltas(cepstra[None], torch.tensor([len(log_mels)]))[0]

    def _num_segments(self) -> int:
        return max(NUM_SEGMENTS, self.max_steps)

    def _learn_sample(self, segments: list[Tensor], seed: int) -> list[Tensor]:
        is_parallel = segments[0].shape[1] > NUM_MELS
        pairs = [rows.cpu() if is_parallel else rows.cpu().repeat(1, 2) for rows in segments]
        clean = [rows[:, -NUM_MELS:].float() for rows in segments[: NUM_SEGMENTS // 2]]
        self.denoiser.train_network(
            pairs, self.max_steps, seed, self._training_options, self._criterion(clean, seed)
        )
        return clean

    def _criterion(self, clean: list[Tensor], seed: int) -> Criterion:
        """The loss, for which any stages are fitted on these log-mels."""
        bands = broadening(NUM_MELS).to(self.pause.device)

        def criterion(output: Tensor, wanted: Tensor, frame_weights: Tensor, lengths: Tensor) -> Tensor:
            errors = output - wanted, broaden(output, bands) - broaden(wanted, bands)
            fine, broad = (mean_square(error, frame_weights, lengths, 0.1) for error in errors)
            return torch.lerp(broad, fine, self._detail)

        return criterion


def _cepstral_stages() -> Sequential:
    return Sequential(BroadCepstra(NUM_MELS), Deltas(), SteadyCMVN(3 * NUM_CEPSTRA), ARMA())


class CepstralChain(DesignedChain):
    """``"robust"``."""

    def __init__(self, max_steps: int) -> None:
        super().__init__(MelDenoiser(False), VTLN(NUM_MELS), _cepstral_stages(), max_steps)


class MelChain(DesignedChain):
    """``"robust-mels"``."""

    _detail = 0.4

    def __init__(self, max_steps: int) -> None:
        super().__init__(MelDenoiser(False), VTLN(NUM_MELS), Sequential(SteadyCMVN(NUM_MELS)), max_steps)

    def untreated(self, log_mels: Tensor) -> Tensor:
        return log_mels


class LiveChain(DesignedChain):
    """``"robust-live"``: a network that imitates the later stages of ``"robust"``.

    The network keeps running means of the speech so far, and leaves digital silence out of them. After 0.3 s, the
    dither of a muted microphone counts as digital silence too.
    """

    def __init__(self, max_steps: int) -> None:
        super().__init__(MelDenoiser(True), Sequential(), Sequential(), max_steps)

    def _criterion(self, clean: list[Tensor], seed: int) -> Criterion:
        targets = [
            target(rows[None], weigh_frames(rows.new_tensor([len(rows)]), rows[None]))[0] for rows in clean
        ]
        stages = Sequential(VTLN(NUM_MELS), _cepstral_stages()).to(self.pause.device)
        stages.fit(targets, seed=seed, distributed=False)

        def criterion(output: Tensor, wanted: Tensor, frame_weights: Tensor, lengths: Tensor) -> Tensor:
            wanted = stages(wanted, lengths)  # The mean counts in full, since no later stage removes it.
            return mean_square(output - wanted, frame_weights, lengths, 1.0) + spread_error(
                output, wanted, frame_weights
            )

        return criterion

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        values = self._silence_dither(_finite(features), lengths, _no_dither(features))[0]
        values = finish(values, features.new_zeros(()).expand_as(features), lengths)
        return finish(self.denoiser(values, lengths), features.detach() * 0, lengths)

    def _look_ahead(self) -> int:
        return LOOK_AHEAD

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        network, finite, past = self.denoiser.network, _finite(features), _no_dither(features)
        # The dither's state is needed first but kept last, since release 0.2 fixed the places of the others.
        if (unread := stream._unread) is not None:
            if len(unread) <= _DITHER_PLACE or unread[_DITHER_PLACE].shape[1:] != past.shape[1:]:
                unread.insert(_DITHER_PLACE, past)  # A state from that release lacks it.
            past = unread[_DITHER_PLACE].to(past)
        values, following = self._silence_dither(finite, lengths, past)
        hidden = network.listen(values, lengths, stream)
        if finite is not features:  # `slide` refuses a frame that was not finite.
            hidden = hidden + features.sum(2, keepdim=True) * 0
        result = stream.slide(network.estimate, hidden, lengths, 0, LOOK_AHEAD)
        stream._take(past, past.shape)
        stream._keep(following)
        return result

    def _silence_dither(self, log_mels: Tensor, lengths: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        """Turn each frame that ends a run of dither into digital silence.

        ``past`` is 1 for each of the preceding frames that was like dither. Its next value is returned too.
        """
        excess = log_mels.detach() - self.dither.to(log_mels)
        is_faint = excess.amax(2, keepdim=True) < _DITHER_TOP
        if takes_shortcuts(log_mels) and not (is_faint.any() or past.any()):
            return log_mels, past
        is_dither = is_faint & (excess[..., : NUM_MELS // 2].mean(2, keepdim=True) > _DITHER_BOTTOM)
        flags = torch.cat([past, is_dither.to(past)], 1)
        totals, time = flags.cumsum(1), log_mels.shape[1]
        in_run = totals.narrow(1, _DITHER_FRAMES, time) - totals.narrow(1, 0, time) == _DITHER_FRAMES
        return torch.where(in_run, SILENT - 1, log_mels), latest_frames(flags, lengths, _DITHER_FRAMES)


def _no_dither(log_mels: Tensor) -> Tensor:
    return log_mels.new_zeros(log_mels.shape[0], _DITHER_FRAMES, 1)


def _finite(log_mels: Tensor) -> Tensor:
    """Count a frame that is not finite as digital silence."""
    if is_surely_finite(log_mels):
        return log_mels
    return torch.where(log_mels.sum(2, keepdim=True).isfinite(), log_mels, SILENT - 1)


DESIGNS = {"robust": CepstralChain, "robust-mels": MelChain, "robust-live": LiveChain}
