"""Use a layer in ESPnet2, which builds its normalizer from YAML and expects it to return the lengths too."""

import os
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchheq.compat.loaders import caller_in
from torchheq.core.layer import FeatureLayer
from torchheq.files.model_file import load
from torchheq.functional.masks import check_lengths
from torchheq.integrations._common import (
    CAUSAL,
    build_layer,
    check_layer,
    first_state,
    refuse_script,
)

try:
    from espnet2.layers.abs_normalize import AbsNormalize
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchheq.integrations.espnet needs ESPnet. Install torchheq into ESPnet's environment.",
        name=error.name,
    ) from error

__all__ = ["Normalize", "connect"]

Decoder = TypeVar("Decoder")

_CHUNKED = (
    "espnet2.bin.asr_inference_streaming",
    "espnet2.bin.st_inference_streaming",
    "espnet2.asr_transducer.frontend.online_audio_processor",
)


class Normalize(AbsNormalize):
    """Apply a layer instead of ESPnet2's ``UtteranceMVN`` or ``GlobalMVN``. Padding comes out as 0.

    The arguments are the keys of ``normalize_conf`` in the training configuration. ESPnet's ``init`` option, which
    draws a model's starting weights, does not change the layer's parameters.

    ESPnet applies SpecAugment before the layer. With HEQ, a masked band therefore comes out as the median of the
    reference distribution. Masked frames shift the ranks of the others, as they shift the mean in ``UtteranceMVN``.

    Args:
        layer: A feature layer, or the name of its class, such as ``"LearnableHEQ"``.
        model_file: A file that :func:`torchheq.save` or ``torchheq fit`` wrote. Give either this or ``layer``.
        **options: The arguments of the named class, such as ``num_features``.
    """

    __prepare_scriptable__ = refuse_script

    def __init__(
        self,
        layer: FeatureLayer | str | None = None,
        *,
        model_file: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if (layer is None) == (model_file is None):
            raise ValueError("Give either layer, such as 'LearnableHEQ', or model_file, but not both.")
        built: Any
        if isinstance(layer, str):
            built = build_layer(layer, options)
        elif options:
            raise TypeError(f"{', '.join(options)} can be given only with the name of a layer.")
        else:
            built = layer if model_file is None else load(model_file)
        self.layer = check_layer(built)
        self._initial = {name: value.detach().clone() for name, value in self.layer.named_parameters()}

    def forward(self, input: Tensor, input_lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Transform ``(batch, time, feature)`` features; return them and their lengths in frames."""
        if input.ndim != 3:
            raise ValueError(f"input must have shape (batch, time, feature), but has {tuple(input.shape)}.")
        if _is_chunk() and first_state(self.layer, input) != ():
            raise RuntimeError(
                f"ESPnet's streaming decoder normalizes each chunk by itself, so {type(self.layer).__name__} "
                f"would not give the features that the model was trained on. Train with {CAUSAL}, and pass "
                "the Speech2TextStreaming to torchheq.integrations.espnet.connect. Or decode whole utterances."
            )
        lengths = check_lengths(None, input) if input_lengths is None else input_lengths
        return self.layer(input, lengths), lengths

    def espnet_initialization_fn(self) -> None:
        """Undo ESPnet's ``init`` option, which fills every matrix of the model with random numbers."""
        self.layer.load_state_dict(self._initial, strict=False)


def connect(decoder: Decoder) -> Decoder:
    """Make a ``Speech2TextStreaming`` keep a causal layer's state from one chunk to the next.

    The encoder then gets the features that it would get from the whole utterance, however the audio is cut.

    Args:
        decoder: The ``Speech2TextStreaming``. Its model must have a :class:`Normalize`, whose layer is taken out of
            the model and called by the decoder from then on.

    Returns:
        The same decoder.
    """
    model: Any = getattr(decoder, "asr_model", None) or getattr(decoder, "st_model", None)
    extract: Any = getattr(decoder, "apply_frontend", None)
    if extract is None or not isinstance(getattr(model, "normalize", None), Normalize):
        raise TypeError(
            "connect takes, once, a Speech2TextStreaming whose model has torchheq's Normalize, but got a "
            f"{type(decoder).__name__} without one."
        )
    layer = model.normalize.layer
    like = torch.empty(1, 0, layer.num_features or 1, device=next(model.parameters()).device)
    if first_state(layer, like) is None:
        raise ValueError(
            f"{type(layer).__name__} needs frames that have not yet arrived, so it cannot be decoded in chunks. "
            f"Train with {CAUSAL}, or decode whole utterances."
        )

    # ESPnet's chunks overlap until this method trims them, so the layer must come after it.
    def apply_frontend(speech: Tensor, prev_states: Any = None, is_final: bool = False) -> tuple[Any, ...]:
        features, lengths, states = extract(speech, prev_states, is_final=is_final)
        state = (prev_states or {}).get("torchheq")
        if features is not None:
            features, state = layer.stream(features, state)
        return features, lengths, states and {**states, "torchheq": state}

    model.normalize = None
    vars(decoder)["apply_frontend"] = apply_frontend
    return decoder


def _is_chunk() -> bool:
    """Whether a streaming decoder is calling with less than a whole utterance."""
    frame = caller_in(*_CHUNKED)
    if frame is None or frame.f_code.co_name not in ("apply_frontend", "compute_features"):
        return False
    return frame.f_locals.get("prev_states", ()) is not None or not frame.f_locals["is_final"]
