"""lhotse's manifests of cuts, recordings or features, in JSON or JSON lines."""

import gzip
import json
import os
import re
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import IO

from torchheq.corpus.formats.core.base import Format, Input
from torchheq.corpus.formats.core.output import FolderOutput, Output, Target, Written
from torchheq.corpus.formats.core.reader import Reader
from torchheq.corpus.formats.core.records import first_item, read_items
from torchheq.corpus.formats.core.utterance import Entry
from torchheq.corpus.formats.cuts.reading import CutReader
from torchheq.corpus.formats.cuts.writing import describe
from torchheq.corpus.formats.npy import encode_npy

_OF_AN_ID = {"sources", "recording_id", "tracks", "supervisions", "recording", "features", "feat_value"}


class LhotseManifest(Format):
    """What it writes is a manifest of cuts, or of features if that is what was read, and a folder of arrays."""

    name = "lhotse"
    suffixes = (".jsonl", ".jsonl.gz")
    _title = "lhotse manifests"

    def recognizes(self, source: Input) -> bool:
        first = first_item(source)
        return "storage_type" in first or ("id" in first and not _OF_AN_ID.isdisjoint(first))

    def entries(self, source: Input) -> Iterator[Entry]:
        reader = CutReader(source._folder, source.locator)
        return (reader.entry(where, item) for where, item in read_items(source))

    def _is_asked_by(self, output: str) -> bool:
        return self._suffix_of(output) is not None

    def _folder_of(self, output: str) -> str:
        return re.sub(r"(?i)\.jsonl(\.gz)?$", "_features", output)

    def _plan(self, target: Target) -> Output:
        target.check_encoding(["float64"], "NumPy files")
        path = Path(os.path.realpath(target.name))
        folder = path.with_name(self._folder_of(path.name))
        output = FolderOutput.at(folder, target._replace(shard=None), lambda u: encode_npy(u.values), ".npy")
        output.stores_padding = False
        output.lists[path] = partial(_write, folder, target.reader, target.name.lower().endswith(".gz"))
        return output


def _write(folder: Path, reader: Reader, compress: bool, file: IO[bytes], written: Written) -> None:
    find_file = partial(reader.source.locator.find_file, folder=reader.source._folder)
    with gzip.GzipFile("", "wb", 6, file, mtime=0) if compress else nullcontext(file) as lines:
        for entry, record in written:
            stored = {
                "num_frames": record.frames,
                "num_features": record.features,
                "frame_shift": record.frame_shift or 0.01,
                "sampling_rate": 16000,  # lhotse needs one to count frames, and features do not record theirs
                "storage_type": "numpy_files",
                "storage_path": str(folder),
                "storage_key": record.key + ".npy",
            }
            item = describe(entry, stored, reader.text_of(entry), find_file)
            lines.write(json.dumps(item, default=str).encode() + b"\n")
