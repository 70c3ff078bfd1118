"""Many live streams that come and go, served in one batch."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchheq.audio.front_end import FrontEnd
from torchheq.audio.waveform_heq import WaveformHEQ
from torchheq.core.layer import FeatureLayer
from torchheq.core.module import device_of
from torchheq.core.stream import State

_LARGEST = 1e9  # No sound is this loud on any scale, and a power spectrum of it is still finite.


class StreamPool:
    """Serves any number of live streams, such as calls, each of which you name by a key of your choice.

    Each call of :meth:`feed` takes the next chunk of some streams, and runs them as one batch. A new key starts a
    stream. Apart from rounding, a stream gets the features that it would get alone, whichever streams share its
    batches. A pool is for one thread at a time, but several pools may share a module.

    Args:
        module: A front end, a feature layer or a `WaveformHEQ` that streams. Chunks are sent to its device.

    Attributes:
        states: The state of each open stream, by its key. Delete an entry to drop a stream. To continue a stream in
            another pool with the same module, move its entry to that pool's ``states``.

    Example:
        >>> pool = StreamPool(torchheq.FrontEnd(torchheq.LogMel(16000)))
        >>> chunks = {"line 1": torch.zeros(800), "line 2": torch.full((320,), torch.nan)}
        >>> features, errors = pool.feed(chunks)
        >>> features["line 1"].shape, list(errors)
        (torch.Size([3, 23]), ['line 2'])
    """

    def __init__(self, module: FrontEnd | FeatureLayer | WaveformHEQ) -> None:
        if not isinstance(module, FrontEnd | FeatureLayer | WaveformHEQ):
            raise TypeError(
                f"module must be a FrontEnd or a feature layer, or a WaveformHEQ, but got a {type(module).__name__}."
            )
        module._look_ahead()
        self.module, self._device = module, device_of(module)
        self.states: dict[Any, State] = {}
        self._takes_audio = isinstance(module, WaveformHEQ) or (
            isinstance(module, FrontEnd) and module.extractor is not None
        )
        self._width = (module.layers if isinstance(module, FrontEnd) else module).num_features
        self._first: State | None = None

    @torch.no_grad()
    def feed(
        self, chunks: Mapping[Any, Tensor], final: Collection[Hashable] = ()
    ) -> tuple[dict[Any, Tensor], dict[Any, ValueError]]:
        """Take the next chunk of some streams, and return ``(features, errors)``, each by the streams' keys.

        A chunk that cannot be used, such as one with a NaN, gets an entry in ``errors`` instead of ``features``.
        Its stream stays open and as it was, and the other streams are served as usual.

        Args:
            chunks: Samples of shape ``(sample,)``, in any number, or ``(time, feature)`` for a feature layer.
            final: The keys in ``chunks`` whose streams end here. Their last frames come out, and their states are
                deleted. To end a stream that has no more audio, give it an empty chunk.
        """
        if isinstance(final, str | bool) or any(key not in chunks for key in final):
            raise ValueError(f"final must be a list or a set of keys that are in chunks, but got {final!r}.")
        errors = {
            key: ValueError(f"The chunk of stream {key!r} {problem}")
            for key, chunk in chunks.items()
            if (problem := self._find_problem(chunk))
        }
        if not (keys := [key for key in chunks if key not in errors]):
            return {}, errors

        batch = pad_sequence([chunks[key].float() for key in keys], batch_first=True).to(self._device)
        if self._first is None:
            self._first = self.module.stream(batch[:1, :0], lengths=[0])[1]
        rows = (self.states.get(key, self._first) for key in keys)
        state = tuple(torch.cat(tensors) for tensors in zip(*rows, strict=True))
        ends, lengths = [key in final for key in keys], [len(chunks[key]) for key in keys]
        output, counts, state = self.module.stream(batch, state, ends, lengths=lengths, return_lengths=True)

        features = {}
        for row, (key, count) in enumerate(zip(keys, counts.tolist(), strict=True)):
            features[key] = output[row, :count]
            # Copies, since a view would keep the whole batch alive for as long as this stream is idle.
            self.states[key] = tuple(tensor[row : row + 1].clone() for tensor in state)
            if ends[row]:
                del self.states[key]
        return features, errors

    def _find_problem(self, chunk: Any) -> str | None:
        if not isinstance(chunk, Tensor) or not chunk.is_floating_point():
            return f"must be a floating-point tensor, but is of type {getattr(chunk, 'dtype', type(chunk))}."
        if self._takes_audio and chunk.ndim != 1:
            return f"must have shape (sample,), but has {tuple(chunk.shape)}. Choose one channel."
        if not self._takes_audio and (chunk.ndim != 2 or self._width not in (None, chunk.shape[1])):
            return f"must have shape (time, {self._width or 'feature'}), but has {tuple(chunk.shape)}."
        if chunk.numel() and not chunk.abs().max().item() < _LARGEST:
            return (
                f"has a NaN, an infinity or a value over {_LARGEST:g}. Leave it out, or replace those values."
            )
        if not self._takes_audio:  # A layer that takes any width gets that of the first good chunk.
            self._width = chunk.shape[1]
        return None
