"""The front end that denoises, applies VTLN and normalizes, from waveforms to features."""

from collections.abc import Iterable, Iterator
from typing import Any, Self, cast

from torch import Tensor

from torchheq.audio._training_audio import ExtractedFeatures, is_one_item
from torchheq.audio.front_end import FrontEnd
from torchheq.audio.resample import Resample
from torchheq.audio.robust.chain import Chain, RobustChain
from torchheq.audio.robust.designs import DESIGNS
from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.module import Module, device_of, digest
from torchheq.core.stream import CannotStream

# How the names of the first release's state begin, and how they begin now. The first match counts.
_RENAMED = {
    "_chain.denoiser.network_": "layers.0.denoiser.network.",
    "_chain.warping.": "layers.0.vtln.",
    "_chain.": "layers.0.",
}


class RobustFrontEnd(FrontEnd):
    """A front end for recognition in noise, which learns from clean speech alone.

    It gives 13 cepstra with their deltas and accelerations. Noise is removed by :class:`VTS` and by a small network,
    which ``fit`` trains on noise that it synthesizes. Then come vocal tract length normalization (VTLN), CMVN and
    :class:`ARMA`. Use the same call for training and test speech. See ``docs/pretrained.md``.

    The default stages estimate the clean cepstra of 23 mel bands twice, and take a weighted mean. The estimate of VTS,
    which counts for 30%, keeps detail in steady noise, and that of the network follows noise that changes. CMVN takes
    its mean and variance as if the utterance had one more second of typical speech, so that it does not normalize away
    a clip's only word. VTLN helps with new speakers, but can do harm if the recognizer was trained on all its
    speakers. The weights of these stages are buffers, so no optimizer changes them. ``fit`` reads its data once, and
    keeps 1,024 random pieces of up to 5 s.

    Digital silence, which is a run of constant samples, is left out of every stage and comes out as a typical pause
    of the training speech. So does dither, by which we mean frames near one step of 16-bit audio that lie 39 dB under
    their utterance's peak. Apart from that, the recording level does not matter. Memory grows with an utterance's
    length, so cut long recordings up.

    Gradients reach the waveform, but are approximate, as those of :class:`Rank` are.

    Args:
        sample_rate: Samples per second of the input.
        max_steps: The most steps for which ``fit`` trains the network. It takes one for every 0.8 s of speech.
        design: The name of a :func:`pretrained` front end, to build its stages untrained. Those stages need hours
            of speech at 16 kHz. The default stages take any rate, and a few minutes are enough for them.
        resample: If true, a ``design`` takes another sample rate, and a :class:`Resample` is put in front of it.

    Attributes:
        num_features: Size of an output frame: 39, or 80 for ``"robust-mels"``.
        frame_shift_ms: The time between frames, which is 10 ms.

    Example:
        >>> waveforms, lengths, _, rate = torchheq.audio.synthetic_speech()
        >>> front_end = RobustFrontEnd(rate).fit((waveforms[:4], lengths[:4]))
        >>> features, lengths = front_end(waveforms[:2, :8000], torch.tensor([8000, 4000]))
        >>> features.shape, lengths
        (torch.Size([2, 98, 39]), tensor([98, 48]))
    """

    _is_sealed = True
    _causal_alternative = (
        'For live audio use torchheq.pretrained("robust-live"), or at any rate '
        "FrontEnd(MFCC(sample_rate), LearnableHEQ(39, window=300), ARMA())."
    )
    _later_arguments = ("design", "resample")
    design: str | None = None  # A front end that the first release pickled has none of its own.
    resample = False

    def __init__(
        self, sample_rate: int, *, max_steps: int = 2500, design: str | None = None, resample: bool = False
    ) -> None:
        sample_rate, max_steps = (
            check_integer("sample_rate", sample_rate),
            check_integer("max_steps", max_steps),
        )
        design = check_choice("design", design, (None, *DESIGNS))
        chain = DESIGNS[design](max_steps) if design else RobustChain(sample_rate, max_steps)
        extractor, resampler = chain.make_extractor(), None
        if check_choice("resample", resample, (False, True)) and sample_rate != extractor.sample_rate:
            resampler = Resample(sample_rate, extractor.sample_rate)
        super().__init__(extractor, chain, resampler=resampler)
        if sample_rate != self.sample_rate:
            raise ValueError(
                f"The design {design!r} is for {self.sample_rate} Hz, not {sample_rate}. Pass resample=True, or "
                "leave out design and fit a front end for that rate."
            )
        self.max_steps, self.design, self.resample = max_steps, design, bool(resample)
        self._needs_hiss = design is not None and resampler is None

    def __repr__(self) -> str:
        return f"RobustFrontEnd({Module.extra_repr(self)})"

    def fit(
        self,
        data: Iterable[Any],
        *,
        labels: Iterable[Any] | None = None,
        clean: Iterable[Any] | None = None,
        noises: Iterable[Any] | None = None,
        seed: int = 0,
        distributed: bool = True,
        progress: bool | None = None,
    ) -> Self:
        """Learn from clean speech, as :meth:`FrontEnd.fit` does. With a ``design``, a trained network is fine-tuned.

        Args:
            data: Waveforms in [-1, 1]. Noises and channels are added to them.
            labels: These stages take no labels, so leave this out.
            clean: With a ``design``, each waveform without its reverberation, which the network learns to remove.
            noises: With a ``design``, recordings of noise, which are used beside the noise that ``fit`` synthesizes.
            seed: Decides every random choice.
            distributed: As in :meth:`FrontEnd.fit`.
            progress: Whether to show a progress bar. By default it shows on a terminal.
        """
        options: dict[str, Any] = {"seed": seed, "distributed": distributed, "progress": progress}
        if noises is not None:
            if not self.design:
                raise TypeError("Only a pretrained front end or a design learns from noises=. Leave it out.")
            noises = [noises] if is_one_item(noises) else noises
            options["noises"] = _each_alone(
                ExtractedFeatures("noises", noises, self.extract, device_of(self))
            )
        return self._fit_input(data, labels, clean, **options)

    @property
    def _chain(self) -> Chain:
        return cast(Chain, self.layers[0])

    def _look_ahead(self) -> int:
        if self._chain.delay_frames is None:
            raise CannotStream.because(self, self._causal_alternative)
        return super()._look_ahead()

    def _config(self) -> dict[str, Any]:
        return Module._config(self)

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
        name = self.design or "RobustChain(denoise, warp, deltas, CMVN, ARMA)"  # As journals on disk have it.
        name += "" if self._resampler is None else repr(self._resampler)
        return digest(name, self._chain.state_dict().values()), *super()._digests()[1:]


def _each_alone(features: ExtractedFeatures) -> Iterator[Tensor]:
    for item in features:
        if isinstance(item, Tensor):
            yield item
        else:
            yield from (rows[:length] for rows, length in zip(*item, strict=True))
