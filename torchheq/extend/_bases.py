"""The base classes for users: the package's own, with public names for what a subclass writes and calls.

The public names are not on the package's classes, where they would clash with the attributes of existing subclasses.
"""

from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from torchheq._component import Component
from torchheq._stream import CannotStream, Stream
from torchheq.layers import base, learnable, reference
from torchheq.layers import cdf as cdfs
from torchheq.statistics.data import TrainingData


class Module(Component):
    """The base of anything that a model file can hold, such as an enhancer or an extractor.

    Keep each argument of the constructor in an attribute of the same name. It may be a number, a string, None,
    another such module, or a list of them.

    Attributes:
        look_ahead: Set this to the steps of input (samples or frames) that ``transform_chunk`` awaits after an
            output's first.
    """

    look_ahead = 0

    def transform_chunk(self, values: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        """Write this in an enhancer, an extractor or a `FeatureLayer` that streams, to give ``(output, lengths)``.

        Keep all state in ``stream``. A stream of length 0 must stay as it was.
        """
        raise CannotStream.because(self, self._causal_alternative)

    def _look_ahead(self) -> int:
        return (
            super()._look_ahead() if type(self).transform_chunk is Module.transform_chunk else self.look_ahead
        )

    def _step(self, values: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        result = self.transform_chunk(values, lengths, stream)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{type(self).__name__}.transform_chunk must return (output, lengths).")
        return result

    def register_state(self, name: str, value: Tensor, *, trainable: bool = False) -> None:
        """Keep a tensor that fitting or training fills, in a buffer or a parameter. Read it by ``.to(features)``."""
        self._register_state(name, value, trainable=trainable)

    def register_constant(self, name: str, compute: Callable[[], Tensor]) -> None:
        """Keep the float32 result of ``compute()``, which follows from the arguments and is never stored."""
        self._register_constant(name, compute)


class _Learner(base.FeatureLayer, Module):
    fit_keywords: ClassVar[tuple[str, ...]] = ()

    def learn(self, data: TrainingData) -> None:
        """Write this to fill the state from training data, in place. ``fit`` calls it."""

    def learn_inner(self, layer: base.FeatureLayer, data: TrainingData) -> None:
        """Call this in ``learn`` to fit a layer that is part of this one."""
        layer._fit_on(data)

    def _fit(self, data: TrainingData) -> None:
        super()._fit(data)
        self.learn(data)

    @property
    def _fit_keywords(self) -> frozenset[str]:
        return frozenset(self.fit_keywords)


class FeatureLayer(_Learner):
    """The base of any layer. It checks the input, sets the precision and keeps track of fitting.

    Args:
        num_features: Size of the last axis, or None if any will do.
        needs_fit: True if the layer raises until it is fitted, False if it can be fitted and works before,
            and None if it has nothing to learn.

    Attributes:
        fit_keywords: Set this to those of ``"labels"`` and ``"clean"`` that ``learn`` reads from a batch's `extras`.
    """

    def __init__(self, num_features: int | None = None, *, needs_fit: bool | None = None) -> None:
        super().__init__(num_features, needs_fit=needs_fit)
        self.needs_fit = needs_fit

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Write this to map a float32 or float64 ``(batch, time, feature)`` tensor, whose padding holds anything.

        Start with :func:`sanitize` and end with :func:`finish`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define transform(features, lengths).")

    def output_size(self, num_features: int) -> int:
        """Write this if the number of features changes."""
        return num_features

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.transform(features, lengths)

    _look_ahead = Module._look_ahead
    _step = Module._step  # type: ignore[assignment]

    def _output_size(self, num_features: int) -> int:
        return self.output_size(num_features)


class CDF(_Learner, cdfs.CDF):
    """The base of a layer that the HEQ layers take as their ``cdf``. Its arguments are those of `FeatureLayer`."""

    def __init__(self, num_features: int | None = None, *, needs_fit: bool | None = None) -> None:
        super().__init__(num_features, needs_fit=needs_fit)
        self.needs_fit = needs_fit

    def transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None) -> Tensor:
        """Write this to give each frame's CDF value, counting frames by their ``(batch, time)`` weights if given."""
        raise NotImplementedError(f"{type(self).__name__} must define transform(features, lengths, weights).")

    def _transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
        return self.transform(features, lengths, weights)


class ReferenceHEQ(_Learner, reference.ReferenceHEQ):
    """The base of HEQ to a distribution of your own. Masking, windows, streaming and gradients come from ``cdf``."""

    def __init__(
        self, num_features: int | None = None, cdf: cdfs.CDF | None = None, *, needs_fit: bool | None = None
    ) -> None:
        super().__init__(num_features, cdf, needs_fit=needs_fit)
        self.needs_fit = needs_fit

    def curve(self, probabilities: Tensor) -> Tensor:
        """Write this to give the finite quantiles at ``(..., feature)`` probabilities, which include 0 and 1."""
        raise NotImplementedError(f"{type(self).__name__} must define curve(probabilities).")

    def _curve(self, levels: Tensor) -> Tensor:
        return self.curve(levels)


class BasisHEQ(_Learner, reference.BasisHEQ):
    """The base of HEQ to a least-squares sum of fixed functions, which can be trained and given to `MLAdaptedHEQ`.

    The constructor calls ``basis``, so set what that needs first.
    """

    def __init__(self, num_features: int, cdf: cdfs.CDF | None = None, trainable: bool = False) -> None:
        super().__init__(num_features, cdf, trainable)
        self._start()

    def basis(self, probabilities: Tensor) -> Tensor:
        """Write this to give each function's value at the probabilities, on a new last axis."""
        raise NotImplementedError(f"{type(self).__name__} must define basis(probabilities).")

    def _basis(self, levels: Tensor) -> Tensor:
        return self.basis(levels)


class LearnableHEQ(learnable.LearnableHEQ, Module):
    """The base of a `LearnableHEQ` that finds its CDF values in another way. It takes whole utterances."""

    def __init__(
        self, num_features: int, *, temperature: float = 0.2, curvature: float = 7.0, blend: float = 0.8
    ) -> None:
        super().__init__(num_features, temperature=temperature, curvature=curvature, blend=blend)

    def locate(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Write this to give each frame's CDF value, in the place of its soft rank."""
        return super()._levels(features, lengths)

    def _levels(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.locate(features, lengths)
