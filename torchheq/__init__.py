"""Histogram equalization for speech, as differentiable PyTorch layers.

Names are imported when first used, so that the command line can answer without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchheq.core import registry as _registry

__version__ = "0.3.0"

if TYPE_CHECKING:
    from torchheq import audio as audio
    from torchheq import corpus as corpus
    from torchheq import extend as extend
    from torchheq import functional as functional
    from torchheq import integrations as integrations
    from torchheq.adaptation.mllr import MLLR as MLLR
    from torchheq.adaptation.model_heq import ModelHEQ as ModelHEQ
    from torchheq.audio.front_end import FrontEnd as FrontEnd
    from torchheq.audio.log_mel import LogMel as LogMel
    from torchheq.audio.mfcc import MFCC as MFCC
    from torchheq.audio.mmse_lsa import MMSELSA as MMSELSA
    from torchheq.audio.resample import Resample as Resample
    from torchheq.audio.robust.front_end import RobustFrontEnd as RobustFrontEnd
    from torchheq.audio.stream_pool import StreamPool as StreamPool
    from torchheq.audio.waveform_heq import WaveformHEQ as WaveformHEQ
    from torchheq.backends.dispatch import backend as backend
    from torchheq.core.layer import FeatureLayer as FeatureLayer
    from torchheq.files.model_file import load as load
    from torchheq.files.model_file import load_front_end as load_front_end
    from torchheq.files.model_file import save as save
    from torchheq.files.picture import plot as plot
    from torchheq.files.pretrained import pretrained as pretrained
    from torchheq.files.stream_export import export_stream as export_stream
    from torchheq.layers.adapted import MLAdaptedHEQ as MLAdaptedHEQ
    from torchheq.layers.arma import ARMA as ARMA
    from torchheq.layers.attribute import AttributeHEQ as AttributeHEQ
    from torchheq.layers.cdf import Rank as Rank
    from torchheq.layers.cdf import SoftRank as SoftRank
    from torchheq.layers.cepstra import Cepstra as Cepstra
    from torchheq.layers.class_heq import ClassHEQ as ClassHEQ
    from torchheq.layers.cmvn import CMN as CMN
    from torchheq.layers.cmvn import CMVN as CMVN
    from torchheq.layers.deltas import Deltas as Deltas
    from torchheq.layers.domain import DomainHEQ as DomainHEQ
    from torchheq.layers.gaussian import GaussianHEQ as GaussianHEQ
    from torchheq.layers.global_mvn import GlobalMVN as GlobalMVN
    from torchheq.layers.hlda import HLDA as HLDA
    from torchheq.layers.learnable import LearnableHEQ as LearnableHEQ
    from torchheq.layers.manners import manner_labels as manner_labels
    from torchheq.layers.pheq import PHEQ as PHEQ
    from torchheq.layers.polynomial import PolynomialHEQ as PolynomialHEQ
    from torchheq.layers.quantile import QuantileHEQ as QuantileHEQ
    from torchheq.layers.sequential import Sequential as Sequential
    from torchheq.layers.sigmoid import SigmoidHEQ as SigmoidHEQ
    from torchheq.layers.spatio_temporal import SpatioTemporalHEQ as SpatioTemporalHEQ
    from torchheq.layers.splice import SPLICE as SPLICE
    from torchheq.layers.stereo import StereoHEQ as StereoHEQ
    from torchheq.layers.subband import SubbandHEQ as SubbandHEQ
    from torchheq.layers.table import TableHEQ as TableHEQ
    from torchheq.layers.vtln import VTLN as VTLN
    from torchheq.layers.vts import VTS as VTS
    from torchheq.layers.window import WindowRank as WindowRank
else:
    _OTHERS = {
        "load": "files.model_file",
        "load_front_end": "files.model_file",
        "save": "files.model_file",
        "plot": "files.picture",
        "pretrained": "files.pretrained",
        "export_stream": "files.stream_export",
        "StreamPool": "audio.stream_pool",
        "backend": "backends.dispatch",
        "manner_labels": "layers.manners",
        "FeatureLayer": "core.layer",
    }
    __all__ = [*_registry.REGISTRY, *_OTHERS, "functional"]

    def __getattr__(name: str) -> Any:
        if name in _registry.REGISTRY:
            return _registry.resolve(name)
        if name in _OTHERS:
            return getattr(import_module(f"torchheq.{_OTHERS[name]}"), name)
        if name in ("audio", "corpus", "extend", "functional", "integrations"):
            return import_module(f"torchheq.{name}")
        raise AttributeError(f"module 'torchheq' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__all__, "audio", "corpus", "extend", "integrations", "__version__"])
