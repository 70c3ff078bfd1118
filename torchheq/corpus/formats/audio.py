"""Audio files of the kinds that speech corpora come in."""

from typing import IO

import soundfile

from torchheq.corpus.formats.core.base import FileFormat
from torchheq.corpus.formats.decoding.sound import Sound


class Audio(FileFormat):
    """The suffixes that libsndfile has names for. The content alone decides how a file is decoded."""

    name = "audio"
    suffixes = tuple(
        sorted(
            {f".{name.lower()}" for name in soundfile.available_formats()} - {".raw", ".htk"}
            | {".aif", ".aifc", ".mp3", ".oga", ".opus", ".snd", ".sph", ".wave", ".wv1", ".wv2"}
        )
    )
    _title = "audio (WAV, FLAC, MP3, Ogg, SPHERE and others)"
    _in_folders = "audio"

    def _open(self, file: IO[bytes], name: str) -> Sound:
        return Sound(file, name)
