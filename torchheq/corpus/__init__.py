"""Reading corpora in users' formats, and fitting and applying layers to them."""

from torchheq.corpus.inputs import Corpus, read
from torchheq.corpus.kaldi_tables import read_ctm
from torchheq.corpus.utterance import CorpusError, Utterance

__all__ = ["Corpus", "CorpusError", "Utterance", "read", "read_ctm"]
