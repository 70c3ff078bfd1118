"""ESPnet's ``flac.ark`` and ``wav.ark``: a Kaldi archive whose objects are whole files, each after its length."""

import re

from torchheq.corpus.formats.core.base import Input
from torchheq.corpus.formats.kaldi_archive import KaldiArchive

_START = re.compile(rb"[^\0- ]+ (?:(?:AUDIO|NPY)[\x01-\x08]|PKL\x80)")


class EspnetArchive(KaldiArchive):
    """Only its first bytes differ. Its objects may stand in any archive or script, so one reader takes all kinds."""

    name = "espnet-archive"
    suffixes = ()
    _title = "ESPnet's audio archives"

    def recognizes(self, source: Input) -> bool:
        return source.form != "ark" and bool(_START.match(source.head))

    def _is_asked_by(self, output: str) -> bool:
        return False
