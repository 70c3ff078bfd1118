"""Two scales for how far noisy features lie from clean ones.

Each sets a noisy frame against its own clean twin, and divides by the result for a random clean frame. So 0 is
identical and 1 is chance, whatever the units, and a method gains nothing by shrinking or collapsing its output.
"""

import torch
from torch import Tensor

from torchheq.statistics.data import training_data
from torchheq.statistics.gmm import GMM

_NUM_CLASSES = 32


def distance(clean: Tensor, noisy: Tensor) -> float:
    """The mean squared distance between ``(frame, feature)`` twins, relative to chance.

    Taken for each feature and averaged, this is 1 minus Lin's concordance correlation. Shrinking only the
    noisy side would lower a plain squared error, but this is least at the clean mean and spread.
    """
    clean, noisy = clean.double(), noisy.double()
    twin = (noisy - clean).square().mean(0)
    stranger = noisy.var(0, correction=0) + clean.var(0, correction=0) + (noisy - clean).mean(0).square()
    return torch.where(stranger > 0, twin / stranger, 1).mean().item()


def fit_classes(features: Tensor, seed: int) -> GMM:
    """Learn classes of sound from clean ``(frame, feature)`` values, as a stand-in for a recognizer."""
    classes = GMM(features.shape[1], _NUM_CLASSES)
    data = training_data([features], {}, num_features=None, device=None, seed=seed, distributed=False)
    classes._fit(data.frames(lambda batch: (batch.features,)), seed)
    return classes


def confusion(clean: Tensor, noisy: Tensor) -> float:
    """How often twins differ in class, relative to chance, from their ``(frame, class)`` posteriors.

    This is 1 minus Cohen's kappa.
    """
    before, after = clean.argmax(1), noisy.argmax(1)
    shares = [labels.bincount(minlength=clean.shape[1]).double() / len(labels) for labels in (before, after)]
    chance = 1 - torch.dot(*shares).item()
    return (before != after).double().mean().item() / chance if chance > 0 else 1.0
