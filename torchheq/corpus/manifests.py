"""lhotse manifests."""

from collections.abc import Iterator

from torchheq.corpus.locations import Locator
from torchheq.corpus.utterance import CorpusError, Entry


def index_manifest(path: str, prefer: str | None, locator: Locator) -> Iterator[Entry]:
    """The entries of a manifest."""
    raise CorpusError(f"{path}: lhotse manifests cannot be read yet")
