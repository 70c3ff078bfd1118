"""The first half of HEQ, as layers: where a frame stands in its utterance."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_number
from torchheq.core.hooks import is_ours
from torchheq.core.layer import CallLengths, FeatureLayer
from torchheq.core.stream import CannotStream, Stream
from torchheq.functional import ranks, torchscript
from torchheq.functional.curve import apply_curve, fields
from torchheq.functional.curves import Curve, Formula
from torchheq.functional.equalize import equalize
from torchheq.functional.masks import as_batch, full_precision, like_input


class CDF(FeatureLayer):
    """The base of a layer that gives CDF values between 0 and 1, which the HEQ layers take as their ``cdf``.

    Its arguments are those of `FeatureLayer`.
    """

    _hooks: ClassVar[tuple[str, ...]] = ("transform", "learn")
    _causal_alternative = "Give the HEQ layer cdf=WindowRank(300, center=False)."

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not is_ours(cls) and "transform" in cls._visible_hooks and "_transform" in vars(cls):
            cls._transform = _with_optional_weights(cls._transform)  # type: ignore[method-assign]

    def forward(self, features: Tensor, lengths: CallLengths = None, weights: Tensor | None = None) -> Tensor:
        """Locate each frame. ``weights`` is each frame's mass, shape ``(batch, time)`` or ``(time,)``."""
        if torch.jit.is_scripting():
            if weights is not None:
                raise RuntimeError("Ranks take no weights under TorchScript. Use torch.export.export.")
            return self._run_graph(features, lengths)
        elif weights is None:
            return super().forward(features, lengths)
        else:
            batch, checked = as_batch(features, lengths, self.num_features)
            weights = ranks.check_weights(weights, features, batch, checked)
            self._require_fit()
            with full_precision(batch.device.type):
                return like_input(self._transform(batch, checked, weights), features)

    def transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
        """A subclass writes this to give each frame's CDF value, counting frames by any ``(batch, time)`` weights."""
        raise NotImplementedError(f"{type(self).__name__} must define transform(features, lengths, weights).")

    _transform = transform

    def _locate(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
        """What a call gives for a checked batch."""
        run = self if self._is_customized() else self._transform
        return run(features, lengths) if weights is None else run(features, lengths, weights)

    def _look_ahead_within(self) -> int:
        """``_look_ahead`` as part of another layer, whose stream never calls this one's ``forward``."""
        if self._has_own_forward:
            raise CannotStream(
                f"A layer on {type(self).__name__} cannot stream, because that would leave out its forward. Use a "
                "plain WindowRank, and do the rest before or after the layer."
            )
        return self._look_ahead()

    def _equalize(self, reference: Curve | Formula, features: Tensor, lengths: Tensor) -> Tensor:
        """Return a reference curve at each frame's CDF value."""
        return apply_curve(reference, self._locate(features, lengths), lengths)

    def _equalize_chunk(
        self, reference: Curve | Formula, features: Tensor, lengths: Tensor, stream: Stream
    ) -> Tensor:
        """``_equalize`` for a chunk of a stream. A CDF holds no frames back."""
        return apply_curve(reference, self._step(features, lengths, stream)[0], lengths)


class Rank(CDF):
    """Exact ranks, (rank - 1/2) / length: the default ``cdf``. See :func:`torchheq.functional.rank_cdf`.

    If the input needs a gradient it gets that of :class:`SoftRank`, so layers upstream still learn.

    Args:
        temperature: Softness of the backward pass only. 0 passes no gradient.

    Example:
        >>> Rank()(torch.tensor([[3.0], [1.0]])).flatten()
        tensor([0.7500, 0.2500])
    """

    def __init__(self, temperature: float = 0.1) -> None:
        super().__init__()
        self.temperature = check_number("temperature", temperature)
        _warn_if_a_size(self, temperature)

    def transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
        return ranks.cdf(features, lengths, weights, self.temperature, exact=True)

    def _equalize(self, reference: Curve | Formula, features: Tensor, lengths: Tensor) -> Tensor:
        if type(self) is Rank and isinstance(reference, Formula) and not self._is_customized():
            return equalize(features, lengths, *fields(reference, features), self.temperature)
        return super()._equalize(reference, features, lengths)

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        return torchscript.exact_ranks(features, lengths, self.temperature)


class SoftRank(CDF):
    """Smooth ranks with an exact gradient. See :func:`torchheq.functional.soft_rank_cdf`.

    The result is the same in training and in evaluation.

    Args:
        temperature: Width of the smoothing, in standard deviations of the utterance. 0 gives exact ranks.
        trainable: Learn a factor ``exp(log_scale)`` on the temperature. It starts at 1, and weight decay
            pulls it back there.

    Example:
        >>> SoftRank(1.0)(torch.tensor([[3.0], [1.0]])).flatten()
        tensor([0.7162, 0.2838])
    """

    log_scale: Tensor

    def __init__(self, temperature: float = 0.1, trainable: bool = False) -> None:
        super().__init__()
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.temperature = check_number("temperature", temperature, positive=trainable)
        _warn_if_a_size(self, temperature)
        if trainable:
            self.register_state("log_scale", torch.zeros(1), trainable=True)  # FSDP refuses a scalar.

    def _upgrade_state(self, state: dict[str, Any], prefix: str) -> None:
        if getattr(state.get(prefix + "log_scale"), "ndim", None) == 0:
            state[prefix + "log_scale"] = state[prefix + "log_scale"][None]

    def transform(self, features: Tensor, lengths: Tensor, weights: Tensor | None = None) -> Tensor:
        temperature = (
            self.temperature * self.log_scale.to(features).exp() if self.trainable else self.temperature
        )
        return ranks.cdf(features, lengths, weights, temperature, exact=False)

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        temperature = torch.full_like(features[:1, :1, :1], self.temperature)
        if hasattr(self, "log_scale"):
            temperature = temperature * self.log_scale.type_as(features).exp()
        return torchscript.soft_ranks(features, lengths, temperature)


def _with_optional_weights(transform: Callable[..., Tensor]) -> Any:
    """A user's ``transform`` need not give ``weights`` a default."""
    return lambda self, features, lengths, weights=None: transform(self, features, lengths, weights)


def _warn_if_a_size(layer: CDF, temperature: float) -> None:
    if isinstance(temperature, int) and temperature >= 10:
        name = type(layer).__name__
        warnings.warn(
            f"{name}({temperature}) sets the temperature, in standard deviations, and not a number of features. "
            f"{name}() takes any number. If you mean that temperature, write {temperature}.0.",
            stacklevel=3,
        )


def check_cdf(cdf: CDF | None, num_features: int | None) -> CDF:
    """Return a layer's ``cdf`` argument, or the default."""
    if cdf is None:
        return Rank()
    if not isinstance(cdf, CDF):
        raise TypeError(f"cdf must be an instance such as torchheq.SoftRank(0.1), but got {cdf!r}.")
    if num_features is not None and cdf.num_features not in (None, num_features):
        raise ValueError(f"cdf is built for {cdf.num_features} features, not {num_features}.")
    return cdf
