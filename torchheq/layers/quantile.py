"""A power function through a few quantiles."""

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.frames import Tensors
from torchheq.core.layer import FeatureLayer
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional.masks import finish, min_variance, sanitize
from torchheq.functional.power_curve import bend, fit_power_curve, utterance_quantiles
from torchheq.statistics.moments import require_values

_NUM_EXPONENTS = 201  # From 1/3 to 3, about 1% apart.


class QuantileHEQ(FeatureLayer):
    r"""Bend each feature by a power function, so that a few of its quantiles come near the training ones.

    The published form is for non-negative features, such as root-compressed mel energies. It takes :math:`K`
    quantiles :math:`Q_k` of the utterance, and raises any that lies below the training one to that value. With
    :math:`S = Q_K` the largest, it computes

    .. math:: y = S (a (x / S)^g + (1 - a) x / S),

    with the :math:`a \in [0, 1]` and :math:`g \in [1, 3]` that bring :math:`Q_1, \dots, Q_{K-1}` nearest to the
    training quantiles. Those are the means of the training utterances' own quantiles, weighted by their lengths.

    The signed form, for cepstra and log energies, is our extension: the same curve maps the utterance's range
    onto the training range, with no floor and :math:`g \in [1/3, 3]`. A constant gives the training median.

    Frames keep their order. :math:`g` comes from a grid and passes no gradient; the quantiles and :math:`a` do.

    Args:
        num_features: Size of the last axis.
        num_quantiles: :math:`K`.
        signed: Which form to use. By default, the signed one if any training value is negative.
        trainable: Make the training quantiles a parameter, which ``fit`` fills. Training does not keep them in order.

    Example:
        >>> x = torch.linspace(0, 1, 5)[:, None]
        >>> QuantileHEQ(1).fit([x**3])(x).flatten()
        tensor([0.0000, 0.0156, 0.1250, 0.4219, 1.0000])
    """

    _causal_alternative = "Use TableHEQ with cdf=WindowRank(300, center=False)."
    quantiles: Tensor
    is_signed: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self,
        num_features: int,
        num_quantiles: int = 4,
        *,
        signed: bool | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.num_quantiles = check_integer("num_quantiles", num_quantiles, 2)
        self.signed = check_choice("signed", signed, (None, False, True))
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.register_state("quantiles", torch.zeros(num_quantiles + 1, num_features), trainable=trainable)
        self.register_state("is_signed", torch.tensor(bool(signed)))

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        features = features.mT.contiguous().mT  # Time goes last in memory, where torch uses SIMD.
        values, finite = sanitize(features, lengths)
        signed, training, count = self.is_signed.to(values) > 0, self.quantiles.to(values), self.num_quantiles
        own = utterance_quantiles(values, finite, count)
        own = torch.where(signed, own, torch.maximum(own, training))

        low, new_low = own[:, :1] * signed, training[:1] * signed
        span = own[:, -1:] - low
        new_span = torch.where(signed, training[-1:] - new_low, span)
        powers = torch.linspace(-1, 1, _NUM_EXPONENTS, dtype=values.dtype, device=values.device)
        share, exponent = fit_power_curve(
            _in_units(own[:, 1:-1] - low, span),
            _in_units(training[1:-1] - new_low, new_span),
            3 ** torch.where(signed, powers, powers.clamp(min=0)),
        )
        x = _in_units(values - low, span).clamp_max_(1)  # Only padding lies beyond.
        constant = signed & (span.square() <= min_variance())
        start = torch.where(constant, (training[count // 2] + training[(count + 1) // 2]) / 2, new_low)
        output = bend(x, exponent).mul_(share).add_(x).mul_(new_span).add_(start)
        return finish(output, features, lengths).contiguous()

    def learn(self, data: TrainingData) -> None:
        def select(batch: Batch) -> Tensors:
            own = utterance_quantiles(*sanitize(batch.features, batch.lengths), self.num_quantiles)
            return batch.features, own[:, None].expand(-1, batch.features.shape[1], -1, -1)

        def statistic(values: Tensor, own: Tensor) -> Tensors:
            finite = values.isfinite()
            return finite.sum(0), (own.double() * finite[:, None]).sum(0), (finite & (values < 0)).sum()

        count, total, negatives = data.frames(select).total(statistic)
        require_values(count)
        if negatives and self.signed is False:
            raise ValueError(
                f"signed=False is for non-negative energies, but {int(negatives)} training values are negative. "
                "Leave signed out for cepstra and log energies."
            )
        self.quantiles.copy_(total / count)
        self.is_signed.fill_(bool(self.signed or negatives))


def _in_units(values: Tensor, span: Tensor) -> Tensor:
    """Divide by a span, or give 0 where it is too small to have a gradient."""
    return values / torch.where(span.square() > min_variance(), span, torch.inf)
