"""Builds and fits every registered feature layer, and some variants, for the contract suite.

A registered layer joins by itself, with its defaults. List it in ``VARIANTS`` to test other settings too, or if
it cannot be built from a number of features alone.
"""

import copy
import inspect
from functools import cache

import torch

import torchheq as heq
from torchheq._registry import REGISTRY

WIDTH = 6
LENGTHS = torch.tensor([70, 6, 36, 70])

VARIANTS = {
    "SoftRank-trainable": lambda: heq.SoftRank(0.2, trainable=True),
    "GaussianHEQ-soft": lambda: heq.GaussianHEQ(cdf=heq.SoftRank()),
    "TableHEQ-histogram": lambda: heq.TableHEQ(WIDTH, 64, table="histogram"),
    "TableHEQ-bin_means": lambda: heq.TableHEQ(WIDTH, 64, table="bin_means"),
    "TableHEQ-trainable": lambda: heq.TableHEQ(WIDTH, 50, cdf=heq.SoftRank(), trainable=True),
    "PolynomialHEQ-trainable": lambda: heq.PolynomialHEQ(WIDTH, cdf=heq.SoftRank(), trainable=True),
    "SigmoidHEQ-trainable": lambda: heq.SigmoidHEQ(WIDTH, cdf=heq.SoftRank(trainable=True), trainable=True),
    "MLAdaptedHEQ": lambda: heq.MLAdaptedHEQ(heq.SigmoidHEQ(WIDTH), 8),
    "MLAdaptedHEQ-polynomial": lambda: heq.MLAdaptedHEQ(heq.PolynomialHEQ(WIDTH, 5), 4, alpha=0),
    "Sequential": lambda: heq.Sequential(heq.CMVN(), heq.Sequential(heq.SigmoidHEQ(WIDTH)), heq.CMN()),
    "MLAdaptedHEQ-attribute": lambda: heq.MLAdaptedHEQ(heq.AttributeHEQ(WIDTH), 8),
    "GaussianHEQ-window": lambda: heq.GaussianHEQ(cdf=heq.WindowRank(20)),
    "SigmoidHEQ-causal": lambda: heq.SigmoidHEQ(WIDTH, cdf=heq.WindowRank(20, center=False)),
    "AttributeHEQ-paper-trainable": lambda: heq.AttributeHEQ(
        WIDTH, backoff=0, cdf=heq.SoftRank(trainable=True)
    ),
    "ClassHEQ-untied-window": lambda: heq.ClassHEQ(WIDTH, 4, 4, cdf=heq.WindowRank(20)),
    "HLDA-narrow": lambda: heq.HLDA(WIDTH, 4, context=2),
    "QuantileHEQ-signed": lambda: heq.QuantileHEQ(WIDTH, signed=True),
    "VTS-log_mel": lambda: heq.VTS(WIDTH, 8, domain="log_mel"),
    "VTS-deltas": lambda: heq.VTS(WIDTH, 8, num_statics=2),
    "GaussianHEQ-warm": lambda: heq.GaussianHEQ(
        cdf=heq.WindowRank(20, False, warm_up=10, num_features=WIDTH)
    ),
    "Sequential-stereo": lambda: heq.Sequential(heq.StereoHEQ(WIDTH, 4), heq.VTS(WIDTH, 4), heq.CMN()),
    "StereoHEQ-hard": lambda: heq.StereoHEQ(WIDTH, 8, decision="hard"),
}
NAMES = sorted({name for name, entry in REGISTRY.items() if entry.kind in ("cdf", "layer")} | set(VARIANTS))


def build(name):
    """A new layer, not fitted. Mixtures are kept small."""
    if name in VARIANTS:
        return VARIANTS[name]()
    cls = getattr(heq, name)
    small = {"num_features": WIDTH, "num_gaussians": 8, "num_clusters": 12}
    return cls(**{key: value for key, value in small.items() if key in inspect.signature(cls).parameters})


def utterance(length, seed):
    """Skewed features from six classes that hold for a few frames each, and the frames' classes."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(6, (length // 4 + 1,), generator=generator).repeat_interleave(4)[:length]
    centres = 2 * torch.randn(6, WIDTH, generator=torch.Generator().manual_seed(0))
    noise = torch.randn(length, WIDTH, generator=generator)
    return 5 + centres[labels] + noise + 0.2 * noise.square(), labels


def training_set(layer, indices=range(12)):
    """The arguments of ``fit``, with whatever companions the layer takes."""
    features, labels = (
        zip(*(utterance(60 + 7 * i, 100 + i) for i in indices), strict=True) if indices else ((), ())
    )
    extras = {"labels": list(labels), "clean": [1.3 * x - 2 + 0.3 * x.roll(1, 0) for x in features]}
    return list(features), {key: extras[key] for key in layer._fit_keywords}


def fit(layer, indices=range(12), **options):
    data, extras = training_set(layer, indices)
    return layer.fit(data, **extras, **options)


_fitted = cache(lambda name: fit(build(name)))


def fitted(name):
    return copy.deepcopy(_fitted(name))


def batch(seed=0):
    """Four utterances of ``LENGTHS`` frames, with more speech in the padding. The first is loud."""
    features = torch.stack([utterance(70, seed + i)[0] for i in range(4)])
    features[0] = 3 * features[0] + 10
    return features
