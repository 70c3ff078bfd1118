"""A job leaves alone what is not its own: its input, other files, and the output of other jobs."""

import json

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import (
    assert_equalized,
    matrices,
    read_all,
    visible_files,
    write_folder,
)
from tests.corpus.stoppable_job import HEQ, Job
from torchheq import corpus
from torchheq.corpus import CorpusError
from torchheq.corpus.jobs import journal


@pytest.mark.parametrize("kind", ["folder", "archive"])
def test_a_deleted_output_frees_its_name(tmp_path, kind):
    job = Job(tmp_path, kind)
    job(torchheq.CMN())
    for name in visible_files(job.folder):
        (job.folder / name).unlink()
    assert job().utterances == 5


@pytest.mark.parametrize(
    ("kind", "name"), [("folder", "utt03.npy"), ("archive", "o.ark"), ("archive", "o.scp")]
)
@pytest.mark.parametrize("after_a_run", [False, True])
def test_files_that_are_not_ours_are_kept(tmp_path, kind, name, after_a_run):
    job = Job(tmp_path, kind)
    job() if after_a_run else job.folder.mkdir()
    (job.folder / name).write_text("precious")
    before = visible_files(job.folder)
    with pytest.raises(CorpusError, match=f"{name} already exists"):
        job()
    assert visible_files(job.folder) == before
    job(overwrite=True)
    assert_equalized(read_all(job.folder), job.inputs)


def test_the_input_is_never_written(tmp_path):
    folder = write_folder(tmp_path / "in", matrices() | {"sub/a": np.ones((3, 5))})
    corpus.apply(HEQ, folder, tmp_path / "data", format="kaldi")
    archive, script = tmp_path / "data/feats.ark", tmp_path / "data/feats.scp"
    (tmp_path / "link.ark").symlink_to(archive)
    (tmp_path / "list").write_text("in/utt00.npy\n")
    before = visible_files(tmp_path)
    for source, output, options in [
        (folder, folder, {}),
        (folder, folder / "sub", {}),
        (tmp_path / "list", folder, {}),
        (archive, tmp_path / "link.ark", {}),
        (script, archive, {}),
        (script, f"ark,scp:{tmp_path}/new.ark,{script}", {}),
        (tmp_path / "data", tmp_path / "data", {"format": "kaldi"}),
    ]:
        with pytest.raises(CorpusError, match="input of this job"):
            corpus.apply(HEQ, source, output, overwrite=True, **options)
    assert visible_files(tmp_path) == before


def test_an_output_inside_the_input_is_not_read_back(tmp_path):
    write_folder(tmp_path, matrices())
    corpus.apply(HEQ, tmp_path, tmp_path / "out")
    summary = corpus.apply(HEQ, tmp_path, tmp_path / "out")
    assert summary.utterances == summary.resumed == 8


def test_two_jobs_cannot_write_one_output(tmp_path, monkeypatch):
    job, publish = Job(tmp_path), journal.Journal.publish

    def intrude(*arguments):
        with pytest.raises(CorpusError, match="another job is writing"):
            job(overwrite=True)
        publish(*arguments)

    monkeypatch.setattr(journal.Journal, "publish", intrude)
    job()
    assert_equalized(read_all(job.folder), job.inputs)


def test_shards_of_different_jobs_cannot_share_a_folder(tmp_path):
    job = Job(tmp_path, "folder")
    job(shard=(1, 2))
    with pytest.raises(CorpusError, match="different model"):
        job(torchheq.CMN(), shard=(2, 2))


@pytest.mark.parametrize("kind", ["folder", "archive"])
def test_progress_in_another_format_is_left_alone(tmp_path, kind):
    job = Job(tmp_path, kind)
    job.stopped_at(14)
    (header,) = job.folder.rglob("job.json")
    assert json.loads(header.read_text())["version"] == 1
    header.write_text('{"version": 2}')
    header.with_name("part-0.log").write_text("records of another form\n")
    before = visible_files(header.parent)
    with pytest.raises(CorpusError, match=r"progress is in format 2.*--overwrite"):
        job()
    assert visible_files(header.parent) == before
    assert job(overwrite=True).resumed == 0
    assert_equalized(read_all(job.folder), job.inputs)


def test_two_jobs_cannot_write_one_script(tmp_path, monkeypatch):
    job, publish = Job(tmp_path), journal.Journal.publish

    def intrude(*arguments):
        with pytest.raises(CorpusError, match=r"another job is writing to .*o\.scp"):
            corpus.apply(HEQ, job.source, f"ark,scp:{tmp_path}/other.ark,{job.folder}/o.scp", overwrite=True)
        publish(*arguments)

    monkeypatch.setattr(journal.Journal, "publish", intrude)
    job()
    assert_equalized(read_all(job.folder / "o.scp"), job.inputs)
