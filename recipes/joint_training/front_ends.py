"""The front ends: any method of the ``torchheq`` command, and a few for comparison."""

from collections.abc import Callable
from typing import Any

from recipes.noisy_speech.noise import SAMPLE_RATE
from torchheq import CMVN, MFCC, FeatureLayer, GlobalMVN, LogMel, Sequential
from torchheq.cli import build_method

EXTRAS: dict[str, Callable[[int], FeatureLayer]] = {"global": GlobalMVN, "mfcc-cmvn": lambda _: CMVN()}


def log_mels() -> LogMel:
    """The features of every front end but ``robust``, which makes its own, and its control ``mfcc-cmvn``."""
    return LogMel(SAMPLE_RATE, style="kaldi")


def build_front_end(method: str) -> tuple[Any, FeatureLayer]:
    """The extractor and the layer of one of those, or of a method such as "sigmoid(trainable=true)"."""
    extractor = MFCC(SAMPLE_RATE) if method == "mfcc-cmvn" else log_mels()
    if method in EXTRAS:
        return extractor, EXTRAS[method](extractor.num_features)
    built = build_method(method, num_features=extractor.num_features, sample_rate=SAMPLE_RATE)
    return (extractor, built) if isinstance(built, FeatureLayer) else (built, Sequential())
