"""A small job that can be killed, or meet a full disk, at any of its changes to the disk."""

import errno
import itertools
import os
import signal

import pytest

import torchheq
from tests.corpus.helpers import (
    fork,
    matrices,
    wait,
    write_ark,
)
from torchheq import corpus
from torchheq.corpus.jobs import journal

HEQ = torchheq.GaussianHEQ()
OUTPUTS = {
    "folder": ("{}", {}),
    "archive": ("ark,scp:{0}/o.ark,{0}/o.scp", {}),
    "npz": ("{}/o.npz", {}),
    "htk": ("{}", {"format": "htk"}),
}


def fail_at(step, failure, patch):
    """Call ``failure`` in place of the given change to the disk. A write gets half way first."""
    steps = itertools.count(1)

    def guard(owner, name):
        original = getattr(owner, name)

        def guarded(*arguments, **options):
            if next(steps) == step:
                if name == "_write_all":
                    content = b"".join(arguments[1])
                    original(arguments[0], [content[: len(content) // 2]])
                failure()
            return None if name == "fsync" else original(*arguments, **options)

        patch(owner, name, guarded)

    for name in "fsync", "replace", "unlink":
        guard(os, name)
    guard(journal, "_write_all")

    def store_and_commit(self, utterances, store=journal.Journal.store):
        store(self, utterances)
        self._await_commit()

    patch(journal.Journal, "store", store_and_commit)  # So that the steps keep one order.


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


class Job:
    def __init__(self, tmp_path, kind="archive", count=5):
        self.inputs = matrices(count)
        self.source = write_ark(tmp_path / "in.ark", self.inputs)
        self.folder = tmp_path / "out"
        self.output, self.options = OUTPUTS[kind][0].format(self.folder), OUTPUTS[kind][1]

    def __call__(self, layer=HEQ, **options):
        return corpus.apply(layer, self.source, self.output, batch_frames=15, **self.options | options)

    def killed_at(self, step, **options):
        status = wait(fork(lambda: (fail_at(step, kill, setattr), self(**options))))
        assert status in (0, -signal.SIGKILL)
        return status != 0

    def stopped_at(self, step, **options):
        with pytest.MonkeyPatch.context() as patch:
            fail_at(step, fill_disk, patch.setattr)
            try:
                self(**options)
            except OSError as error:
                assert "run the same command to resume" in str(error)
                return True
        return False
