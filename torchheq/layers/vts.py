"""First-order VTS compensation of noise and channel."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchheq.core.arguments import check_choice, check_integer, check_number
from torchheq.core.frames import Tensors
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional import vts
from torchheq.functional.cepstra import dct_matrix
from torchheq.functional.deltas import MAX_ORDER, append_deltas
from torchheq.functional.masks import finish, sanitize
from torchheq.functional.pieces import map_groups
from torchheq.functional.products import matmul
from torchheq.layers.compensation import Compensation
from torchheq.statistics.gmm import GMM, Scorer

_SILENCE = 25.0  # A frame this far below the loudest, in natural-log units, is digital silence.
_NOISE_FLOOR = 0.1  # Added to the noise variance, as a share of the clean Gaussians' mean variance.
_DAMPING = 20.0  # Frames' worth of weight that holds a step back.


class VTS(Compensation):
    r"""Estimate each utterance's noise and channel, and undo them under a GMM of clean speech.

    This is compensation by a first-order vector Taylor series. In log-mels, noise :math:`n` and a channel
    :math:`h` shift clean Gaussian :math:`k` by

    .. math:: g_k = h + \ln(1 + \exp(p (n - \mu_k - h))) / p,

    and give it the variance :math:`J^2 \sigma_k^2 + (1 - J)^2 \sigma_n^2`, where :math:`J` is the derivative of
    :math:`\mu_k + g_k` in :math:`\mu_k`. The noise starts from the utterance's edges, and the channel from the
    gain that takes the training speech's peak level to the utterance's, so the recording level does not
    matter. Damped Gauss-Newton steps refine both. The output is :math:`y_t - \sum_k p(k|y_t) g_k`. Cepstra
    pass through the cosine transform and its pseudo-inverse. Gradients flow through every step.

    The features must be as the extractor gave them: natural logarithms, not normalized, and for cepstra
    with c0 first (not ``MFCC(energy=True)``). ``fit`` takes clean speech; given ``clean=``, as in a chain
    after :class:`StereoHEQ`, it learns from that data. Digital silence, and frames with a NaN or an
    infinity, are left out of every estimate.

    The layer cannot check what its features are. ``MFCC(rate)`` needs ``VTS(39)``, and ``LogMel(rate,
    num_mels=80)`` needs ``VTS(80, domain="log_mel")``. It works best with a pause at each end.

    Args:
        num_features: Size of the last axis.
        num_gaussians: Size of ``.gmm``, which models the static features.
        domain: ``"cepstra"`` for the output of :class:`MFCC`, ``"log_mel"`` for that of :class:`LogMel`.
        num_statics: Features before the deltas; by default up to 13 cepstra, or all the log-mels. Any deltas
            are corrected by the deltas of the static correction.
        num_mels: The ``num_mels`` of the :class:`MFCC`. Not used for log-mels.
        lifter: The ``lifter`` of the :class:`MFCC`. Not used for log-mels.
        style: The ``style`` of the :class:`MFCC`. Not used for log-mels.
        num_iterations: Gauss-Newton steps.
        noise_frames: Frames at each end that give the first estimate of the noise.
        exponent: :math:`p`. With 1, speech and noise add in the quantity whose logarithm was taken.

    Example:
        >>> layer = VTS(13, 8).fit([torch.randn(300, 13)])
        >>> layer(torch.randn(2, 90, 13), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 13])
    """

    _causal_alternative = (
        "SPLICE and StereoHEQ compensate one frame at a time; CMVN(window=300) needs no stereo data."
    )
    _later_arguments = ("style",)
    style = "etsi"  # A layer that the first release pickled has none of its own.

    peak: Tensor
    _dct: Tensor
    _inverse_dct: Tensor

    def __init__(
        self,
        num_features: int,
        num_gaussians: int = 256,
        *,
        domain: Literal["cepstra", "log_mel"] = "cepstra",
        num_statics: int | None = None,
        num_mels: int = 23,
        lifter: int = 0,
        style: Literal["etsi", "kaldi"] = "etsi",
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
        self.style = check_choice("style", style, ("etsi", "kaldi"))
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
            dct = partial(dct_matrix, num_statics, num_mels, lifter, orthonormal=style == "kaldi")
            self.register_constant("_dct", dct)
            self.register_constant("_inverse_dct", lambda: torch.linalg.pinv(dct()))
        self.gmm = GMM(num_statics, num_gaussians)
        self.register_state("peak", torch.zeros(()))

    def learn(self, data: TrainingData) -> None:
        def select(batch: Batch) -> Tensors:
            statics = batch.extras.get("clean", batch.features)[..., : self.num_statics]
            values, usable, peaks = self._survey(statics, batch.lengths)
            return torch.where(usable[..., None], values, torch.nan), peaks.expand_as(usable)

        self.gmm._fit(data.frames(lambda batch: select(batch)[:1]), data.seed)
        frames = data.frames(select).finite()
        total, count = frames.total(lambda _, peaks: (peaks.double().sum(), torch.ones_like(peaks).sum()))
        self.peak.copy_(total / count)

    def _survey(self, statics: Tensor, lengths: Tensor) -> Tensors:
        """Return safe values, the frames that are finite and not digital silence, and each loudest level."""
        values, finite = sanitize(statics, lengths)
        log_mels = matmul(values, self._inverse_dct.to(values).T) if self.domain == "cepstra" else values
        levels = torch.where(finite.all(2), (2 * log_mels).logsumexp(2) / 2, -torch.inf)
        peaks = levels.amax(1, keepdim=True)
        return values, levels > peaks - _SILENCE, peaks

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        return map_groups(self._compensate, features, lengths, self.num_gaussians // 6 + 1)

    def _compensate(self, features: Tensor, lengths: Tensor) -> Tensor:
        statics, usable, peaks = self._survey(features[..., : self.num_statics], lengths)
        weights, means, variances = (
            s.to(statics) for s in (self.gmm.weights, self.gmm.means, self.gmm.variances)
        )
        channel = torch.where(usable.any(1, keepdim=True), peaks - self.peak.to(peaks), 0)
        transform = None
        if self.domain == "cepstra":
            transform = self._dct.to(statics), self._inverse_dct.to(statics)
            channel = channel * transform[0].sum(1)

        typical = matmul(weights, variances)
        noise, noise_variance = vts.edge_noise(statics, usable, self.noise_frames, _NOISE_FLOOR * typical)
        environment = vts.Environment(noise, noise_variance, channel.expand_as(noise))
        mixture = vts.distort(means, variances, environment, transform, self.exponent)
        moments = pad(statics, (1, 0), value=1.0) * usable[..., None]  # A leading 1 gives the counts too.
        for _ in range(self.num_iterations):
            totals = Scorer(weights, mixture.means, mixture.variances).total(statics, moments)
            counts, sums = totals[..., :1], totals[..., 1:]
            environment = vts.reestimate(environment, mixture, counts, sums, _DAMPING / typical)
            mixture = vts.distort(means, variances, environment, transform, self.exponent)

        shifts = Scorer(weights, mixture.means, mixture.variances).expect(statics, mixture.shifts)
        if self.num_features == self.num_statics:
            return finish(statics - shifts, features, lengths)
        shifts = append_deltas(shifts, lengths, self.num_features // self.num_statics - 1, 2)
        return finish(sanitize(features, lengths)[0] - shifts, features, lengths)
