"""Error rates from the five papers' tables, under the names of the methods that match them."""

from typing import NamedTuple


class Paper(NamedTuple):
    """``rates`` is in percent, or ``None`` for a row that the paper gives no figure for."""

    baseline: str
    rates: dict[str, float | None]

    def gain(self, name: str) -> float | None:
        """The share of the baseline's errors that the paper's method removes, in percent."""
        rate, baseline = self.rates[name], self.rates[self.baseline]
        return None if rate is None or baseline is None else 100 * (1 - rate / baseline)


# Word error rates on Aurora-2 from 20 to 0 dB, unless noted.
PAPERS = {
    "attribute": Paper(  # Table 2
        "sigmoid",
        {
            "sigmoid": 18.71,
            "sigmoid-adapted": 16.74,
            "attribute-plain": 16.14,
            "attribute-plain-adapted": 14.63,
            "attribute": None,
            "attribute-adapted": None,
            "attribute-clustered": None,
        },
    ),
    "class": Paper(  # Table 1
        "histogram",
        {
            "none": 39.99,
            "enhanced-none": 25.20,
            "histogram": 19.40,
            "class": 15.65,
            "class-untied": None,
            "enhanced-histogram": 18.10,
            "enhanced-class": 14.89,
        },
    ),
    "spatio-temporal": Paper(  # Tables 1 and 2
        "cmvn",
        {
            "energy-none": 41.04,
            "none": 38.93,
            "cmvn": 26.37,
            "statics-cmvn": None,
            "hlda-cmvn": 21.52,
            "statics-bin-means": 22.47,
            "statics-quantile": 22.64,
            "statics-polynomial": 20.75,
            "spatio-temporal-0": 20.31,
            "spatio-temporal-1": 18.22,
            "spatio-temporal-2": 17.99,
            "spatio-temporal-3": 18.80,
            "spatio-temporal-4": 18.51,
            "spatio-temporal-5": 18.66,
        },
    ),
    # Tables 1 to 5: sentence error rates on CARVUI, with as many Gaussians as our method has. The baseline is
    # the normalization that follows each method, which is CMN there and CMVN here.
    "stereo": Paper(
        "cmvn",
        {
            "cmvn": 31.72,
            "multi-condition-cmvn": 16.79,
            "splice": 27.49,
            "vts": 28.86,
            "test-table": 31.43,
            "test-quantile": 31.68,
            "test-polynomial": 30.39,
            "stereo-hard": 29.85,
            "stereo-16": 26.87,
            "stereo": 23.63,
            "stereo-256": 24.38,
            "stereo-splice": 23.88,
            "stereo-vts": 26.34,
            "multi-style-cmvn": None,
            "multi-style-test-table": 27.42,
            "multi-style-test-quantile": 27.45,
            "multi-style-test-polynomial": 26.88,
            "multi-style-stereo": 15.80,
            "multi-style-stereo-splice": 16.29,
            "multi-style-stereo-vts": 19.47,
        },
    ),
    "model": Paper(  # Table 1
        "cmvn",
        {
            "none": 39.98,
            "cmn": 40.56,
            "cmvn": 21.70,
            "multi-condition-none": 14.26,
            "mllr": 27.89,
            "histogram": 19.40,
            "model-means": 19.90,
            "model-snr": 14.86,
            "model-likelihood": None,
        },
    ),
}
