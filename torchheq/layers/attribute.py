"""HEQ for each manner of articulation."""

import torch
from torch import Tensor

from torchheq.core.arguments import check_choice, check_integer, check_number
from torchheq.core.frames import Tensors
from torchheq.core.training_data import Batch, TrainingData
from torchheq.functional.basis_equations import Basis
from torchheq.functional.curves import Curve, Formula, Shape, sigmoid_basis
from torchheq.functional.masks import fill_missing, frame_mask
from torchheq.functional.products import matmul
from torchheq.functional.solve import normal_equations, solve_ridge
from torchheq.layers.cdf import CDF
from torchheq.layers.class_wise import ClassWiseHEQ, own_levels
from torchheq.layers.reference import Adaptable
from torchheq.layers.sigmoid import SigmoidHEQ
from torchheq.statistics.gmm import GMM, weighted_sums


class AttributeHEQ(ClassWiseHEQ, Adaptable):
    r"""Equalize each class of sounds, such as vowels or silence, to a reference of its own.

    A :class:`SigmoidHEQ`, ``.global_heq``, comes first. On its output :math:`g_t`, one Gaussian per class gives
    posteriors :math:`p_{it}`. These weigh the ranks :math:`u_{it}` within each class, and mix the classes' sums
    of sigmoids :math:`f_i` (equations 4 to 6 of the attribute-based HEQ paper, which is paper 1 in docs/results.md):

    .. math::
        y_t = g_t + \sum_i p_{it} \frac{n_i}{n_i + b} (f_i(u_{it}) - g_t), \qquad n_i = \sum_t p_{it}.

    The back-off :math:`b` is our addition: the fewer frames a class has in the utterance, the nearer they stay
    to global HEQ. The paper ranks :math:`g_t`; we rank the input, which is in the same order wherever the
    global curve rises, and keeps ties exact.

    ``fit(data, labels=...)`` takes a class for each frame, such as :func:`manner_labels` gives, and leaves out
    frames with a negative label. Without labels it clusters the frames by EM.

    The class Gaussians take much of a noisy pause for speech, so tune the recognizer's word penalty again. For
    utterances of a word or two, which give each class too few frames, use global HEQ.

    The fitted curve returns features on the scale of the training data, and not standardized ones. Before a neural
    model, use :class:`PHEQ`, or put :class:`CMVN` first.

    Args:
        num_features: Size of the last axis.
        num_classes: Number of classes. One that the training data lacks is not used.
        num_sigmoids: Sigmoids in each class's curve.
        backoff: The number of frames at which a class's curve counts as much as the global one. 0 is the
            paper's method.
        cdf: How a frame's CDF value is found, globally and within a class; :class:`Rank` by default.
        trainable: Make the coefficients of all the curves parameters, which ``fit`` fills.

    Example:
        >>> clean = [torch.randn(200, 13) for _ in range(5)]
        >>> layer = AttributeHEQ(13).fit(clean, labels=[torch.randint(6, (200,)) for _ in clean])
        >>> layer(torch.randn(2, 90, 13), torch.tensor([90, 60])).shape
        torch.Size([2, 90, 13])
    """

    global_heq: SigmoidHEQ
    coefficients: Tensor

    _later_arguments = ("trainable",)
    trainable = False

    def __init__(
        self,
        num_features: int,
        num_classes: int = 6,
        num_sigmoids: int = 6,
        *,
        backoff: float = 10.0,
        cdf: CDF | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__(check_integer("num_features", num_features), needs_fit=True)
        self.num_classes = check_integer("num_classes", num_classes)
        self.num_sigmoids = check_integer("num_sigmoids", num_sigmoids, 2)
        self.backoff = check_number("backoff", backoff)
        self.trainable = check_choice("trainable", trainable, (False, True))
        self.global_heq = SigmoidHEQ(num_features, cdf=cdf, trainable=trainable)
        self.gmm = GMM(num_features, num_classes)
        coefficients = torch.zeros(num_classes, num_features, num_sigmoids + 1)
        self.register_state("coefficients", coefficients, trainable=trainable)

    fit_keywords = ("labels",)

    def _weigh(self, equalized: Tensor) -> Tensor:
        mean = matmul(self.gmm.weights.to(equalized), self.gmm.means.to(equalized))
        return self.gmm(torch.where(equalized.isnan(), mean, equalized))

    def _mix(
        self, equalized: Tensor, weights: Tensor, counts: Tensor, probabilities: Tensor, lengths: Tensor
    ) -> Tensor:
        shares = weights * counts / (counts + self.backoff) if self.backoff else weights
        coefficients = self.coefficients.to(equalized).expand(equalized.shape[0], -1, -1, -1)
        mixed = Basis(probabilities, shares.mT, self._terms()).combine(coefficients, lengths)
        return torch.addcmul(mixed, equalized, 1 - shares.sum(2, keepdim=True))

    def _expand(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Basis]:
        equalized, weights, counts, probabilities = self._locate(features, lengths)
        output = self._mix(equalized, weights, counts, fill_missing(probabilities), lengths)
        return output, Basis(probabilities, weights.mT, self._terms())

    def _terms(self) -> Formula | Curve:
        if type(self)._basis is not AttributeHEQ._basis:
            return self._basis
        return Formula(Shape.SIGMOIDS, self.coefficients, self.global_heq.slope)

    def basis(self, probabilities: Tensor) -> Tensor:
        probabilities = probabilities.mT.contiguous()  # With time contiguous, for the normal equations.
        return sigmoid_basis(probabilities, self.num_sigmoids, self.global_heq.slope).transpose(-3, -2)

    _basis = basis

    def _members(self, batch: Batch, equalized: Tensor) -> Tensor:
        """Return ``(batch, time, class)`` training weights of 0 or 1."""
        valid = frame_mask(batch.lengths, equalized.shape[1])
        labels = batch.extras.get("labels")
        if labels is None:
            labels = self._weigh(equalized).argmax(-1)
        elif (highest := int((labels * valid).max())) >= self.num_classes:
            raise ValueError(
                f"labels must be below num_classes, {self.num_classes}, but one is {highest}. Map phones to "
                "manners with torchheq.manner_labels, or build the layer with more classes. If the labels are "
                "Kaldi's phone numbers, give `torchheq fit` their phones.txt with --phones."
            )
        members = labels[..., None] == torch.arange(self.num_classes, device=labels.device)
        return (members & valid[..., None]).to(equalized)

    def learn(self, data: TrainingData) -> None:
        self.learn_inner(self.global_heq, data)
        if "labels" not in data.keywords:
            self.gmm._fit(
                data.frames(lambda batch: (self.global_heq(batch.features, batch.lengths),)), data.seed
            )

        def select(batch: Batch) -> Tensors:
            equalized = self.global_heq(batch.features, batch.lengths)
            members = self._members(batch, equalized)
            return (
                equalized,
                own_levels(members, self._class_probabilities(batch.features, batch.lengths, members)),
                members,
            )

        def statistic(equalized: Tensor, probabilities: Tensor, members: Tensor) -> Tensors:
            targets, probabilities = equalized.double(), probabilities.double()
            equations = [
                normal_equations(
                    self._basis(probabilities[rows]), torch.ones_like(targets[rows]), targets[rows]
                )
                for rows in members.bool().unbind(-1)
            ]
            return *map(torch.stack, zip(*equations, strict=True)), *weighted_sums(members.double(), targets)

        gram, rhs, *sums = data.frames(select).finite().total(statistic)
        if not sums[0].any():
            raise ValueError("Cannot fit: every label is negative, which marks a frame as unlabelled.")
        self.gmm._update(*sums)
        # Where a class has no frames, stay near its Gaussian.
        moments = torch.stack([self.gmm.means, self.gmm.variances.sqrt()], -1).to(gram)
        prior = moments @ SigmoidHEQ(1, self.num_sigmoids)._normal_coefficients().to(gram)
        self.coefficients.copy_(prior + solve_ridge(gram, rhs - gram @ prior[..., None], 1e-6)[..., 0])
