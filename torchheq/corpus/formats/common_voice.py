"""Common Voice's TSV files, whose ``path`` column names a file in ``clips/``."""

from collections.abc import Iterator

from torchheq.corpus.formats.core.base import Input, Manifest
from torchheq.corpus.formats.core.manifests import Header, find_header, read_rows
from torchheq.corpus.formats.core.rows import Layout, Row, plain_name

# The second name of each field is that of its spontaneous speech. Its first releases left the suffix out.
_LAYOUT = Layout(
    paths=("path", "audio_file"),
    beside=("clips/{}", "audios/{}", "clips/{}.mp3"),
    texts=("sentence", "transcription"),
    unit="either",
    must_be_uncut=True,
)


class CommonVoice(Manifest):
    """Keys are the clips' names, with any start, and speakers are the ``client_id``."""

    name = "common-voice"
    _title = "Common Voice's TSV"

    def recognizes(self, source: Input) -> bool:
        names = set(map(plain_name, header.names)) if (header := _header(source)) else set()
        return "client_id" in names or ("sentence" in names and "id" not in names)  # or it is SpeechBrain's

    def _rows(self, source: Input) -> Iterator[Row]:
        header = _header(source)
        assert header is not None
        return read_rows(source, header, _LAYOUT, bare_tabs=True)


def _header(source: Input) -> Header | None:
    return find_header(source, _LAYOUT.paths, ["client_id", "sentence"])
