"""Put a feature layer inside Hugging Face's Whisper or Speech2Text, so that it trains, saves and loads with them.

A model with a layer is a subclass of the original, with a subclass of its configuration. Importing this module
registers both with transformers' ``Auto`` classes, and lets the original class's ``from_pretrained`` hand such a
model over to the subclass. That is the only change made to transformers. It was written for version 5.27.
"""

import copy
import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import pad

from torchheq.audio._warn import warn_once
from torchheq.backends.modes import is_captured
from torchheq.core.layer import FeatureLayer
from torchheq.files.model_file import _build, _describe, _NewerError, _UnregisteredError
from torchheq.integrations._common import check_layer
from torchheq.integrations.layouts import ChannelsFirst, Masked

__all__ = ["attach"]

# A saved configuration has this text in the place of its number of features. Any code that does not know about the
# layer then fails and quotes it. An unknown model type alone would only make the original class warn.
_NOTICE = "This model holds a torchheq layer. Import torchheq.integrations.transformers before you load it."


def attach(model: Any, layer: FeatureLayer) -> Any:
    """Put ``layer`` in front of the encoder of a Whisper or Speech2Text model, and return the model.

    The layer sees the frames of each utterance without their padding, in training and in ``generate`` alike.
    Whisper's own SpecAugment runs after it, and audio over 30 s is equalized one window at a time.
    ``save_pretrained`` stores the layer. ``from_pretrained`` and ``pipeline`` load the saved model once this
    module has been imported. Without that import they raise an error, so the model never runs without its layer.

    Args:
        model: A ``WhisperForConditionalGeneration`` or a ``Speech2TextForConditionalGeneration``. It is changed in
            place. Attach the layer before you wrap the model or build its optimizer.
        layer: A feature layer that keeps the number of features. It becomes ``model.get_encoder().normalize.layer``.

    Raises:
        TypeError: If the model is of another class, or the layer could not be saved.
        ValueError: If the model already has a layer, or the layer's size does not suit the model.
    """
    if isinstance(model, _WithLayer):
        raise ValueError("This model already has a layer. To use several, attach one torchheq.Sequential.")
    if type(model) not in _SUBCLASSES:
        raise TypeError(
            f"attach takes a {' or a '.join(cls.__name__ for cls in _SUBCLASSES)}, but got a "
            f"{type(model).__name__}. Attach the layer before you wrap the model. For other models, see Masked in "
            "docs/toolkits.md."
        )
    if "forward" in vars(model):
        raise ValueError(
            "This model's forward has been replaced, as by Accelerate's device_map, and would bypass the layer. "
            "Attach the layer to a model that was loaded without that, save it, and load the result as you like."
        )
    cls = _SUBCLASSES[type(model)]
    size = getattr(model.config, cls.config_class.size_field)
    if check_layer(layer).num_features not in (None, size) or layer._output_size(size) != size:
        taken = layer.num_features or size
        raise ValueError(
            f"The model takes {size} features, but this {type(layer).__name__} turns {taken} into "
            f"{layer._output_size(taken)}. Use a layer that takes and gives {size}."
        )

    original, config = model.config, copy.deepcopy(model.config)  # Other models may share the original.
    config.torchheq_layer = _describe(layer)
    config.__class__ = cls.config_class
    for part in model.modules():
        if getattr(part, "config", None) is original:
            part.config = config
    model.__class__ = cls
    model._insert(layer.to(model.device))
    return model


class _Config:
    """The part of a configuration that records the layer's class and arguments, as ``torchheq_layer``."""

    size_field: ClassVar[str]
    original_type: ClassVar[str]

    def __post_init__(self, **options: Any) -> None:
        super().__post_init__(**options)  # type: ignore[misc]
        # The class's type is the one that is saved. `pipeline` and `generate` read the instance's.
        self.model_type = self.original_type

    def to_diff_dict(self) -> dict[str, Any]:
        saved = super().to_diff_dict()  # type: ignore[misc]
        return saved | {self.size_field: _NOTICE, "torchheq_num_features": getattr(self, self.size_field)}

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **options: Any) -> Any:
        fields = dict(config_dict)
        if "torchheq_num_features" in fields:
            fields[cls.size_field] = fields.pop("torchheq_num_features")
        return super().from_dict(fields, **options)  # type: ignore[misc]


class _WhisperConfig(_Config, transformers.WhisperConfig):
    model_type = "torchheq_whisper"  # type: ignore[misc]
    size_field = "num_mel_bins"
    original_type = "whisper"


class _Speech2TextConfig(_Config, transformers.Speech2TextConfig):
    model_type = "torchheq_speech_to_text"  # type: ignore[misc]
    size_field = "input_feat_per_channel"
    original_type = "speech_to_text"


class _WithLayer:
    """The part of a model that builds its layer from the configuration, and keeps that up to date."""

    config: Any
    model: Any
    _keep_in_fp32_modules_strict: Any = ("encoder.normalize",)

    def __init__(self, config: Any) -> None:
        if not hasattr(config, "torchheq_layer"):
            raise ValueError(
                "This model was saved without a layer. Load it by its own class, then call attach."
            )
        super().__init__(config)  # type: ignore[call-arg]
        try:
            self._insert(_build(config.torchheq_layer))
        except _NewerError as error:
            raise ValueError(f"This model's layer has {error}. Upgrade torchheq.") from None
        except _UnregisteredError as error:
            raise ValueError(
                f"This model's layer is a {error}. Before loading, import the code that registers that class."
            ) from None

    def _insert(self, layer: FeatureLayer) -> None:
        # `generate` calls the encoder directly, so that is where the layer must be.
        encoder = self.model.encoder
        is_whisper = isinstance(self, WhisperForConditionalGeneration)
        adapter = _WhisperAdapter(layer, keep_padding=True) if is_whisper else Masked(layer)
        encoder.normalize = adapter.train(encoder.training)
        encoder.register_forward_pre_hook(_before_encoder, with_kwargs=True)

    def save_pretrained(self, *arguments: Any, **options: Any) -> Any:
        # One of the layer's arguments may have been changed since it was attached.
        self.config.torchheq_layer = _describe(self.model.encoder.normalize.layer)
        return super().save_pretrained(*arguments, **options)  # type: ignore[misc]


class _Call(threading.local):
    """What this thread's present call of a Whisper knows, and transformers does not pass down to the encoder."""

    mask: Tensor | None = None  # That of the whole recordings which `generate` was given.
    is_equalized = False

    @contextmanager
    def set(self, name: str, value: Any) -> Iterator[None]:
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)


_call = _Call()


def _before_encoder(encoder: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    options = dict(zip(["input_features", "attention_mask"], arguments, strict=False)) | options
    features = encoder.normalize(options.pop("input_features"), mask=options.get("attention_mask"))
    return (features,), options


class _WhisperAdapter(ChannelsFirst):
    """Equalizes a window once, however many of the model's methods it passes through."""

    def forward(self, features: Tensor, lengths: Any = None, mask: Tensor | None = None) -> Tensor:
        if _call.is_equalized:
            return features
        if mask is None and lengths is None:
            # Within `generate`, only language detection comes without a mask, and it reads the first window.
            mask = self.find_mask(features) if _call.mask is None else _call.mask[:, : features.shape[2]]
        return super().forward(features, lengths, mask)

    def find_mask(self, features: Tensor) -> Tensor:
        """Whisper's extractor pads with silence, which becomes a run of one value at the end of the features."""
        is_sound = (features != features[:, -1:, -1:]).any(1)
        mask = is_sound.flip(1).cumsum(1).flip(1) > 0
        if not is_captured():
            warn_once(
                self,
                "Whisper got no attention_mask, so its torchheq layer takes the silence at the end of the features "
                "for padding. That can differ from the mask by a few frames. Call the feature extractor with "
                "return_attention_mask=True, and keep the mask in your batches.",
            )
        return mask


# The two subclasses keep their parents' names, by which `pipeline` chooses how to decode.
class WhisperForConditionalGeneration(_WithLayer, transformers.WhisperForConditionalGeneration):
    """Whisper with a layer. Its parent gives the encoder no mask in training, and that of all windows in decoding."""

    config_class = _WhisperConfig

    @functools.wraps(transformers.WhisperForConditionalGeneration.forward)  # `Trainer` reads the signature.
    def forward(
        self,
        input_features: Tensor | None = None,
        attention_mask: Tensor | None = None,
        *rest: Any,
        **options: Any,
    ) -> Any:
        if input_features is None or options.get("encoder_outputs") is not None:
            return super().forward(input_features, attention_mask, *rest, **options)
        features = self.model.encoder.normalize(input_features, mask=attention_mask)
        with _call.set("is_equalized", True):
            return super().forward(features, attention_mask, *rest, **options)

    @functools.wraps(transformers.WhisperForConditionalGeneration.generate)
    def generate(self, input_features: Tensor | None = None, *rest: Any, **options: Any) -> Any:
        mask = options.get("attention_mask")
        if mask is None and input_features is not None and not _call.is_equalized:
            mask = self.model.encoder.normalize.find_mask(input_features)
        with _call.set("mask", mask):
            return super().generate(input_features, *rest, **options)

    def generate_with_fallback(self, *, segment_input: Tensor | None, **options: Any) -> Any:  # type: ignore[override]
        """Decode one window of each recording that is not yet finished. ``seek`` says where the windows start."""
        if segment_input is not None and _call.mask is not None:
            seek, size = options["seek"].tolist(), segment_input.shape[2]
            copies = len(seek) // len(_call.mask)  # Each recording is there `num_return_sequences` times.
            padded = pad(_call.mask, (0, size))
            mask = torch.stack(
                [padded[row // copies, seek[row] :][:size] for row in options["batch_idx_map"]]
            )
            segment_input = self.model.encoder.normalize(segment_input, mask=mask)
        with _call.set("is_equalized", True):
            return super().generate_with_fallback(segment_input=segment_input, **options)


class Speech2TextForConditionalGeneration(_WithLayer, transformers.Speech2TextForConditionalGeneration):
    """Speech2Text with a layer."""

    config_class = _Speech2TextConfig


_SUBCLASSES: dict[type[nn.Module], Any] = {
    transformers.WhisperForConditionalGeneration: WhisperForConditionalGeneration,
    transformers.Speech2TextForConditionalGeneration: Speech2TextForConditionalGeneration,
}


def _register(original: Any, subclass: Any) -> None:
    config, load = subclass.config_class, original.from_pretrained.__func__
    transformers.AutoConfig.register(config.model_type, config, exist_ok=True)
    transformers.AutoModelForSpeechSeq2Seq.register(config, subclass, exist_ok=True)

    @functools.wraps(load)
    def from_pretrained(cls: type, *arguments: Any, **options: Any) -> Any:
        if cls is not original or not _has_layer(*arguments[:1], **options):
            return load(cls, *arguments, **options)
        return load(subclass, *arguments, **options)

    original.from_pretrained = classmethod(from_pretrained)


def _has_layer(pretrained_model_name_or_path: Any = None, config: Any = None, **options: Any) -> bool:
    """Whether the arguments of ``from_pretrained`` name a model that has a layer."""
    if isinstance(config, transformers.PreTrainedConfig):
        return isinstance(config, _Config)
    names = "cache_dir", "force_download", "local_files_only", "proxies", "revision", "subfolder", "token"
    where = {name: options[name] for name in names if name in options}
    saved, _ = transformers.PreTrainedConfig.get_config_dict(config or pretrained_model_name_or_path, **where)
    return "torchheq_layer" in saved


for _original, _subclass in _SUBCLASSES.items():
    _register(_original, _subclass)
