"""Checks that the parts of a ``FrontEnd`` are of the right kinds and suit each other."""

from typing import Any, NoReturn

from torch import nn

from torchheq.audio._extractor import Extractor
from torchheq.audio.resample import Resample
from torchheq.core.hooks import is_ours
from torchheq.core.layer import FeatureLayer
from torchheq.layers.sequential import Sequential


def check_kinds(extractor: Any, enhancer: Any, resampler: Any) -> None:
    """Raise if a part is not what its argument asks for, or if the enhancer is for another sample rate."""
    for name, part, example in ("extractor", extractor, "MFCC"), ("enhancer", enhancer, "MMSELSA"):
        if isinstance(part, Resample):
            raise TypeError(f"A Resample cannot be the {name}. Pass it as resampler=.")
        if isinstance(part, FeatureLayer) or not isinstance(part, nn.Module | None):
            raise TypeError(
                f"{name} must be None or a module that takes waveforms, such as torchheq.{example}(16000), but "
                f"got {part!r}. The layers follow the extractor: FrontEnd(extractor, *layers)."
            )
    rates = [getattr(part, "sample_rate", None) for part in (enhancer, extractor)]
    if None not in rates and rates[0] != rates[1]:
        raise ValueError(
            f"The enhancer is for {rates[0]} Hz, not the extractor's {rates[1]} Hz. Build both for one rate."
        )
    if not isinstance(resampler, Resample | None):
        refuse_resampler(resampler)


def refuse_resampler(resampler: object) -> NoReturn:
    raise TypeError(f"resampler must be None or a torchheq.Resample, but got {resampler!r}.")


def input_rate(resampler: Resample | None, extractor: nn.Module | None) -> int | None:
    """The sample rate that the chain takes, if that is known. The resampler must give the extractor's."""
    rate = getattr(extractor, "sample_rate", None)
    if resampler is None:
        return rate
    if resampler.new_rate != rate:
        raise ValueError(
            f"The resampler gives {resampler.new_rate} Hz, but the extractor's sample_rate is {rate}."
        )
    return resampler.sample_rate


def output_size(extractor: nn.Module | None, layers: Sequential) -> int | None:
    """The size of the chain's frames, if that is known. Each layer must take as many features as reach it."""
    size = getattr(extractor, "num_features", None) or layers.num_features
    for index, layer in enumerate(layers):
        if size and layer.num_features not in (None, size):
            raise ValueError(
                f"Layer {index} ({type(layer).__name__}) takes {layer.num_features} features, but "
                f"{type(layers[index - 1] if index else extractor).__name__} before it gives {size}."
            )
        size = size or layer.num_features
        size = size and layer._output_size(size)
    return size


def left_out_of_streams(front: nn.Module) -> str | None:
    """Name a method by which a subclass of one of our stages changes the offline result, and not the streamed one."""
    for stage in front, *(part for part in front.modules() if isinstance(part, Extractor | FeatureLayer)):
        for cls in type(stage).__mro__:
            if is_ours(cls) or "_step" in vars(cls):
                break
            for name in ("forward", "extract") if stage is front else ("forward",):
                if name in vars(cls):
                    return f"{cls.__name__}.{name}"
    return None
