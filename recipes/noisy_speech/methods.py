"""Every method that the recipe scores, by the name that ``--method`` takes. Add a row to score another."""

from dataclasses import replace
from typing import Any

import torchheq as heq
from recipes.noisy_speech.adaptation import EqualizedModel, IncrementalMLLR
from recipes.noisy_speech.noise import SAMPLE_RATE
from recipes.noisy_speech.system import NUM_STATICS as STATICS
from recipes.noisy_speech.system import Method

ALL = 3 * STATICS
BASELINE = "cmvn"


def _histogram(**options: Any) -> heq.TableHEQ:
    return heq.TableHEQ(ALL, 64, table="histogram", **options)


def _compensated(*layers: Any) -> Method:
    return Method(compensation=layers, layer=heq.CMVN())


METHODS = {
    "none": Method(),
    "cmn": Method(layer=heq.CMN()),
    "cmvn": Method(layer=heq.CMVN()),
    "global-mvn": Method(layer=heq.GlobalMVN(ALL)),
    "gaussian": Method(layer=heq.GaussianHEQ()),
    "table": Method(layer=heq.TableHEQ(ALL)),
    "polynomial": Method(layer=heq.PolynomialHEQ(ALL)),
    # Attribute-based HEQ and adaptation
    "sigmoid": Method(layer=heq.SigmoidHEQ(ALL)),
    "sigmoid-adapted": Method(layer=heq.MLAdaptedHEQ(heq.SigmoidHEQ(ALL))),
    "attribute": Method(layer=heq.AttributeHEQ(ALL), labels="manners"),
    "attribute-adapted": Method(layer=heq.MLAdaptedHEQ(heq.AttributeHEQ(ALL)), labels="manners"),
    "attribute-plain": Method(layer=heq.AttributeHEQ(ALL, backoff=0), labels="manners"),
    "attribute-plain-adapted": Method(
        layer=heq.MLAdaptedHEQ(heq.AttributeHEQ(ALL, backoff=0)), labels="manners"
    ),
    "attribute-clustered": Method(layer=heq.AttributeHEQ(ALL)),
    # Class-based HEQ
    "histogram": Method(layer=_histogram()),
    "class": Method(layer=heq.ClassHEQ(ALL)),
    "class-untied": Method(layer=heq.ClassHEQ(ALL, num_clusters=6)),
    # Spatio-temporal HEQ and its peers, on the static features
    "statics-cmvn": Method(layer=heq.CMVN(), statics=True),
    "statics-bin-means": Method(layer=heq.TableHEQ(STATICS, table="bin_means"), statics=True),
    "statics-quantile": Method(layer=heq.QuantileHEQ(STATICS), statics=True),
    "statics-polynomial": Method(layer=heq.PolynomialHEQ(STATICS), statics=True),
    **{
        f"spatio-temporal-{context}": Method(layer=heq.SpatioTemporalHEQ(STATICS, context), statics=True)
        for context in range(6)
    },
    "hlda-cmvn": Method(layer=heq.Sequential(heq.HLDA(ALL), heq.CMVN()), labels="states"),
    # Stereo HEQ and its peers: they correct test speech, and CMVN follows
    "splice": _compensated(heq.SPLICE(STATICS)),
    "vts": _compensated(heq.VTS(STATICS)),
    "test-table": _compensated(heq.TableHEQ(STATICS)),
    "test-quantile": _compensated(heq.QuantileHEQ(STATICS)),
    "test-polynomial": _compensated(heq.PolynomialHEQ(STATICS)),
    "stereo-hard": _compensated(heq.StereoHEQ(STATICS, decision="hard")),
    "stereo": _compensated(heq.StereoHEQ(STATICS)),
    "stereo-16": _compensated(heq.StereoHEQ(STATICS, 16)),
    "stereo-256": _compensated(heq.StereoHEQ(STATICS, 256)),
    "stereo-splice": _compensated(heq.StereoHEQ(STATICS), heq.SPLICE(STATICS, 64)),
    "stereo-vts": _compensated(heq.StereoHEQ(STATICS), heq.VTS(STATICS, 64)),
    "stereo-cmn": Method(compensation=[heq.StereoHEQ(STATICS)], layer=heq.CMN()),
    # Model adaptation, and sliding windows of 600 ms and 3 s
    "mllr": Method(adaptation=IncrementalMLLR(heq.MLLR(ALL))),
    "model-means": Method(adaptation=EqualizedModel(heq.ModelHEQ(ALL, variance_rule="none"))),
    "model-snr": Method(adaptation=EqualizedModel(heq.ModelHEQ(ALL, variance_rule="snr"))),
    "model-likelihood": Method(adaptation=EqualizedModel(heq.ModelHEQ(ALL, variance_rule="likelihood"))),
    "centred-600ms": Method(layer=_histogram(cdf=heq.WindowRank(60))),
    "causal-600ms": Method(layer=_histogram(cdf=heq.WindowRank(60, center=False))),
    "causal-600ms-warm": Method(
        layer=_histogram(cdf=heq.WindowRank(60, False, warm_up=59, num_features=ALL))
    ),
    "causal-3s": Method(layer=_histogram(cdf=heq.WindowRank(300, center=False))),
    "causal-3s-warm": Method(layer=_histogram(cdf=heq.WindowRank(300, False, warm_up=59, num_features=ALL))),
    # Beyond the papers
    "robust": Method(extractor=heq.RobustFrontEnd(SAMPLE_RATE)),
    "subband": Method(layer=heq.SubbandHEQ(ALL)),
    "cmvn-arma": Method(layer=heq.Sequential(heq.CMVN(), heq.ARMA())),
    "gaussian-arma": Method(layer=heq.Sequential(heq.GaussianHEQ(), heq.ARMA())),
    "vts-table": Method(compensation=[heq.VTS(STATICS)], layer=heq.TableHEQ(STATICS), statics=True),
}

for _prefix, _change, _names in [
    ("enhanced", {"enhancer": heq.MMSELSA(SAMPLE_RATE)}, "none cmvn gaussian histogram class"),
    ("energy", {"extractor": heq.MFCC(SAMPLE_RATE, energy=True, lifter=22)}, "none cmvn histogram"),
    ("multi-condition", {"training": "multi-condition"}, "none cmvn gaussian class robust"),
    (
        "multi-style",
        {"training": "multi-style"},
        "cmvn test-table test-quantile test-polynomial stereo stereo-splice stereo-vts",
    ),
]:
    METHODS |= {f"{_prefix}-{name}": replace(METHODS[name], **_change) for name in _names.split()}  # type: ignore[arg-type]
