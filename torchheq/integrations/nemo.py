"""Use a layer in NeMo's preprocessor, the module that turns audio into ``(batch, feature, time)`` features.

NeMo builds only the classes on a list of its own. Importing this module adds ``Preprocessor`` to that list.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchheq.compat.loaders import caller_in
from torchheq.functional.masks import frame_mask
from torchheq.integrations._common import CAUSAL, build_layer, refuse_script

try:
    from nemo.collections.asr.modules import AudioToMelSpectrogramPreprocessor
    from nemo.core.classes import common, typecheck
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"torchheq.integrations.nemo needs NeMo: pip install 'nemo-toolkit[asr]' ({error}).", name=error.name
    ) from error

__all__ = ["Preprocessor", "connect"]

Decoder = TypeVar("Decoder")

# These build a second preprocessor from the model's configuration, without the model's weights.
_REBUILDERS = "nemo.collections.asr.parts.utils.streaming_utils", "nemo.collections.asr.inference."


class Preprocessor(AudioToMelSpectrogramPreprocessor):
    """NeMo's ``AudioToMelSpectrogramPreprocessor``, with a layer in the place of its normalization.

    The layer trains with the model and is saved in its checkpoints and ``.nemo`` files.

    Args:
        layer: The name of a feature layer's class. The layer itself becomes ``.layer``.
        layer_options: The layer's arguments, except for ``num_features``, which is filled in. An argument that is
            itself a layer is written ``{"layer": name, **options}``.
        normalize: Leave this as ``"NA"``, which is NeMo's word for no normalization of its own.
        **options: The other arguments of NeMo's class, such as ``features`` and ``window_size``.
    """

    __prepare_scriptable__ = refuse_script

    def __init__(
        self,
        layer: str = "LearnableHEQ",
        layer_options: Mapping[str, Any] | None = None,
        *,
        normalize: str | None = "NA",
        **options: Any,
    ) -> None:
        if normalize not in ("NA", "None", None):
            raise ValueError(f"The layer takes the place of normalize: {normalize}. Set normalize: NA.")
        super().__init__(normalize="NA", **options)
        # NeMo wraps this method in no_grad for each instance, which neither pickles nor follows a deep copy.
        self.featurizer.__dict__.pop("forward", None)
        size = self.featurizer.nfilt * self.featurizer.frame_splicing
        self.layer = build_layer(layer, layer_options or {}, size)
        # Buffered inference asks for "None" in order to normalize by mean and variance afterwards.
        self._is_for_buffers = normalize == "None"
        self._lacks_weights = caller_in(*_REBUILDERS) is not None

    def log_mels(self, input_signal: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the layer is given and is fitted on: ``(batch, time, feature)`` features, and their lengths."""
        with torch.no_grad():
            features, lengths = self.get_features(input_signal.float(), length)
        return features.mT, lengths

    @typecheck()
    def forward(self, input_signal: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        """Turn ``(batch, sample)`` audio into ``(batch, feature, time)`` features, and their lengths."""
        if self._is_for_buffers or self._lacks_weights:
            raise RuntimeError(
                "NeMo's buffered and streaming decoders build their own preprocessor, without the layer's weights, "
                "and may normalize each buffer again. Pass a FrameBatchASR or a CacheAwareStreamingAudioBuffer "
                f"to torchheq.integrations.nemo.connect first. For live audio, train with {CAUSAL}, and call "
                "its stream. (In a model's own configuration, write normalize: NA and not None.)"
            )
        features, lengths = self.log_mels(input_signal, length)
        output = self.layer(features, lengths)
        output = torch.where(
            frame_mask(lengths, output.shape[1])[..., None], output, self.featurizer.pad_value
        )
        return output.mT.contiguous().to(self.dtype_sentinel_tensor.dtype), lengths

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._lacks_weights = False


def connect(decoder: Decoder) -> Decoder:
    """Make one of NeMo's buffered decoders use the model's own layer, instead of normalizing each buffer.

    These decoders compute a file's features before they cut them up, so the layer sees the whole file. The silence
    that ``read_audio_file`` adds at the end counts as part of the file.

    ``StreamingFeatureBufferer`` and the pipelines of ``nemo.collections.asr.inference`` cannot be connected, and
    raise an error. For live audio, train with a causal layer and call its ``stream`` yourself.

    Args:
        decoder: A ``FrameBatchASR``, one of its subclasses, or a ``CacheAwareStreamingAudioBuffer``.

    Returns:
        The same decoder.
    """
    model = getattr(decoder, "asr_model", None) or getattr(decoder, "model", None)
    theirs, ours = getattr(decoder, "preprocessor", None), getattr(model, "preprocessor", None)
    if not (isinstance(theirs, Preprocessor) and isinstance(ours, Preprocessor)):
        raise TypeError(
            "connect takes a FrameBatchASR or a CacheAwareStreamingAudioBuffer whose model has torchheq's "
            f"Preprocessor, but got a {type(decoder).__name__} without one."
        )
    theirs.layer, theirs._is_for_buffers, theirs._lacks_weights = ours.layer, False, False
    if bufferer := getattr(decoder, "frame_bufferer", None):
        bufferer.normalize_frame_buffers = _leave_buffers
    return decoder


def _leave_buffers(frame_buffers: Any, norm_consts: Any) -> None:
    """Stand in for the normalization of each buffer by its mean and variance."""


# Releases of NeMo that have no such list build any class.
getattr(common, "ALLOWED_TARGET_PREFIXES", []).append(f"{__name__}.Preprocessor")
