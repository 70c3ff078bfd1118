"""What the layers that adapt their curves share: the solve, its pooling over speakers, and its report."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchheq.backends.devices import send
from torchheq.core.layer import CallLengths, FeatureLayer
from torchheq.functional.adaptation_matrix import adaptation_matrix
from torchheq.functional.basis_equations import Basis
from torchheq.functional.masks import Lengths, as_batch, frame_mask, full_precision, like_input
from torchheq.functional.products import matmul
from torchheq.functional.solve import solve

if TYPE_CHECKING:
    Speakers = Tensor | Sequence[Hashable] | None
else:
    Speakers = Tensor | None  # TorchScript reads the annotations of `forward`, and takes nothing wider.


class Adaptation(NamedTuple):
    """What a layer's ``adaptation`` found for a batch.

    Attributes:
        coefficients: What the solve adds to the coefficients of each utterance's curves, shape
            ``(batch, feature, term)``. Under :class:`AttributeHEQ`, the terms are those of each class in turn.
        log_likelihood_before: The mean log-likelihood of a frame of the unadapted output under the layer's mixture,
            shape ``(batch,)``. Frames with a NaN are left out, and an utterance with no other frames gets 0.
        log_likelihood_after: The same for the adapted output.
    """

    coefficients: Tensor
    log_likelihood_before: Tensor
    log_likelihood_after: Tensor


class AdaptiveHEQ(FeatureLayer):
    """The base of a layer that moves its curves' coefficients for each utterance, by weighted least squares.

    A subclass writes ``_find_change`` and ``_log_likelihoods``, and either ``_expand`` or ``_unadapted``.
    """

    num_features: int

    def forward(self, features: Tensor, lengths: CallLengths = None, speakers: Speakers = None) -> Tensor:
        """Equalize each utterance, and adapt its curves to it or to its speaker.

        Args:
            features: Shape ``(batch, time, feature)`` or ``(time, feature)``.
            lengths: Frames in each utterance, shape ``(batch,)``. By default nothing is padding.
            speakers: An integer or a name for each utterance. Each utterance is still ranked alone, but those of one
                speaker in this batch pool their equations, and so get the same curves.

        Returns:
            A tensor with the axes, dtype and device of ``features``, and 0 in the padding.
        """
        if torch.jit.is_scripting():
            if speakers is not None:
                raise RuntimeError("A layer takes no speakers under TorchScript. Use torch.export.export.")
            return self._run_graph(features, lengths)
        elif speakers is None:
            return super().forward(features, lengths)
        else:
            batch, checked, peers = self._check_call(features, lengths, speakers)
            with full_precision(batch.device.type):
                return like_input(self._adapt(batch, checked, peers), features)

    def adaptation(self, features: Tensor, lengths: Lengths = None, speakers: Speakers = None) -> Adaptation:
        """Report what a call with the same arguments does to each utterance. A single utterance is a batch of one."""
        batch, checked, peers = self._check_call(features, lengths, speakers)
        with full_precision(batch.device.type):
            before, basis, change = self._find_change(batch, checked, peers)
            after = _changed(before, basis, change, checked)
            counted = frame_mask(checked, batch.shape[1]) & ~after.isnan().any(2)
            scores = self._log_likelihoods(before, torch.where(after.isnan(), before, after))
            means = [torch.where(counted, score, 0).sum(1) / counted.sum(1).clamp(min=1) for score in scores]
        return Adaptation(change, *means)

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self._adapt(features, lengths, None)

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        """Return the unadapted output, which is finite everywhere and 0 in the padding, and its basis."""
        raise NotImplementedError

    def _unadapted(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Return what ``reference_curve`` makes of the frames, for a picture to compare the output with."""
        return self._expand(features, lengths)[0]

    def _log_likelihoods(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(batch, time)`` log-likelihoods of the finite unadapted and adapted outputs."""
        raise NotImplementedError

    def _check_call(
        self, features: Tensor, lengths: Lengths, speakers: Speakers
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the arguments of ``_adapt``."""
        if not type(self)._transform.__module__.startswith("torchheq."):
            raise TypeError(
                f"{type(self).__name__} has its own _transform, which speakers= and adaptation() would leave out."
            )
        batch, checked = as_batch(features, lengths, self.num_features)
        self._require_fit()
        return batch, checked, None if speakers is None else _same_speaker(speakers, batch)

    def _adapt(self, features: Tensor, lengths: Tensor, peers: Tensor | None) -> Tensor:
        """Return the adapted output. ``peers`` says which utterances pool their equations, if any do."""
        return _changed(*self._find_change(features, lengths, peers), lengths)

    def _find_change(
        self, features: Tensor, lengths: Tensor, peers: Tensor | None
    ) -> tuple[Tensor, Basis, Tensor]:
        """Return what ``_expand`` does, and the ``(batch, feature, term)`` solution."""
        raise NotImplementedError


def _changed(output: Tensor, basis: Basis, change: Tensor, lengths: Tensor) -> Tensor:
    return output + basis.combine(change.unflatten(2, (basis.levels.shape[1], -1)).transpose(1, 2), lengths)


def solve_equations(
    sums: tuple[Tensor, ...], lengths: Tensor, peers: Tensor | None, *, has_classes: bool = False
) -> Tensor:
    """Return the ``(batch, feature, term)`` changes of the coefficients, from the sums of ``basis_equations``."""
    if peers is not None:
        pooled = (matmul(peers, x.flatten(1).to(peers)).reshape(x.shape) for x in (*sums, lengths[:, None]))
        *parts, num_frames = pooled
        sums, lengths = tuple(parts), num_frames[:, 0].long()
    gram, rhs, total_weight = sums
    return solve(adaptation_matrix(gram, total_weight, lengths, has_classes), rhs).squeeze(-1)


def _same_speaker(speakers: Tensor | Sequence[Hashable], batch: Tensor) -> Tensor:
    """Return a ``(batch, batch)`` matrix that is 1 where two utterances have the same speaker, and 0 elsewhere."""
    if not isinstance(speakers, Tensor):
        if isinstance(speakers, str | bytes) or not hasattr(speakers, "__len__"):
            raise TypeError(
                f"speakers must be a list or a tensor with one entry per utterance, not {speakers!r}."
            )
        # A tensor hashes by its identity, so equal ones would count as different speakers.
        names = [name.item() if isinstance(name, Tensor) else name for name in speakers]
        if any(name is None or name != name for name in names):
            raise ValueError(
                "speakers holds None or NaN. Give an utterance with no speaker a name of its own."
            )
        speakers = torch.tensor([names.index(name) for name in names], dtype=torch.int64, device="cpu")
    if speakers.is_floating_point() or speakers.is_complex():
        raise TypeError(f"speakers must be integers or names, but has dtype {speakers.dtype}.")
    if speakers.ndim != 1 or speakers.shape[0] != batch.shape[0]:
        raise ValueError(
            f"speakers must have one entry per utterance, shape ({batch.shape[0]},), but has shape "
            f"{tuple(speakers.shape)}."
        )
    speakers = send(speakers, batch.device, torch.int64, "speakers")
    return (speakers[:, None] == speakers).to(batch.dtype)
