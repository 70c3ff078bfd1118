"""Hugging Face's audiofolder: a ``metadata.csv`` or ``metadata.jsonl``, whose ``file_name`` column names the audio."""

from collections.abc import Iterator

from torchheq.corpus.formats.core.base import Input, Manifest
from torchheq.corpus.formats.core.manifests import find_header, first_item, read_items, read_rows
from torchheq.corpus.formats.core.rows import Layout, Row, plain_name

FILE_NAMES = ("metadata.csv", "metadata.jsonl")
LAYOUT = Layout(
    paths=("file_name", "audio_file_name"),
    beside=("{}",),
    unit="either",
    may_be_cut=True,
    must_be_uncut=True,
    may_repeat=True,
)


class AudioFolderMetadata(Manifest):
    """As an input of its own, the table says which audio is read. In a folder, it only labels the files."""

    name = "audiofolder"
    _title = "Hugging Face's metadata.csv and metadata.jsonl"

    def recognizes(self, source: Input) -> bool:
        is_json = any(plain_name(name) in LAYOUT.paths for name in first_item(source))
        return is_json or find_header(source, LAYOUT.paths) is not None

    def _rows(self, source: Input) -> Iterator[Row]:
        if not first_item(source) and (header := find_header(source, LAYOUT.paths)):
            return read_rows(source, header, LAYOUT)
        return (Row(where, item, LAYOUT) for where, item in read_items(source))
