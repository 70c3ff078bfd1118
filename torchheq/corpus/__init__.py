"""Reading corpora in users' formats, and fitting and applying layers to them.

Only the names in ``__all__`` are public; the modules below this one are not.
Reading needs no torch, so the functions that do are imported when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchheq.corpus.inputs import Corpus, read
from torchheq.corpus.kaldi_tables import read_ctm
from torchheq.corpus.utterance import CorpusError, Summary, Utterance

__all__ = ["Corpus", "CorpusError", "Summary", "Utterance", "apply", "fit", "read", "read_ctm", "report"]

if TYPE_CHECKING:
    from torchheq.corpus.applying import apply
    from torchheq.corpus.fitting import fit
    from torchheq.corpus.reporting import report
else:
    _MODULES = {"apply": "applying", "fit": "fitting", "report": "reporting"}

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'torchheq.corpus' has no attribute {name!r}")
        return getattr(import_module(f"torchheq.corpus.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
