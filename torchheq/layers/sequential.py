"""Chains of layers."""

from collections.abc import Iterator
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import Stream
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional import torchscript
from torchheq.functional.masks import finish


class Sequential(FeatureLayer):
    """Apply layers in turn, passing ``lengths`` along. ``fit`` fits each on the output of those before it.

    If ``fit`` is given ``clean=``, each layer transforms that data too for the layers after it. The exceptions are
    :class:`StereoHEQ`, :class:`SPLICE` and :class:`VTS`, which leave it as it is.

    Args:
        *layers: Feature layers. They can be indexed and iterated over.

    Example:
        >>> chain = Sequential(torchheq.CMVN(), torchheq.TableHEQ(3)).fit([torch.randn(50, 3)])
        >>> chain(torch.randn(20, 3)).shape, chain[1].is_fitted
        (torch.Size([20, 3]), True)
    """

    def __init__(self, *layers: FeatureLayer) -> None:
        super().__init__()
        size, unchanged = None, True  # The features that reach a layer, and whether they are the input's.
        for index, layer in enumerate(layers):
            if not isinstance(layer, FeatureLayer):
                raise TypeError(
                    f"Sequential takes torchheq feature layers as separate arguments, but argument {index} "
                    f"is a {type(layer).__name__}."
                )
            if size is not None and layer.num_features not in (None, size):
                raise ValueError(
                    f"Layer {index} ({type(layer).__name__}) takes {layer.num_features} features, but the "
                    f"layers before it give {size}."
                )
            if size is None and unchanged:
                self.num_features = layer.num_features
            size = size or layer.num_features
            unchanged = unchanged and size is None and layer._output_size(1) == 1
            size = size and layer._output_size(size)
            self.add_module(str(index), layer)

    def __iter__(self) -> Iterator[FeatureLayer]:
        return cast(Iterator[FeatureLayer], iter(self._modules.values()))

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, index: int | slice) -> FeatureLayer:
        return Sequential(*list(self)[index]) if isinstance(index, slice) else list(self)[index]

    def extra_repr(self) -> str:
        return ""

    def _config(self) -> dict[str, Any]:
        return {"layers": list(self)}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(*config["layers"])

    @property
    def fit_keywords(self) -> frozenset[str]:
        return frozenset().union(*(layer._fit_keywords for layer in self))

    def output_size(self, num_features: int) -> int:
        for layer in self:
            num_features = layer._output_size(num_features)
        return num_features

    def _advance(self, batch: Batch) -> Batch:
        for layer in self:
            batch = layer._advance(batch)
        return batch

    def learn(self, data: TrainingData) -> None:
        for layer in self:
            self.learn_inner(layer, data)
            data = data.map(layer._advance)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        layers: Any = self._modules  # The compiler of torch 2.7 cannot iterate over `self`.
        for layer in layers.values():
            features = layer(features, lengths)
        return features if self._modules else finish(features, features, lengths)

    def _look_ahead(self) -> int:
        return sum(layer._look_ahead() for layer in self)

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        for layer in self:
            features, lengths = stream.through(layer, features, lengths)
        return features if self._modules else finish(features, features, lengths), lengths

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            for layer in self.children():
                features = layer(features, lengths)
        else:  # In Python, `children` gives a layer only once, however often it stands in the chain.
            features = self._transform(features, lengths)
        return torchscript.finish(features, features, lengths)
