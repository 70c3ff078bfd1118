"""The one list of public classes. It imports no torch, so that ``torchheq --help`` is quick.

An entry gives a class its name in ``torchheq``, lets model files hold it and, for a feature layer, puts it
in the contract suite. One with a ``method`` is on the command line.
"""

from importlib import import_module
from typing import Any, Literal, NamedTuple


class Entry(NamedTuple):
    """Where a class lives, what it transforms, and how the command line names and describes it."""

    module: str
    kind: Literal["cdf", "layer", "audio", "model"]
    method: str | None = None
    summary: str = ""


REGISTRY = {
    "Rank": Entry("layers.cdf", "cdf"),
    "SoftRank": Entry("layers.cdf", "cdf"),
    "WindowRank": Entry("layers.window", "cdf"),
    "CMN": Entry("layers.cmvn", "layer", "cmn", "subtract the mean"),
    "CMVN": Entry("layers.cmvn", "layer", "cmvn", "normalize the mean and variance"),
    "GlobalMVN": Entry(
        "layers.global_mvn", "layer", "global-mvn", "normalize by the training mean and variance"
    ),
    "GaussianHEQ": Entry("layers.gaussian", "layer", "gaussian", "HEQ to a standard normal; needs no fit"),
    "TableHEQ": Entry("layers.table", "layer", "table", "HEQ to a table of the training quantiles"),
    "PolynomialHEQ": Entry("layers.polynomial", "layer", "polynomial", "HEQ to a fitted polynomial"),
    "SigmoidHEQ": Entry("layers.sigmoid", "layer", "sigmoid", "HEQ to a fitted sum of sigmoids"),
    "DomainHEQ": Entry(
        "layers.domain", "layer", "domain", "HEQ from one site or device to the training speech"
    ),
    "MLAdaptedHEQ": Entry("layers.adapted", "layer", "adapted", "HEQ adapted to each utterance under a GMM"),
    "AttributeHEQ": Entry("layers.attribute", "layer", "attribute", "HEQ for each manner of articulation"),
    "ClassHEQ": Entry("layers.class_heq", "layer", "class", "HEQ for each k-means class"),
    "QuantileHEQ": Entry("layers.quantile", "layer", "quantile", "a power function through a few quantiles"),
    "SpatioTemporalHEQ": Entry(
        "layers.spatio_temporal", "layer", "spatio-temporal", "a linear map from neighbouring frames' ranks"
    ),
    "SubbandHEQ": Entry("layers.subband", "layer", "subband", "HEQ of sums and differences of cepstra"),
    "StereoHEQ": Entry("layers.stereo", "layer", "stereo", "HEQ learned from paired recordings"),
    "SPLICE": Entry("layers.splice", "layer", "splice", "offsets learned from paired recordings"),
    "VTS": Entry("layers.vts", "layer", "vts", "undo steady noise and a channel, under a GMM"),
    "HLDA": Entry("layers.hlda", "layer", "hlda", "a projection that separates labelled classes"),
    "ARMA": Entry("layers.arma", "layer", "arma", "smooth each feature over time"),
    "Deltas": Entry("layers.deltas", "layer", "deltas", "append deltas and accelerations"),
    "VTLN": Entry("layers.vtln", "layer", "vtln", "stretch the frequency axis of each utterance's log-mels"),
    "Cepstra": Entry("layers.cepstra", "layer", "cepstra", "the cosine transform across bands"),
    "PHEQ": Entry("layers.pheq", "layer", "pheq", "HEQ to train with a neural model, in the place of CMVN"),
    "LearnableHEQ": Entry("layers.learnable", "layer", "learnable", "a trainable blend of HEQ and CMVN"),
    "Sequential": Entry("layers.sequential", "layer"),
    "ModelHEQ": Entry("adaptation.model_heq", "model"),
    "MLLR": Entry("adaptation.mllr", "model"),
    "MFCC": Entry("audio.mfcc", "audio"),
    "LogMel": Entry("audio.log_mel", "audio"),
    "MMSELSA": Entry("audio.mmse_lsa", "audio"),
    "Resample": Entry("audio.resample", "audio"),
    "WaveformHEQ": Entry(
        "audio.waveform_heq", "audio", "waveform", "HEQ as a gain on the audio, for a frozen model"
    ),
    "FrontEnd": Entry("audio.front_end", "audio"),
    "RobustFrontEnd": Entry(
        "audio.robust.front_end", "audio", "robust", "a denoising front end, learned from clean audio"
    ),
}

# Users' classes, from `torchheq.extend.register`. Only the program that defines one can add it.
EXTENSIONS: dict[str, Any] = {}


def resolve(name: str) -> Any:
    """Import and return the registered class called ``name``."""
    return getattr(import_module(f"torchheq.{REGISTRY[name].module}"), name)
