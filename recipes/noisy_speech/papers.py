"""The five papers' systems, with the error rates that they print, and the methods that match them."""

from typing import NamedTuple


class System(NamedTuple):
    """``rate`` is the paper's error rate for ``method``, and ``baseline_rate`` for ``baseline``, in percent."""

    paper: int  # Its place in the manual's bibliography.
    title: str
    code: str
    method: str
    rate: float
    baseline: str
    baseline_rate: float

    @property
    def reduction(self) -> float:
        return 100 * (1 - self.rate / self.baseline_rate)


def _paper(
    number: int, baseline: str, baseline_rate: float, *rows: tuple[str, str, str, float]
) -> list[System]:
    return [System(number, *row, baseline, baseline_rate) for row in rows]


# Word error rates on Aurora-2 from 20 to 0 dB, unless noted.
SYSTEMS = [
    *_paper(  # Table 2. Its baseline is the global HEQ of equations 2, 3 and 9.
        1,
        "sigmoid",
        18.71,
        ("ML adaptation, eq. 12-14", "MLAdaptedHEQ(SigmoidHEQ(39))", "sigmoid-adapted", 16.74),
        ("Attribute HEQ, eq. 4-10", "AttributeHEQ(39, backoff=0)", "attribute-plain", 16.14),
        ("Both", "MLAdaptedHEQ(AttributeHEQ(...))", "attribute-plain-adapted", 14.63),
    ),
    *_paper(  # Table 1
        2,
        "histogram",
        19.40,
        ("Class HEQ, eq. 11-14", "ClassHEQ", "class", 15.65),
        ("With MMSE-LSA, eq. 1-4", "MMSELSA, ClassHEQ", "enhanced-class", 14.89),
    ),
    *_paper(  # Tables 1 and 2
        3,
        "cmvn",
        26.37,
        ("THEQ", 'TableHEQ(13, table="bin_means")', "statics-bin-means", 22.47),
        ("QHEQ", "QuantileHEQ", "statics-quantile", 22.64),
        ("PHEQ", "PolynomialHEQ", "statics-polynomial", 20.75),
        ("STHEQ, eq. 5-6", "SpatioTemporalHEQ", "spatio-temporal-2", 17.99),
        ("HLDA", "HLDA, CMVN", "hlda-cmvn", 21.52),
    ),
    # Tables 1 to 5: sentence error rates on CARVUI, with as many Gaussians as our method has. The baseline is
    # the normalization that follows each method, which is CMN there and CMVN here.
    *_paper(
        4,
        "cmvn",
        31.72,
        ("Hard stereo HEQ", 'StereoHEQ(13, decision="hard")', "stereo-hard", 29.85),
        ("Soft stereo HEQ, eq. 12-19", "StereoHEQ", "stereo", 23.63),
        ("SPLICE", "SPLICE", "splice", 27.49),
        ("VTS", "VTS", "vts", 28.86),
    ),
    *_paper(  # Table 1
        5,
        "cmvn",
        21.70,
        ("HEQ, eq. 1-6", 'TableHEQ(39, 64, table="histogram")', "histogram", 19.40),
        ("Means adapted, eq. 7-8", 'ModelHEQ(39, variance_rule="none")', "model-means", 19.90),
        ("Variances too, eq. 12", 'ModelHEQ(39, variance_rule="snr")', "model-snr", 14.86),
        ("MLLR", "MLLR", "mllr", 27.89),
    ),
]

# The other methods that the manual reports, each against CMVN.
OURS = {
    "cmvn": "`CMVN`",
    "gaussian": "`GaussianHEQ`",
    "sigmoid": "`SigmoidHEQ`",
    "subband": "`SubbandHEQ`",
    "attribute": "`AttributeHEQ`",
    "centred-600ms": "HEQ in a centred window of 0.6 s",
    "causal-3s-warm": "HEQ in a causal window of 3 s, with `warm_up=59`",
    "cmvn-arma": "`CMVN`, `ARMA`",
    "gaussian-arma": "`GaussianHEQ`, `ARMA`",
    "model-likelihood": "`ModelHEQ`",
    "robust": "`RobustFrontEnd`",
    "multi-condition-cmvn": "`CMVN`, trained in noise",
    "multi-condition-gaussian": "`GaussianHEQ`, trained in noise",
    "multi-condition-robust": "`RobustFrontEnd`, trained in noise",
}
