"""Finished stages on disk, each named by a digest of the settings that made it."""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

DEFAULT_FOLDER = Path("exp/noisy_speech")
VERSION = 1  # Raise it when a change to the recipe makes stored stages stale.

Arrays = dict[str, np.ndarray]


def digest(settings: Any) -> str:
    """A short name for any JSON value."""
    return hashlib.sha256(json.dumps([VERSION, settings], sort_keys=True).encode()).hexdigest()[:12]


@contextmanager
def completed(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path`` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}-{path.name}")
    try:
        yield scratch
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def stage(
    folder: Path, name: str, settings: Any, make: Callable[[], Arrays], *, force: bool = False
) -> Arrays:
    """Return what ``make`` returned for these settings, and call it only if that is not on disk."""
    path = folder / "stages" / f"{name}-{digest(settings)}.npz"
    if not force:
        try:
            with path.open("rb") as file, np.load(file) as stored:
                return dict(stored)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            pass  # Missing or damaged: make it again.
    arrays = make()
    with completed(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)
    return arrays


def pack(sequences: Sequence[np.ndarray]) -> Arrays:
    """Join sequences of different lengths for storage."""
    return {"values": np.concatenate(sequences), "lengths": np.array([len(item) for item in sequences])}


def unpack(arrays: Arrays) -> list[np.ndarray]:
    """Undo :func:`pack`."""
    return np.split(arrays["values"], np.cumsum(arrays["lengths"])[:-1])
