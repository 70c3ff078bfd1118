"""The checks that keep a job from replacing its input, or a file that is not its own."""

import os
from collections.abc import Iterable

from torchheq.corpus.formats import CorpusError, FilePath

OVERWRITE = "Pass --overwrite (in Python, overwrite=True) to replace it, or choose another output."


class Guard:
    """Knows a job's input files by identity, so that no link or other spelling hides one."""

    def __init__(self, inputs: Iterable[FilePath], overwrite: bool) -> None:
        self._inputs = set(map(_identity, inputs)) - {None}
        self._overwrite = overwrite

    def check(self, path: FilePath, *, is_ours: bool = False) -> None:
        """Raise unless the job may write ``path``."""
        if not os.path.lexists(path):
            return
        if _identity(path) in self._inputs:
            raise CorpusError(
                f"{path} is an input of this job, so it cannot be written. Choose another name."
            )
        if os.path.exists(path) and not os.path.isfile(path):
            raise CorpusError(f"{path} is a folder or a device, so a file cannot be written in its place")
        if not is_ours and not self._overwrite:
            raise CorpusError(f"{path} already exists. {OVERWRITE}")


def check_folder_is_writable(path: FilePath) -> None:
    """Fail now, and not after the work, if ``path`` cannot be created."""
    parent = os.path.dirname(os.path.realpath(path))
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise CorpusError(f"{path} cannot be written: {parent} is not a folder that you can write to")


def _identity(path: FilePath) -> tuple[int, int] | None:
    try:
        status = os.stat(0 if path == "-" else path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
