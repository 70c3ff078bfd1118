"""Two processes give what one does."""

import os
import shutil
import signal
import socket
import subprocess
import sys

import pytest
import torch

import torchheq
from tests.corpus.helpers import fork, matrices, visible_files, wait, write_ark, write_audio, write_folder
from tests.corpus.test_resume import HEQ, Job, fail_at, kill
from torchheq import corpus


def on_two(function):
    """Start two ranks as torchrun would, and return their exit statuses."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]

    def rank(number):
        os.environ.update(RANK=str(number), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
        function(number)

    return [wait(pid) for pid in [fork(rank, 0), fork(rank, 1)]]


@pytest.mark.parametrize("kind", ["folder", "archive", "npz"])
def test_apply(tmp_path, kind):
    job = Job(tmp_path, kind, count=13)
    job.source = write_folder(tmp_path / "in", job.inputs | {"utt01": [], "utt02": []})
    alone, expected = job(), visible_files(job.folder)
    shutil.rmtree(job.folder)

    def work(rank):
        assert job() == alone

    assert on_two(work) == [0, 0]
    assert visible_files(job.folder) == expected


@pytest.mark.parametrize(("victim", "step"), [(0, 12), (1, 5)])
def test_one_process_takes_over_from_two(tmp_path, victim, step):
    job = Job(tmp_path, count=20)
    job()
    expected = visible_files(job.folder)
    shutil.rmtree(job.folder)

    def work(rank):
        if rank == victim:
            fail_at(step, kill, setattr)
        with pytest.raises(corpus.CorpusError, match="another process"):
            job()

    assert sorted(on_two(work)) == [-signal.SIGKILL, 0]
    assert not visible_files(job.folder)
    assert 10 < job().resumed < 20
    assert visible_files(job.folder) == expected


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (torchheq.TableHEQ, 21),
        (torchheq.SigmoidHEQ, 1),
        (lambda size: torchheq.MLAdaptedHEQ(torchheq.SigmoidHEQ(size), num_gaussians=4), 21),
    ],
    ids=["table", "one process has no data", "adapted"],
)
def test_fit(tmp_path, make, count):
    inputs = matrices(count)
    source = write_ark(tmp_path / "in.ark", inputs)
    corpus.fit(make, source, tmp_path / "one")
    assert on_two(lambda rank: corpus.fit(make, source, tmp_path / "two")) == [0, 0]
    features = torch.tensor(inputs["utt00"])
    one, two = (torchheq.load(tmp_path / name)(features) for name in ("one", "two"))
    torch.testing.assert_close(two, one, rtol=0, atol=1e-4)


def test_the_callers_process_group_is_used_and_left_alive(tmp_path):
    job = Job(tmp_path)

    def work(rank):
        torch.distributed.init_process_group("gloo")
        assert job().utterances == 5
        assert corpus.apply(HEQ, job.source, tmp_path / f"own{rank}", distributed=False).utterances == 5
        torch.distributed.barrier()

    assert on_two(work) == [0, 0]


def test_torchrun_on_audio(tmp_path):
    for index in range(5):
        write_audio(tmp_path / f"in/{index}.flac", 1 + index / 3, 16000, seed=index)
    corpus.apply(HEQ, tmp_path / "in", tmp_path / "one.ark")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = ["--nproc-per-node=2", "-m", "torchheq", "apply", "--method", "gaussian", "in", "ark:two.ark"]
    result = subprocess.run(torchrun + command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("Wrote 5 utterances") == 1
    assert (tmp_path / "two.ark").read_bytes() == (tmp_path / "one.ark").read_bytes()
