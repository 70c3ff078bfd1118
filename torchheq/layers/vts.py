"""First-order VTS compensation of noise and channel."""

from typing import Literal

import torch
from torch import Tensor

from torchheq._component import check_choice, check_integer, check_number
from torchheq.functional import vts
from torchheq.functional.cepstra import dct_matrix
from torchheq.functional.deltas import MAX_ORDER, append_deltas
from torchheq.functional.masks import finish, frame_mask, sanitize
from torchheq.layers.compensation import Compensation
from torchheq.statistics.data import Batch, TrainingData
from torchheq.statistics.frames import Tensors
from torchheq.statistics.gmm import GMM, posteriors

_SILENCE = 25.0  # A frame whose mean log-mel is this far below the loudest frame's is digital silence.
_NOISE_FLOOR = 0.1  # Added to the noise variance, as a share of the clean Gaussians' mean variance.
_DAMPING = 1.0  # Frames' worth of weight that holds a step back.


class VTS(Compensation):
    r"""Estimate each utterance's noise and channel, and undo them under a GMM of clean speech.

    In log-mels, noise :math:`n` and a channel :math:`h` shift clean Gaussian :math:`k` by

    .. math:: g_k = h + \ln(1 + \exp(p (n - \mu_k - h))) / p,

    and give it the variance :math:`J^2 \sigma_k^2 + (1 - J)^2 \sigma_n^2`, where :math:`J` is the derivative of
    :math:`\mu_k + g_k` in :math:`\mu_k`. The noise starts from the utterance's edges; Gauss-Newton steps then
    refine :math:`n` and :math:`h`. The output is :math:`y_t - \sum_k p(k|y_t) g_k`. Cepstra pass through the
    cosine transform and its pseudo-inverse. Gradients flow through every step.

    The features must be as the extractor gave them: natural logarithms, not normalized, and for cepstra
    with c0 first (not ``MFCC(energy=True)``). ``fit`` takes clean speech; given ``clean=``, as in a chain
    after :class:`StereoHEQ`, it learns from that twin. Digital silence, and frames with a NaN or an
    infinity, are left out of every estimate.

    Args:
        num_features: Size of the last axis.
        num_gaussians: Size of ``.gmm``, which models the static features.
        domain: ``"cepstra"`` for the output of :class:`MFCC`, ``"log_mel"`` for that of :class:`LogMel`.
        num_statics: Features before the deltas; by default up to 13 cepstra, or all the log-mels. Any deltas
            are corrected by the deltas of the static correction.
        num_mels: The ``num_mels`` of the :class:`MFCC`. Not used for log-mels.
        lifter: The ``lifter`` of the :class:`MFCC`. Not used for log-mels.
        num_iterations: Gauss-Newton steps.
        noise_frames: Frames at each end that give the first estimate of the noise.
        exponent: :math:`p`. With 1, speech and noise add in the quantity whose logarithm was taken.

    Example:
        >>> layer = VTS(13, 8).fit([torch.randn(300, 13)])
        >>> layer(torch.randn(2, 90, 13), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 13])
    """

    _dct: Tensor
    _inverse_dct: Tensor

    def __init__(
        self,
        num_features: int,
        num_gaussians: int = 128,
        *,
        domain: Literal["cepstra", "log_mel"] = "cepstra",
        num_statics: int | None = None,
        num_mels: int = 23,
        lifter: int = 0,
        num_iterations: int = 2,
        noise_frames: int = 10,
        exponent: float = 1.0,
    ) -> None:
        super().__init__(num_features, num_gaussians)
        self.domain = check_choice("domain", domain, ("cepstra", "log_mel"))
        if num_statics is None:
            num_statics = min(num_features, 13) if domain == "cepstra" else num_features
        self.num_statics = check_integer("num_statics", num_statics)
        self.num_mels = check_integer("num_mels", num_mels)
        self.lifter = check_integer("lifter", lifter, 0)
        self.num_iterations = check_integer("num_iterations", num_iterations, 0)
        self.noise_frames = check_integer("noise_frames", noise_frames)
        self.exponent = check_number("exponent", exponent, positive=True)
        if num_features % num_statics or num_features > (MAX_ORDER + 1) * num_statics:
            raise ValueError(
                f"{num_features} features are not {num_statics} static ones and their deltas. Pass "
                'num_statics, or domain="log_mel" if they are not cepstra.'
            )
        if domain == "cepstra":
            if num_statics > num_mels:
                raise ValueError(f"{num_statics} cepstra cannot come from num_mels={num_mels} filters.")
            dct = dct_matrix(num_statics, num_mels, lifter)
            self.register_buffer("_dct", dct.float(), persistent=False)
            self.register_buffer("_inverse_dct", torch.linalg.pinv(dct).float(), persistent=False)
        self.gmm = GMM(num_statics, num_gaussians)

    def _fit(self, data: TrainingData) -> None:
        def select(batch: Batch) -> Tensors:
            statics = batch.extras.get("clean", batch.features)[..., : self.num_statics]
            return (torch.where(self._usable(statics, batch.lengths)[..., None], statics, torch.nan),)

        self.gmm._fit(data.frames(select), data.seed)

    def _usable(self, statics: Tensor, lengths: Tensor) -> Tensor:
        """The ``(batch, time)`` frames that are finite and not digital silence."""
        usable = frame_mask(lengths, statics.shape[1]) & statics.detach().sum(-1).isfinite()
        level = statics[..., 0] / self.num_mels if self.domain == "cepstra" else statics.mean(-1)
        level = torch.where(usable, level.detach(), -torch.inf)
        return usable & (level >= level.amax(1, keepdim=True) - _SILENCE)

    def _transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        values, _ = sanitize(features, lengths)
        statics = values[..., : self.num_statics]
        usable = self._usable(features[..., : self.num_statics], lengths)
        weights, means, variances = (
            s.to(values) for s in (self.gmm.weights, self.gmm.means, self.gmm.variances)
        )
        transform = (self._dct.to(values), self._inverse_dct.to(values)) if self.domain == "cepstra" else None

        typical = weights @ variances
        noise, noise_variance = vts.edge_noise(statics, usable, self.noise_frames, _NOISE_FLOOR * typical)
        environment = vts.Environment(noise, noise_variance, torch.zeros_like(noise))
        for step in range(self.num_iterations + 1):
            mixture = vts.distort(means, variances, environment, transform, self.exponent)
            shares = posteriors(statics, weights, mixture.means, mixture.variances)
            if step < self.num_iterations:
                shares = shares * usable[..., None]
                environment = vts.reestimate(environment, mixture, shares, statics, _DAMPING / typical)

        shifts = shares @ mixture.shifts
        if self.num_features > self.num_statics:
            shifts = append_deltas(shifts, lengths, self.num_features // self.num_statics - 1, 2)
        return finish(values - shifts, features, lengths)
