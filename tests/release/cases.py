"""What ``write.py`` asks of release 0.1.0, and the tests ask again. Nothing here may change."""

import numpy as np
import torch

import torchheq as heq
from torchheq.integrations import ChannelsFirst, Masked

WIDTH, RATE = 6, 8000

LAYERS = {
    "Rank": lambda: heq.Rank(),
    "SoftRank": lambda: heq.SoftRank(),
    "SoftRank-trainable": lambda: heq.SoftRank(0.2, trainable=True),
    "WindowRank": lambda: heq.WindowRank(12),
    "WindowRank-warm": lambda: heq.WindowRank(12, False, warm_up=5, num_features=WIDTH),
    "CMN": lambda: heq.CMN(),
    "CMVN": lambda: heq.CMVN(),
    "GaussianHEQ": lambda: heq.GaussianHEQ(),
    "GaussianHEQ-soft": lambda: heq.GaussianHEQ(cdf=heq.SoftRank(trainable=True)),
    "GaussianHEQ-window": lambda: heq.GaussianHEQ(cdf=heq.WindowRank(12)),
    "TableHEQ": lambda: heq.TableHEQ(WIDTH, 40),
    "TableHEQ-histogram": lambda: heq.TableHEQ(WIDTH, 16, table="histogram"),
    "TableHEQ-bin_means": lambda: heq.TableHEQ(WIDTH, 16, table="bin_means"),
    "TableHEQ-trainable": lambda: heq.TableHEQ(WIDTH, 16, cdf=heq.SoftRank(), trainable=True),
    "PolynomialHEQ": lambda: heq.PolynomialHEQ(WIDTH),
    "PolynomialHEQ-trainable": lambda: heq.PolynomialHEQ(WIDTH, 5, cdf=heq.SoftRank(), trainable=True),
    "SigmoidHEQ": lambda: heq.SigmoidHEQ(WIDTH),
    "SigmoidHEQ-causal": lambda: heq.SigmoidHEQ(WIDTH, 6, 20.0, cdf=heq.WindowRank(12, center=False)),
    "SigmoidHEQ-trainable": lambda: heq.SigmoidHEQ(WIDTH, cdf=heq.SoftRank(trainable=True), trainable=True),
    "MLAdaptedHEQ": lambda: heq.MLAdaptedHEQ(heq.SigmoidHEQ(WIDTH), 4),
    "MLAdaptedHEQ-attribute": lambda: heq.MLAdaptedHEQ(heq.AttributeHEQ(WIDTH), 4, alpha=2),
    "AttributeHEQ": lambda: heq.AttributeHEQ(WIDTH),
    "AttributeHEQ-soft": lambda: heq.AttributeHEQ(WIDTH, backoff=0, cdf=heq.SoftRank(trainable=True)),
    "ClassHEQ": lambda: heq.ClassHEQ(WIDTH, 3, 6, num_bins=16),
    "ClassHEQ-window": lambda: heq.ClassHEQ(WIDTH, 2, 2, num_bins=16, cdf=heq.WindowRank(12)),
    "QuantileHEQ": lambda: heq.QuantileHEQ(WIDTH),
    "QuantileHEQ-signed": lambda: heq.QuantileHEQ(WIDTH, signed=True),
    "SpatioTemporalHEQ": lambda: heq.SpatioTemporalHEQ(WIDTH, 1),
    "SubbandHEQ": lambda: heq.SubbandHEQ(WIDTH, 20),
    "StereoHEQ": lambda: heq.StereoHEQ(WIDTH, 3),
    "StereoHEQ-hard": lambda: heq.StereoHEQ(WIDTH, 3, "hard"),
    "SPLICE": lambda: heq.SPLICE(WIDTH, 4),
    "VTS": lambda: heq.VTS(WIDTH, 4),
    "VTS-log_mel": lambda: heq.VTS(WIDTH, 4, domain="log_mel"),
    "VTS-deltas": lambda: heq.VTS(WIDTH, 4, num_statics=2, lifter=22),
    "HLDA": lambda: heq.HLDA(WIDTH, 4),
    "ARMA": lambda: heq.ARMA(),
    "Deltas": lambda: heq.Deltas(),
    "LearnableHEQ": lambda: heq.LearnableHEQ(WIDTH),
    "LearnableHEQ-options": lambda: heq.LearnableHEQ(WIDTH, temperature=0.4, curvature=3.0, blend=0.5),
    "Sequential": lambda: heq.Sequential(heq.CMVN(), heq.Sequential(heq.SigmoidHEQ(WIDTH)), heq.ARMA(1)),
}
OTHERS = {
    "SigmoidHEQ-float64": lambda: heq.SigmoidHEQ(WIDTH).double(),
    "ModelHEQ": lambda: heq.ModelHEQ(WIDTH, 16),
    "MLLR": lambda: heq.MLLR(WIDTH, 2, prior_frames=20),
    "MFCC": lambda: heq.MFCC(RATE),
    "MFCC-options": lambda: heq.MFCC(RATE, energy=True, lifter=22, deltas=0, frame_shift_ms=20.0),
    "LogMel": lambda: heq.LogMel(RATE),
    "LogMel-kaldi": lambda: heq.LogMel(RATE, num_mels=12, style="kaldi", deltas=1),
    "MMSELSA": lambda: heq.MMSELSA(RATE, aggression=0.5),
    "RobustFrontEnd": lambda: heq.RobustFrontEnd(RATE, max_steps=40),
}
MODELS = LAYERS | OTHERS
ADAPTERS = {"Masked": Masked, "ChannelsFirst": ChannelsFirst}

# The options of `torchheq fit`, on audio.
FITS = {
    "fit-sigmoid": ["--method", "sigmoid"],
    "fit-chain": ["--method", "vts(num_gaussians=4),cmvn,arma", "--enhancer", "mmse-lsa"],
    "fit-window": [
        "--method",
        "table(20)",
        "--window",
        "30",
        "--causal",
        "--extractor",
        "log-mel(num_mels=12)",
    ],
}
AUDIO_FILES = [*FITS, "saved-with-extractor", "saved-with-enhancer", "RobustFrontEnd"]


def _model(name):
    return f"models/{name}.safetensors"


# The arguments of `corpus.apply`, from the unpacked folder, and then what to read the result from.
JOBS = {
    "script": (_model("SigmoidHEQ"), "features.npz", "ark,scp:out/o.ark,out/o.scp", {}, "scp:out/o.scp"),
    "folder": (heq.CMVN, "features", "out", {}, "out"),
    "finished": (heq.GaussianHEQ, "features", "out", {}, "out"),
    "npz": (heq.GaussianHEQ, "ark:features.ark", "out/o.npz", {}, "out/o.npz"),
    "htk": (heq.CMN, "features.npz", "out", {"format": "htk", "encoding": "checksum"}, "out"),
    "text": (heq.CMVN, "features.npz", "ark,t:out/o.ark", {}, "ark:out/o.ark"),
    "data-directory": (heq.GaussianHEQ, "features", "out", {"format": "kaldi"}, "out"),
    "speakers": (heq.GaussianHEQ, "features", "out", {"utt2spk": "utt2spk"}, "out"),
    "shard": (heq.GaussianHEQ, "features", "out", {"shard": (1, 2)}, "out"),
    "audio": (heq.GaussianHEQ, "audio", "out", {}, "out"),
    "audio-enhanced": (heq.CMVN, "audio", "out", {"extractor": heq.LogMel, "enhancer": heq.MMSELSA}, "out"),
    "audio-cuts": (_model("fit-sigmoid"), "audio", "out/cuts.jsonl.gz", {}, "out/cuts.jsonl.gz"),
    **{f"audio-{name}": (_model(name), "audio", "out/o.ark", {}, "out/o.ark") for name in AUDIO_FILES},
    **{f"layer-{name}": (_model(name), "features.npz", "out/o.ark", {}, "out/o.ark") for name in LAYERS},
}


def call(name, module, inputs):
    """A module's output on the stored inputs, as a tuple."""
    kind = name.partition("-")[0]
    features, lengths = inputs["features"], inputs["lengths"]
    if kind == "ModelHEQ":
        return module(inputs["means"], inputs["variances"], features, lengths)
    if kind == "MLLR":
        return (module(inputs["means"]),)
    if kind in ("MFCC", "LogMel", "MMSELSA", "RobustFrontEnd"):
        output = module(inputs["waveforms"], inputs["sample_counts"])
        return output if isinstance(output, tuple) else (output,)
    if kind == "ChannelsFirst":
        features = features.mT
    return (module(features.double() if name.endswith("float64") else features, lengths),)


def run_job(name):
    """Run a job in the current folder. Return its summary, and its utterances by key."""
    layer, source, output, options, result = JOBS[name]
    summary = heq.corpus.apply(layer if isinstance(layer, str) else layer(), source, output, **options)
    return summary, {item.key: torch.from_numpy(np.array(item.values)) for item in heq.corpus.read(result)}
