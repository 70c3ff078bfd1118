"""How the shards here were written, by ``datasets`` and ``webdataset``, which the tests do not need."""

import io
from pathlib import Path

import numpy as np
import soundfile


def samples(number):
    return (np.arange(200 + 10 * number) * (number + 1) * 37 % 2001 - 1000) / np.float32(32768)


def flac(number):
    file = io.BytesIO()
    soundfile.write(file, samples(number), 8000, format="FLAC")
    return file.getvalue()


if __name__ == "__main__":
    import datasets
    import webdataset

    folder = Path(__file__).parent
    columns = {
        "audio": [{"bytes": flac(n), "path": f"clip{n}.flac"} for n in range(3)],
        "text": ["one", "two", "three"],
        "speaker_id": [7, 7, 8],
        "id": ["a", "b", "c"],
    }
    dataset = datasets.Dataset.from_dict(columns).cast_column("audio", datasets.Audio(decode=False))
    dataset.to_parquet(folder / "datasets.parquet", batch_size=2)
    with webdataset.TarWriter(str(folder / "webdataset.tar.gz")) as writer:
        for n, key in enumerate(columns["id"]):
            notes = {"txt": columns["text"][n], "json": {"speaker_id": columns["speaker_id"][n]}}
            writer.write({"__key__": key, "audio.flac": flac(n), **notes})
