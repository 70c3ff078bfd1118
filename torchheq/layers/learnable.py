"""The layer for neural models: HEQ that is trained with the model, in place of CMVN."""

import math
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchheq.backends.modes import is_captured
from torchheq.core.arguments import check_integer, check_number
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import CannotStream, Stream
from torchheq.functional import learned_blend as learned
from torchheq.functional import ranks, torchscript
from torchheq.functional.blend import blend, exponential
from torchheq.functional.masks import is_surely_finite
from torchheq.functional.sliding_moments import normalize_in_windows
from torchheq.functional.window_chunk import window_chunk
from torchheq.functional.window_ranks import Window, window_cdf
from torchheq.layers.reference import read_curve
from torchheq.layers.window import take_past

_TERMS: WeakKeyDictionary[nn.Module, tuple[Any, tuple[Tensor, ...]]] = WeakKeyDictionary()


class LearnableHEQ(FeatureLayer):
    r"""A trainable blend of soft HEQ and CMVN, to use in place of CMVN. It needs no ``fit``.

    Prefer :class:`PHEQ` unless the model must stream.

    With :math:`u_t` a frame's :class:`SoftRank` and :math:`z_t` its :class:`CMVN` output, computes

    .. math:: y_t = b \, r(u_t) + (1 - b) \, z_t, \qquad r(u) = (e^{c u} - m) / s,

    where :math:`m` and :math:`s` give the reference :math:`r` mean 0 and variance 1 and make it rise. Each
    feature learns its own temperature, curvature :math:`c` and blend :math:`b`, and its output rises with
    its input whatever they become. The default reference is nearly flat over the lower half of the ranks,
    which in log filter-bank energies is where noise lies, and spreads out the peaks, which noise spares.

    With ``window``, the layer is causal and can ``stream``: :math:`u_t` is the frame's exact rank and :math:`z_t`
    its standardized value, both within the window that ends with it. The temperature then softens only the
    backward pass, as in :class:`WindowRank`, and is not learned. Once a pause fills the window, its faint noise comes
    out as large as speech, with no warning. Leave long pauses out with a voice activity detector, or train with such
    pauses.

    The parameters hold changes from the arguments and start at 0, so weight decay pulls toward the arguments.

    Args:
        num_features: Size of the last axis.
        temperature: Starting softness of the ranks, in standard deviations of the utterance.
        curvature: Starting :math:`c`, at most 20. 0 is a straight line, which favours neither end.
        blend: Starting :math:`b`. 0 is CMVN and 1 is HEQ alone; those two stay fixed in training.
        window: Frames in the causal window, the frame itself included; None is the whole utterance.

    Example:
        >>> LearnableHEQ(80)(torch.randn(2, 90, 80), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 80])
        >>> LearnableHEQ(1, blend=0)(torch.tensor([[1.0], [5.0]])).detach().flatten()
        tensor([-1.,  1.])
    """

    __constants__ = ("_max_curvature", "_pace")
    _max_curvature = 20.0  # The gradient of the reference's scale, about exp(-3 c), must fit float32.
    _pace = 3.0  # These few parameters must move further than a network's weights, at the same learning rate.

    _hooks = ("locate",)
    _later_arguments = ("window",)
    window: int | None = None

    def __init__(
        self,
        num_features: int,
        *,
        temperature: float = 0.2,
        curvature: float = 7.0,
        blend: float = 0.8,
        window: int | None = None,
    ) -> None:
        super().__init__(num_features)
        self.temperature = check_number("temperature", temperature, positive=True)
        self.curvature = check_number("curvature", curvature)
        self.blend = check_number("blend", blend)
        if self.curvature > self._max_curvature:
            raise ValueError(f"curvature must be at most {self._max_curvature:g}, but got {curvature}.")
        if self.blend > 1:
            raise ValueError(f"blend must be between 0 (CMVN) and 1 (HEQ), but got {blend}.")
        self._log_odds = math.log(blend / (1 - blend)) if 0 < blend < 1 else math.copysign(1e30, blend - 0.5)
        self.window = None if window is None else check_integer("window", window)
        if window is not None and type(self)._levels is not LearnableHEQ._levels:
            raise ValueError(
                f"{type(self).__name__} ranks whole utterances in its own way, so it takes no window."
            )
        if window is None:
            self.register_state("temperature_change", torch.zeros(num_features), trainable=True)
        for name in "curvature_change", "blend_change":
            self.register_state(name, torch.zeros(num_features), trainable=True)

    temperature_change: nn.Parameter
    curvature_change: nn.Parameter
    blend_change: nn.Parameter

    @property
    def temperatures(self) -> Tensor:
        """Each feature's present temperature, shape ``(feature,)``."""
        change = torch.zeros_like(self.blend_change) if self.window is not None else self.temperature_change
        return learned.temperatures(self.temperature, change, self._pace)

    @property
    def curvatures(self) -> Tensor:
        """Each feature's present curvature. It may become negative, which flattens the upper end instead."""
        return learned.curvatures(self.curvature, self.curvature_change, self._pace, self._max_curvature)

    @property
    def blends(self) -> Tensor:
        """Each feature's present weight of HEQ."""
        return learned.blends(self._log_odds, self.blend_change, self._pace)

    def reference_curve(self, probabilities: Tensor) -> Tensor:
        """Return the ``(n, feature)`` values of the reference :math:`r` at ``(n,)`` ranks, before the blend."""

        def curve(values: Tensor) -> Tensor:
            curvatures = self.curvatures.to(values)
            curvatures, gain, offset = exponential(curvatures, torch.ones_like(curvatures))
            return gain * (values * curvatures).exp() + offset

        return read_curve(self, curve, probabilities)

    def locate(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Give each frame's soft rank. A subclass with no window may write this to find CDF values in another way."""
        return ranks.cdf(features, lengths, None, self.temperatures, exact=False)

    _levels = locate

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        if self.window is not None:
            probabilities = window_cdf(
                features, lengths, None, Window(self.window, False, 0), self.temperature
            )
            normalized = normalize_in_windows(features, lengths, self.window, False, 1, True)
            return self._blend(normalized, probabilities, lengths, standardize=False)
        changes = self.temperature_change, self.curvature_change, self.blend_change
        # A subclass may have its own ranks or settings, and the compiler joins the small steps by itself.
        if type(self) is LearnableHEQ and not is_captured() and _are_like(changes, features):
            starts = self.temperature, self.curvature, self._log_odds
            return learned.learned_blend(
                features, lengths, *changes, *starts, self._pace, self._max_curvature
            )
        return self._blend(features, self._levels(features, lengths), lengths, standardize=True)

    def _blend(
        self, features: Tensor, probabilities: Tensor, lengths: Tensor, *, standardize: bool
    ) -> Tensor:
        curvatures, blends = self.curvatures.to(features), self.blends.to(features)
        return blend(features, probabilities, lengths, curvatures, blends, standardize)

    def _look_ahead(self) -> int:
        if self.window is None:
            raise CannotStream.because(
                self, f"Train the model with LearnableHEQ({self.num_features}, window=300)."
            )
        return 0

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        self._look_ahead()
        past = take_past(stream, features, cast(int, self.window) - 1)
        following, normalized, probabilities = window_chunk(
            features, lengths, past, True, True, self.temperature
        )
        stream._keep(following)
        if torch.is_grad_enabled() or not is_surely_finite(normalized):
            return self._blend(normalized, probabilities, lengths, standardize=False), lengths
        curvatures, gain, offset, rest = self._remembered_terms(features)
        output = torch.addcmul(offset, rest, normalized).addcmul_(gain, (probabilities * curvatures).exp_())
        return output, lengths  # `stream` zeroes the padding.

    def _terms(self, like: Tensor) -> tuple[Tensor, ...]:
        """The output is ``gain * exp(curvatures * level) + offset + rest * normalized``. Return those four."""
        blends = self.blends.to(like)
        return *exponential(self.curvatures.to(like), blends), 1 - blends

    def _remembered_terms(self, like: Tensor) -> tuple[Tensor, ...]:
        """``_terms``, which would take a third of a live chunk's time, for as long as the parameters' values last."""
        key = (
            like.dtype,
            self.curvature,
            self.blend,
            self.curvature_change.tolist(),
            self.blend_change.tolist(),
        )
        known = _TERMS.get(self)
        if known is None or known[0] != key:
            known = _TERMS[self] = key, self._terms(like)
        return known[1]

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        probabilities = torchscript.soft_ranks(features, lengths, self.temperatures.type_as(features))
        curvatures, blends = self.curvatures.type_as(features), self.blends.type_as(features)
        return torchscript.blend(features, probabilities, lengths, curvatures, blends)


def _are_like(tensors: tuple[Tensor, ...], features: Tensor) -> bool:
    return {(tensor.dtype, tensor.device) for tensor in tensors} == {(features.dtype, features.device)}
