"""One module from samples to normalized features."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

from torch import Tensor, nn

from torchheq.audio import _parts
from torchheq.audio._enhance import enhance
from torchheq.audio._extractor import Extractor
from torchheq.audio._training_audio import ExtractedFeatures, is_one_item
from torchheq.audio._waveforms import check_chunk
from torchheq.audio.band_options import check_bands
from torchheq.audio.resample import Resample
from torchheq.audio.vts_options import check_vts
from torchheq.core.hooks import is_ours
from torchheq.core.layer import FeatureLayer
from torchheq.core.module import Module, device_of, digest
from torchheq.core.stream import CannotStream, Final, State, Stream, advance, deliver, stream_method
from torchheq.functional.masks import Lengths, as_batch
from torchheq.layers.sequential import Sequential


class FrontEnd(Module):
    """The whole chain from audio samples to normalized features, which is fitted, called and saved as one module.

    The samples pass through an optional resampler and an optional enhancer, which changes the waveform. An extractor
    then turns them into frames of features, and the feature layers transform those.

    Args:
        extractor: :class:`MFCC`, :class:`LogMel`, or any module that maps ``(waveforms, lengths)`` to
            ``(features, lengths)``. With None, the front end takes features in the place of audio.
        *layers: The feature layers, which are applied in turn.
        enhancer: A module from waveforms to waveforms of the same shape, such as :class:`MMSELSA`. If its
            ``forward`` has no argument ``lengths``, it gets each utterance of a padded batch alone, as
            ``(1, sample)``, so that padding cannot change the result.
        resampler: A :class:`Resample` from the rate of your audio to the extractor's. It runs first.

    Attributes:
        layers: The layers as a `Sequential`, which takes features that are already extracted.
        sample_rate: Samples per second of the input, or None if no part says what rate it takes.
        frame_shift_ms: The time between frames, or None if there is no extractor that gives it.
        num_features: Size of an output frame, or None if it depends on the input.

    Example:
        >>> waveforms, lengths, _, rate = torchheq.audio.synthetic_speech()
        >>> front = FrontEnd(torchheq.MFCC(rate), torchheq.SigmoidHEQ(39)).fit((waveforms[:4], lengths[:4]))
        >>> features, lengths = front(waveforms[:2, :8000], torch.tensor([8000, 4000]))
        >>> features.shape, lengths
        (torch.Size([2, 98, 39]), tensor([98, 48]))
    """

    # Whether the layers suit only the features of this very extractor, one utterance at a time.
    _is_sealed = False
    _needs_hiss = False  # Whether upsampled audio needs a noise floor above its original bandwidth.
    _left_out: str | None = None  # A subclass's method that `stream` would pass by.

    def __init__(
        self,
        extractor: nn.Module | None,
        *layers: FeatureLayer,
        enhancer: nn.Module | None = None,
        resampler: Resample | None = None,
    ) -> None:
        super().__init__()
        for name, part in ("extractor", extractor), ("enhancer", enhancer):
            if isinstance(part, FrontEnd):
                raise ValueError(
                    f"{type(part).__name__} is a whole chain, and cannot be the {name} of another."
                )
        _parts.check_kinds(extractor, enhancer, resampler)
        if not hasattr(type(self), "resampler"):  # A subclass may have a method of that name.
            self.resampler: Any = resampler
        self.enhancer: Any = enhancer
        self.extractor: Any = extractor
        self.layers = Sequential(*layers)
        self._describe_parts()

    @property
    def _resampler(self) -> Resample | None:
        """An earlier release's pickle has no ``resampler``, and its subclasses may have their own of that name."""
        found = self._modules.get("resampler")
        return found if isinstance(found, Resample) else None

    def __setattr__(self, name: str, value: Any) -> None:
        is_replaced = (
            name in ("resampler", "enhancer", "extractor", "layers") and "_left_out" in self.__dict__
        )
        if is_replaced and name == "resampler" and not isinstance(value, Resample):
            if value is not None and is_ours(type(self)):
                _parts.refuse_resampler(value)
            is_replaced = self._resampler is not None
        if not is_replaced:
            super().__setattr__(name, value)
            return
        nn.Module.__setattr__(self, name, value)
        # A wrapper such as torch.compile's hides the layers, and DataParallel fills in a copy part by part.
        if isinstance(self.layers, Sequential):
            self._describe_parts()

    def _describe_parts(self) -> None:
        """Check that the parts suit each other, and set the attributes that follow from them."""
        enhancer, extractor = self.enhancer, self.extractor
        self.sample_rate: int | None = _parts.input_rate(self._resampler, extractor)
        self.frame_shift_ms: float | None = getattr(extractor, "frame_shift_ms", None)
        self.num_features: int | None = _parts.output_size(extractor, self.layers)
        self._left_out = _parts.left_out_of_streams(self)
        check_bands(extractor, self.layers.modules())
        self._enhancer_takes_lengths = (
            enhancer is not None and "lengths" in inspect.signature(enhancer.forward).parameters
        )

    @property
    def is_fitted(self) -> bool:
        """Whether the front end can be called: each layer is fitted, loaded or has nothing to learn."""
        return self.layers.is_fitted

    def forward(self, waveforms: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        """Return ``(features, lengths)`` for whole utterances. Arguments and results are those of :class:`MFCC`.

        If the front end has no extractor, pass features and their lengths in frames.
        """
        if self._is_sealed and not self._layer._has_state():
            raise RuntimeError(
                f"{type(self).__name__} is not fitted. Call .fit(clean_waveforms) first, or load a fitted one "
                "with torchheq.load or load_state_dict."
            )
        features, lengths = self.extract(waveforms, lengths)
        return self.layers(features, lengths), lengths

    def extract(self, waveforms: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        """Return ``(features, lengths)`` as they are before the layers."""
        if self.extractor is None:
            self._refuse_lone_enhancer()
            if isinstance(waveforms, Tensor) and waveforms.ndim == 1:
                raise ValueError(
                    "This front end has no extractor, so it takes features, but the input looks like a waveform. "
                    "Build FrontEnd(extractor, *front.layers) with the extractor of its training features."
                )
            lengths = as_batch(waveforms, lengths, self.layers.num_features)[1]
            return waveforms, lengths if waveforms.ndim == 3 else lengths[0]
        if self._resampler is not None:
            waveforms, counts = self._resampler(waveforms, lengths)
            lengths = None if lengths is None else counts
        if self.enhancer is not None:
            waveforms = self._enhance(waveforms, lengths)
        result = self.extractor(waveforms, lengths)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(
                f"An extractor returns (features, lengths), but {type(self.extractor).__name__} returned a "
                f"{type(result).__name__}. Pass an enhancer by keyword: enhancer=."
            )
        return result

    @stream_method
    def stream(
        self,
        chunk: Tensor,
        state: State | None = None,
        final: Final = False,
        *,
        lengths: Lengths = None,
        return_lengths: bool = False,
    ) -> tuple[Any, ...]:
        """Take the next samples of each stream, and return the frames that they finish.

        A stream is one recording that arrives in chunks. However its samples are cut into chunks, the outputs join
        up to that of ``forward``, apart from rounding.

        Args:
            chunk: Any number of samples in [-1, 1], shape ``(sample,)`` or ``(batch, sample)``. A front end
                with no extractor takes features.
            state: What the previous call returned, or None at the start. It is not modified.
            final: Whether the streams end here, or a boolean for each. A stream that ends gives the frames that
                were waiting for later audio, and its state goes back to the start.
            lengths: New samples in each stream, shape ``(batch,)``; 0 leaves a stream as it was.
            return_lengths: Return ``(features, lengths, state)``, with the frames that came out of each stream.

        Returns:
            Features of shape ``(time, feature)``, or ``(batch, time, feature)`` with 0 in the padding, and the
            next state: a tuple of tensors of fixed size, with the batch first. The state carries no gradient.

        Raises:
            RuntimeError: If a stage needs the whole utterance. The message names what to use in its place.

        Example:
            >>> live = FrontEnd(torchheq.MFCC(16000), torchheq.CMVN(window=300))
            >>> features, state = live.stream(torch.randn(1600))
            >>> rest, state = live.stream(torch.zeros(0), state, final=True)
            >>> len(features), len(rest), live.delay_ms
            (4, 4, 65.0)
        """
        if self._modules.get("extractor") is None:
            self.extract(chunk, lengths)  # For its errors.
            self._look_ahead()
            output, counts, state = self.layers.stream(
                chunk, state, final, lengths=lengths, return_lengths=True
            )
            return (output, counts, state) if return_lengths else (output, state)
        if state is None or self._left_out:  # Later on it is enough that each stage checks itself.
            self._look_ahead()
        samples, sample_counts = check_chunk(chunk, lengths)
        result = advance(self._step, samples, sample_counts, state, final)
        return deliver(*result, sample_counts, chunk.ndim == 2, return_lengths)

    @property
    def delay_ms(self) -> float | None:
        """The time from a frame's first sample until ``stream`` returns it, or None if audio cannot be streamed."""
        try:
            return 1000 * (self._look_ahead() + 1) / self.sample_rate if self.sample_rate else None
        except CannotStream:
            return None

    def fit(
        self,
        data: Iterable[Any],
        *,
        labels: Iterable[Any] | None = None,
        clean: Iterable[Any] | None = None,
        seed: int = 0,
        distributed: bool = True,
        progress: bool | None = None,
    ) -> Self:
        """Fit each layer on the output of the stages before it. If this fails, nothing changes.

        Memory does not grow with the corpus. The enhancer and the extractor are not trained, and run in
        evaluation mode.

        Args:
            data: Waveforms in [-1, 1], as ``(sample,)`` tensors or arrays, or as ``(waveforms, lengths)``
                batches. Their features are extracted again on each pass. A front end with no extractor takes features.
            labels: An integer class for each frame, in the same order and form, for layers that use them.
            clean: The clean version of each noisy recording, in the same order and form, for layers that use it.
            seed: Decides the sampling and the starting points. The global generator is not used.
            distributed: If ``torch.distributed`` is initialized, every process must call ``fit``, each with
                its share of the data, and all end with the same state. With False, a process fits alone.
            progress: Whether to show a bar while a network trains. By default it shows on a terminal.

        Returns:
            This front end.
        """
        return self._fit_input(data, labels, clean, seed=seed, distributed=distributed, progress=progress)

    def _fit_input(
        self, data: Iterable[Any], labels: Iterable[Any] | None, clean: Iterable[Any] | None, **options: Any
    ) -> Self:
        if self.extractor is None:
            self._refuse_lone_enhancer()
        else:
            if is_one_item(data):
                data, labels, clean = (
                    [data],
                    None if labels is None else [labels],
                    None if clean is None else [clean],
                )
            data = ExtractedFeatures("data", data, self.extract, device_of(self))
            if clean is not None:
                clean = ExtractedFeatures("clean", clean, self.extract, device_of(self))
        modes = {part: part.training for part in self.modules()}
        self.eval()
        try:
            self._fit_layers(data, labels=labels, clean=clean, **options)
        finally:
            for part, training in modes.items():
                part.training = training
        return self

    def _look_ahead(self) -> int:
        if self._left_out:
            raise CannotStream(
                f"This front end cannot stream, because that would leave out {self._left_out}. Do that work in a stage "
                "of its own, with a transform_chunk: see docs/extending.md."
            )
        if self.extractor is None:
            self._refuse_lone_enhancer()
            return self.layers._look_ahead()
        samples = 0
        for part in (self.extractor,) if self.enhancer is None else (self.enhancer, self.extractor):
            if not isinstance(part, Module):
                raise CannotStream(
                    f"{type(part).__name__} cannot stream, because it takes whole utterances. Leave it out, or if it "
                    "is causal wrap it in a torchheq.extend.Module with a transform_chunk: see docs/extending.md."
                )
            samples += part._look_ahead()
        if isinstance(self.extractor, Extractor):  # Its shift is rounded down to whole samples.
            shift = self.extractor._framing.shift
        elif self.sample_rate and self.frame_shift_ms:
            shift = round(self.extractor.sample_rate * self.frame_shift_ms / 1000)
        else:
            raise CannotStream(
                f"{type(self.extractor).__name__} cannot stream without the attributes sample_rate and frame_shift_ms."
            )
        samples += shift * self.layers._look_ahead()
        if self._resampler is not None:
            samples = (
                samples * self._resampler.sample_rate // self._resampler.new_rate
                + self._resampler._look_ahead()
            )
        return samples

    def transform_chunk(self, values: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        parts: Any = self._modules  # Their attributes are found only after a failed search, which is slow.
        layers = parts["layers"]
        chain = layers._modules.values() if type(layers) is Sequential else [layers]
        for part in self._resampler, parts.get("enhancer"), parts.get("extractor"), *chain:
            if part is not None:
                values, lengths = stream.through(part, values, lengths)
        return values, lengths

    def _refuse_lone_enhancer(self) -> None:
        if self.enhancer is not None:
            raise RuntimeError(
                "This front end has an enhancer but no extractor. For audio build FrontEnd(extractor, "
                "*front.layers, enhancer=front.enhancer); for features call front.layers."
            )

    def _enhance(self, waveforms: Tensor, lengths: Lengths) -> Tensor:
        return enhance(self.enhancer, self._enhancer_takes_lengths, waveforms, lengths)

    def extra_repr(self) -> str:
        return ""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Our own modules guard their precision themselves, and anyone else's is cast as its owner asks.
        nn.Module._apply(self, fn, recurse)
        return self

    def _config(self) -> dict[str, Any]:
        config = {"extractor": self.extractor, "layers": list(self.layers), "enhancer": self.enhancer}
        return config if self._resampler is None else config | {"resampler": self._resampler}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        options = dict(config)
        return cls(options.pop("extractor"), *options.pop("layers"), **options)

    # What the corpus jobs call. They extract features themselves, once.

    @property
    def _layer(self) -> FeatureLayer:
        """The only layer, or else the chain of them."""
        return self.layers[0] if len(self.layers) == 1 else self.layers

    def _fit_layers(self, data: Iterable[Any], *, progress: bool | None = None, **options: Any) -> None:
        """``fit``, on features."""
        check_vts(self.extractor, self.layers.modules())
        self._layer.fit(data, **options)

    def _untreated(self, features: Tensor) -> Tensor:
        """One utterance's extracted features, in the form that is comparable with the output."""
        return features

    def _digests(self) -> tuple[str, str, str]:
        """What identifies the layers, the extractor and the enhancer in a job's journal."""
        layer, extractor, enhancer = (
            digest(repr(part), () if part is None else part.state_dict().values())
            for part in (self._layer, self.extractor, self.enhancer)
        )
        return layer, extractor, enhancer
