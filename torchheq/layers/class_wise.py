"""What the class-based layers share: global HEQ, class weights from its output, and ranks within each class."""

from collections.abc import Iterator
from functools import reduce
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.functional.context import window_sums
from torchheq.functional.masks import finish, frame_mask, is_surely_finite, min_mass
from torchheq.functional.pieces import map_groups
from torchheq.functional.ranks import fill_missing, is_inference
from torchheq.functional.windows import Window, window_cdf
from torchheq.layers.base import FeatureLayer, State
from torchheq.layers.cdf import CDF, Rank
from torchheq.layers.reference import ReferenceHEQ
from torchheq.layers.window import WindowRank

_MAX_FRAMES = 1 << 20  # Up to here, a float32 level is good to an eighth of a rank.


class ClassWiseHEQ(FeatureLayer):
    """A subclass sets ``global_heq`` and writes ``_weigh`` and ``_mix``. Classes are taken one at a time."""

    num_features: int
    global_heq: ReferenceHEQ

    @property
    def cdf(self) -> CDF:
        """The ``cdf`` argument."""
        return self.global_heq.cdf

    def _weigh(self, equalized: Tensor) -> Tensor:
        """Each frame's ``(batch, time, class)`` weights, from the output of global HEQ, which may hold NaN."""
        raise NotImplementedError

    def _mix(self, equalized: Tensor, weights: Tensor, counts: Tensor, levels: Iterator[Tensor]) -> Tensor:
        """The output, given finite values, the weight that each class was ranked on, and its levels."""
        raise NotImplementedError

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return map_groups(self._equalize, features, lengths, 2 * self.num_features)

    def _equalize(self, features: Tensor, lengths: Tensor) -> Tensor:
        return finish(self._mix(*self._locate(features, lengths)), features, lengths)

    def _locate(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor, Iterator[Tensor]]:
        """The arguments of ``_mix``."""
        equalized, weights = self._classify(self.global_heq._transform(features, lengths), lengths)
        if isinstance(self.cdf, WindowRank):
            counts = window_sums(weights, lengths, self.cdf.window, center=self.cdf.center)
        else:
            counts = weights.sum(1, keepdim=True)
        return equalized, weights, counts, self._levels(features, lengths, weights)

    def _classify(self, equalized: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        weights = self._weigh(equalized) * frame_mask(lengths, equalized.shape[1])[..., None]
        return torch.where(equalized.isnan(), 0, equalized), weights

    def _levels(self, features: Tensor, lengths: Tensor, weights: Tensor) -> Iterator[Tensor]:
        levels = exact_levels(self.cdf, features, lengths) if is_inference(features, weights) else None
        if levels is None:
            for column in weights.unbind(-1):
                yield fill_missing(self.cdf._transform(features, lengths, column.contiguous()))
            return
        # One sort serves every class. Tied frames share a slot, and the slots are in the order of the values.
        slots = (levels.mT.contiguous() * lengths[:, None, None] + 0.25).long()
        for column in weights.mT.contiguous()[:, :, None].unbind(1):
            total = column.sum(2, keepdim=True)
            empty = total <= min_mass()
            mass = column.new_zeros(slots.shape).scatter_add_(2, slots, column.expand_as(slots))
            below = mass.cumsum(2).sub_(mass, alpha=0.5)
            yield torch.addcdiv(0.5 * empty, below, total.masked_fill(empty, torch.inf)).gather(2, slots).mT

    def _stream(self, features: Tensor, lengths: Tensor, state: list[Tensor] | None) -> tuple[Tensor, State]:
        """The state is the window's past frames, then their class weights."""
        if state is None:
            (past,) = self.cdf._stream(features, torch.zeros_like(lengths), None)[1]
        else:
            past = state[0] if state else features
        equalized, following = self.global_heq._stream(features, lengths, state)
        equalized, weights = self._classify(equalized, lengths)
        kept, shape = past.shape[1], (*past.shape[:2], weights.shape[2])
        if state is None:  # Frames of the warm-up have a mass of 1 in every class, but are not counted.
            history = pad(weights, (0, 0, kept, 0), value=-1.0)
        elif state and state[0].shape == shape:
            history = torch.cat([state.pop(0).to(weights), weights], 1)
        else:
            raise ValueError(f"state lacks this layer's class weights, shape {shape}. Start with state=None.")

        frames, ends, window = torch.cat([past.to(features), features], 1), lengths + kept, kept + 1
        counts = window_sums(history.clamp(min=0), ends, window, center=False)[:, kept:]
        temperature = cast(WindowRank, self.cdf).temperature
        levels = (
            fill_missing(window_cdf(frames, ends, column.abs(), Window(window, False, kept), temperature))
            for column in history.unbind(-1)
        )
        latest = lengths[:, None, None] + torch.arange(kept, device=lengths.device)[:, None]
        output = finish(self._mix(equalized, weights, counts, levels), features, lengths)
        return output, (*following, history.detach().gather(1, latest.expand(shape)))


def exact_levels(cdf: CDF, features: Tensor, lengths: Tensor) -> Tensor | None:
    """The levels, if each is sure to be k / 2T for a whole k that can be read back from it. Otherwise None."""
    if type(cdf) is not Rank or not len(features) or features.shape[1] > _MAX_FRAMES:
        return None
    levels = cdf._transform(features, lengths)
    return levels if is_surely_finite(levels) else None


def own_levels(members: Tensor, levels: Iterator[Tensor]) -> Tensor:
    """Each frame's level within its own class, for weights of 0 or 1."""
    columns = members.mT.contiguous()[..., None].unbind(-3)  # With time contiguous, as in the levels.
    return reduce(Tensor.add_, (item * column for item, column in zip(levels, columns, strict=True)))
