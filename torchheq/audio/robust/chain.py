"""Everything in ``RobustFrontEnd`` that comes after the log-mels, as one feature layer."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from torchheq.audio._warn import warn_once
from torchheq.audio.log_mel import LogMel
from torchheq.audio.robust.denoiser import NUM_CEPSTRA, NUM_MELS, Denoiser, make_extractor
from torchheq.audio.robust.steady_cmvn import SteadyCMVN
from torchheq.audio.robust.vtln import VTLN
from torchheq.backends.constants import SILENT
from torchheq.backends.dispatch import takes_shortcuts
from torchheq.backends.modes import is_readable
from torchheq.core.frames import Frames, Tensors, frame_keys
from torchheq.core.layer import FeatureLayer
from torchheq.core.training_data import TrainingData, training_data
from torchheq.functional.deltas import append_deltas
from torchheq.functional.masks import finish, frame_mask
from torchheq.functional.ranks import rank_cdf
from torchheq.layers.arma import ARMA
from torchheq.layers.deltas import Deltas
from torchheq.layers.sequential import Sequential

NUM_SEGMENTS = 1024
_PAUSE = 0.1  # The fraction of an utterance's frames that counts as a pause.
_ENOUGH_FRAMES = 30_000
# Dither has no band over the first of these many nats above white noise of one 16-bit step, and lies the second
# under its utterance's peak.
_DITHER_MARGIN, _DITHER_DEPTH = 2, 9
# An utterance of this many frames is reported if fewer than this fraction of them are loud. Read speech has about half.
_LONG_FRAMES, _LEAST_LOUD = 1500, 0.2

logger = logging.getLogger("torchheq.audio")


class Chain(FeatureLayer):
    """Denoise, apply VTLN and normalize. A subclass chooses those three stages.

    Digital silence, dithered or not, would pass for the noise floor, so the stages never see it. It comes out as a
    typical pause of the training speech.
    """

    pause: Tensor
    dither: Tensor
    _segment = 500  # Frames. Longer utterances are cut into equal parts for fitting.
    _sample_dtype = torch.float32
    _least_peak = -torch.inf  # An utterance with no peak this far over one 16-bit step has no dither.

    def __init__(
        self, extractor: LogMel, denoiser: Any, vtln: FeatureLayer, normalization: Sequential, max_steps: int
    ) -> None:
        super().__init__(extractor.num_mels, needs_fit=True)
        self.denoiser, self.vtln, self.normalization = denoiser, vtln, normalization
        self.max_steps, self._rate = max_steps, extractor.sample_rate
        size = normalization._output_size(denoiser._output_size(extractor.num_mels))
        self.register_state("pause", torch.zeros(size))
        self.register_state("dither", torch.zeros(extractor.num_mels))
        self.register_state("sample_rate", torch.tensor(extractor.sample_rate))

    def make_extractor(self) -> LogMel:
        """What makes the log-mels that the stages take."""
        raise NotImplementedError

    def fit_showing(self, data: Iterable[Any], progress: bool | None, **options: Any) -> None:
        """Fit, with a bar over the network's steps; None shows it only on a terminal."""
        raise NotImplementedError

    def untreated(self, log_mels: Tensor) -> Tensor:
        """One utterance's features as they are before every stage, for comparison."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        rate, own = state_dict.get(prefix + "sample_rate"), self._rate
        if rate is not None and not rate.is_meta and abs(float(rate) / own - 1) > 0.01:
            raise RuntimeError(
                f"The state is of a RobustFrontEnd for {float(rate):.0f} Hz, but this one is for {own} Hz. "
                "Build it for that rate and resample the audio, or fit it again."
            )
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def output_size(self, num_features: int) -> int:
        return len(self.pause)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        usable = self._usable(features, lengths)
        output, counts = _compact(features, usable)
        self._warn_of_long_pauses(output, counts)
        for stage in self.denoiser, self.vtln, self.normalization:
            output = stage(output, counts)
        if not (takes_shortcuts(counts) and torch.equal(counts, lengths)):
            places = (usable.cumsum(1) - 1).clamp(min=0)[..., None].expand_as(output)
            output = torch.where(usable[..., None], output.gather(1, places), self.pause.to(output))
            # Only a NaN, an infinity or an overflow in the waveform gives an infinite log-mel.
            output = finish(output, features.detach() * 0, lengths)
        return output

    def _warn_of_long_pauses(self, log_mels: Tensor, lengths: Tensor) -> None:
        """Every stage takes statistics over the whole utterance, so a pause that fills most of it skews them."""
        if not is_readable(log_mels) or log_mels.shape[1] < _LONG_FRAMES:
            return
        for levels, length in zip(log_mels.detach().mean(2), lengths.tolist(), strict=True):
            if length >= _LONG_FRAMES:
                ordered = levels[:length].sort().values
                middle = (ordered[length // 10] + ordered[-1 - length // 200]) / 2
                if (loud := (ordered > middle).float().mean().item()) < _LEAST_LOUD:
                    warn_once(
                        self,
                        "About %.0f%% of an utterance of %.0f s is pause, which distorts the features of its speech. "
                        'Cut recordings at long pauses, or use pretrained("robust-live"), which they do not disturb.',
                        100 * (1 - loud),
                        length / 100,
                    )

    def _usable(self, log_mels: Tensor, lengths: Tensor) -> Tensor:
        """The frames that are finite, and neither digital silence nor beside it: those hold only part of a sound."""
        log_mels = log_mels.detach()
        valid = frame_mask(lengths, log_mels.shape[1]) & log_mels.sum(2).isfinite()
        excess = (log_mels - self.dither.to(log_mels)).amax(2)
        peak = pad(torch.where(valid, excess, -torch.inf), (0, 1), value=-torch.inf).amax(1, keepdim=True)
        faint = (excess < (peak - _DITHER_DEPTH).clamp(max=_DITHER_MARGIN)) & (peak >= self._least_peak)
        silent = ((log_mels.amax(2) < SILENT) | faint) & valid
        return valid & ~(silent | pad(silent, (1, -1)) | pad(silent, (-1, 1)))

    def _learn_sample(self, segments: list[Tensor], seed: int) -> list[Tensor]:
        """Use the sample of the corpus, and return the segments of it that the stages' own ``_fit`` get."""
        return segments

    def learn(self, data: TrainingData) -> None:
        """Read the corpus once, and learn from a sample of it."""
        extractor = self.make_extractor()
        white = torch.randn(
            extractor.sample_rate, generator=torch.Generator().manual_seed(0), dtype=torch.float32
        )
        self.dither.copy_(extractor(white / 2**15)[0].exp().mean(0).log())

        unusable = "every waveform is digital silence, NaN or shorter than 25 ms"
        frames = Frames(lambda: self._segments(data), data.distributed, unusable)
        padded, lengths = frames.sample(self._num_segments())
        if (count := int(lengths.sum())) < _ENOUGH_FRAMES:
            message = "RobustFrontEnd has only %.1f s of speech to learn from. Give it at least 5 minutes."
            logger.warning(message, count * extractor.frame_shift_ms / 1000)
        segments = [rows[:n] for rows, n in zip(padded, lengths.tolist(), strict=True)]
        segments = sorted(self._learn_sample(segments, data.seed), key=len)
        sample = training_data(
            segments, {}, num_features=None, device=padded.device, seed=data.seed, distributed=False
        )
        batches = list(sample.batches())
        for stage in self.denoiser, self.vtln, self.normalization:
            self.learn_inner(stage, replace(sample, batches=batches.__iter__))
            batches = list(map(stage._advance, batches))

        pauses = []
        for before, after in zip(sample.batches(), batches, strict=True):
            ranks = rank_cdf(before.features.mean(2, keepdim=True), before.lengths)[..., 0]
            pauses.append(after.features[(ranks <= _PAUSE) & frame_mask(before.lengths, ranks.shape[1])])
        self.pause.copy_(torch.cat(pauses).mean(0).nan_to_num())

        if data.distributed:  # Training magnifies any difference in rounding between the processes.
            state = [{name: tensor.cpu() for name, tensor in self.state_dict().items()}]
            dist.broadcast_object_list(state)
            self.load_state_dict(state[0])

    def _num_segments(self) -> int:
        return NUM_SEGMENTS

    def _segments(self, data: TrainingData) -> Iterator[Tensors]:
        """Chunks in the form of :class:`Frames` whose rows are whole segments: keys, padded values and lengths.

        With parallel data, each frame holds the recorded log-mels and then the clean ones.
        """
        for batch in data.batches():
            versions = [batch.features, *batch.extras.values()]
            usable = torch.stack([self._usable(item, batch.lengths) for item in versions]).all(0)
            features, lengths = _compact(torch.cat(versions, 2), usable)
            for key, rows, length in zip(batch.keys, features, lengths.tolist(), strict=True):
                if length:
                    parts = rows[:length].to(self._sample_dtype).tensor_split(-(-length // self._segment))
                    padded = torch.stack([pad(part, (0, 0, 0, self._segment - len(part))) for part in parts])
                    keys = frame_keys(key[None], len(parts), data.seed)[0]
                    yield keys, padded, keys.new_tensor([len(part) for part in parts])


class RobustChain(Chain):
    """The chain for any sample rate, which learns from a few minutes of clean speech."""

    def __init__(self, sample_rate: int, max_steps: int) -> None:
        extractor = make_extractor(sample_rate)
        super().__init__(
            extractor,
            Denoiser(sample_rate, max_steps),
            VTLN(NUM_CEPSTRA, NUM_MELS, extractor.low_frequency, extractor.high_frequency),
            Sequential(Deltas(), SteadyCMVN(3 * NUM_CEPSTRA), ARMA()),
            max_steps,
        )

    def make_extractor(self) -> LogMel:
        return make_extractor(self._rate)

    def _config(self) -> dict[str, Any]:
        return {"sample_rate": self._rate, "max_steps": self.max_steps}

    def fit_showing(self, data: Iterable[Any], progress: bool | None, **options: Any) -> None:
        self.denoiser.progress = progress
        self.fit(data, **options)

    def untreated(self, log_mels: Tensor) -> Tensor:
        return append_deltas(self.denoiser.cepstra(log_mels)[None], torch.tensor([len(log_mels)]))[0]


def _compact(features: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Move each utterance's usable frames to its front, with 0 after them, and count them."""
    batch, time, width = features.shape
    places = torch.where(usable, usable.cumsum(1) - 1, time)[..., None].expand_as(features)
    moved = features.new_zeros(()).expand(batch, time + 1, width).scatter(1, places, features)
    return moved.narrow(1, 0, time), usable.sum(1)
