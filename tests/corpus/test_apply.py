"""What ``apply`` computes, in which batches, and what it does with a bad utterance."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchheq
from tests.corpus.helpers import (
    assert_equalized,
    assert_same,
    gaussian_heq,
    kaldi_entry,
    matrices,
    read_all,
    write_ark,
    write_audio,
    write_folder,
)
from torchheq import corpus
from torchheq.corpus import CorpusError
from torchheq.corpus.jobs.journal import Journal
from torchheq.corpus.jobs.pipeline import Pipeline
from torchheq.corpus.jobs.source import Source

HEQ = torchheq.GaussianHEQ()


@pytest.fixture
def shapes(monkeypatch):
    """The padded shapes that reach the layer. ``shapes.memory`` is the most frames that it can take."""

    class Shapes(list):
        memory = np.inf

    seen, transform = Shapes(), torchheq.GaussianHEQ._transform

    def watched(self, features, lengths):
        seen.append(tuple(features.shape[:2]))
        if np.prod(seen[-1]) > seen.memory:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return transform(self, features, lengths)

    monkeypatch.setattr(torchheq.GaussianHEQ, "_transform", watched)
    return seen


def test_batches_keep_to_the_budget_and_the_order_is_kept(tmp_path, shapes):
    inputs = dict(reversed(matrices(60).items())) | {"long": np.arange(2000, dtype="f4").reshape(400, 5)}
    summary = corpus.apply(
        HEQ, write_ark(tmp_path / "in.ark", inputs), tmp_path / "out.ark", batch_frames=200
    )
    assert_equalized(read_all(tmp_path / "out.ark"), inputs)
    assert summary == corpus.Summary(61, sum(map(len, inputs.values())))
    assert all(batch * time <= 200 or batch == 1 for batch, time in shapes)
    assert len(shapes) < 25
    assert sum(batch * time for batch, time in shapes) < 1.2 * summary.frames


def test_a_batch_that_runs_out_of_memory_is_split(tmp_path, shapes):
    inputs = matrices(30)
    source = write_ark(tmp_path / "in.ark", inputs | {"huge": np.ones((500, 5), np.float32)})
    shapes.memory = 130
    summary = corpus.apply(HEQ, source, tmp_path / "out.ark")
    assert_equalized(read_all(tmp_path / "out.ark"), inputs)
    assert "500 frames do not fit in the memory" in summary.failures["huge"]


def test_reading_and_writing_overlap_with_the_computation(tmp_path, monkeypatch):
    """The second batch can end only while the first is being written and the third is being read."""
    meeting = threading.Barrier(3, timeout=30)

    def meet(owner, name, when):
        original, calls = getattr(owner, name), []

        def method(*arguments):
            calls.append(None)
            if len(calls) == when:
                meeting.wait()
            return original(*arguments)

        monkeypatch.setattr(owner, name, method)

    meet(Journal, "store", 1)
    meet(Pipeline, "_transform", 2)
    meet(Source, "load", 3)
    assert (
        corpus.apply(
            HEQ, write_ark(tmp_path / "in.ark", matrices()), tmp_path / "o", batch_frames=1
        ).utterances
        == 8
    )


def test_bad_utterances_are_named_and_the_rest_go_on(tmp_path, caplog):
    inputs = matrices()
    bad = {
        "a-wide": np.ones((9, 6)),
        "nan": np.full((9, 5), np.nan),
        "none": np.ones((0, 5)),
        "row": np.ones(5),
    }
    source = write_folder(tmp_path / "in", inputs | bad)
    (source / "cut.npy").write_bytes((source / "utt00.npy").read_bytes()[:-4])
    summary = corpus.apply(HEQ, source, tmp_path / "out")
    causes = {
        "a-wide": "it has 6 features, but",
        "cut": "cut short",
        "nan": "NaN",
        "none": "empty",
        "row": "shape (5,)",
    }
    assert list(summary.failures) == list(causes)
    for key, cause in causes.items():
        assert cause in summary.failures[key]
        assert f"{key} ({source}/{key}.npy)" in caplog.text
    assert_equalized(read_all(tmp_path / "out"), inputs)
    with pytest.raises(CorpusError, match=r"^a-wide"):
        corpus.apply(HEQ, source, tmp_path / "strict.ark", strict=True)
    assert not (tmp_path / "strict.ark").exists()


def test_an_archive_that_is_cut_short_gives_what_it_holds(tmp_path):
    inputs = matrices()
    source = write_ark(tmp_path / "in.ark", inputs)
    source.write_bytes(source.read_bytes()[:-9])
    summary = corpus.apply(HEQ, source, tmp_path / "out")
    assert "cut short" in summary.failures["utt07"]
    assert summary.utterances == 7


def test_digital_silence_is_ranked_and_not_refused(tmp_path):
    inputs = {"a": np.array([[-np.inf], [1], [-np.inf], [0]], np.float32)}
    corpus.apply(HEQ, write_folder(tmp_path / "in", inputs), tmp_path / "out")
    assert_equalized(read_all(tmp_path / "out"), inputs)


def test_spaces_in_names_become_underscores_in_an_archive(tmp_path):
    values = np.ones((3, 2))
    corpus.apply(HEQ, write_folder(tmp_path / "in", {"café 1": values}), tmp_path / "out.ark")
    assert list(read_all(tmp_path / "out.ark")) == ["café_1"]
    with pytest.raises(CorpusError, match="'café_1', which is taken"):
        corpus.apply(HEQ, write_folder(tmp_path / "in", {"café_1": values}), tmp_path / "two.ark")


def pooled(inputs, speakers):
    expected = {}
    for speaker in set(speakers.values()):
        keys = [key for key in inputs if speakers[key] == speaker]
        ends = np.cumsum([len(inputs[key]) for key in keys])[:-1]
        expected |= zip(
            keys, np.split(gaussian_heq(np.concatenate([inputs[k] for k in keys])), ends), strict=True
        )
    return {key: expected[key] for key in inputs}


def test_speakers_are_pooled_and_deltas_are_not(tmp_path):
    inputs = matrices()
    speakers = {key: f"s{index % 3}" for index, key in enumerate(inputs)}
    (tmp_path / "utt2spk").write_text("".join(f"{key} {speaker}\n" for key, speaker in speakers.items()))
    source = write_ark(tmp_path / "in.ark", inputs | {"stranger": inputs["utt00"]})
    layer = torchheq.Sequential(HEQ, torchheq.Deltas())
    summary = corpus.apply(
        layer, source, tmp_path / "out.ark", utt2spk=f"ark:{tmp_path}/utt2spk", batch_frames=30
    )
    expected = {k: torchheq.Deltas()(torch.tensor(v)).numpy() for k, v in pooled(inputs, speakers).items()}
    assert_same(read_all(tmp_path / "out.ark"), expected, 1e-5)
    assert "no speaker in" in summary.failures["stranger"]
    with pytest.raises(CorpusError, match="'s0' comes again"):
        corpus.apply(HEQ, f"ark:cat {source} |", tmp_path / "piped.ark", utt2spk=tmp_path / "utt2spk")


def test_a_stream_in_order_of_speakers_is_pooled(tmp_path):
    inputs = matrices()
    speakers = {key: f"s{index // 3}" for index, key in enumerate(inputs)}
    (tmp_path / "utt2spk").write_text("".join(f"{key} {speaker}\n" for key, speaker in speakers.items()))
    source = write_ark(tmp_path / "in.ark", inputs)
    corpus.apply(HEQ, f"ark:cat {source} |", tmp_path / "out", utt2spk=tmp_path / "utt2spk")
    assert_same(read_all(tmp_path / "out"), pooled(inputs, speakers), 1e-5)


def test_a_duplicate_key_in_a_stream(tmp_path):
    (tmp_path / "in.ark").write_bytes(2 * kaldi_entry("twice", np.ones((2, 2), np.float32)))
    with pytest.raises(CorpusError, match=r"'twice'.*duplicate key"):
        corpus.apply(HEQ, f"ark:cat {tmp_path}/in.ark |", tmp_path / "out")


def test_audio_at_mixed_rates_and_channel_counts(tmp_path, caplog):
    write_audio(tmp_path / "in/a.flac", rate=44100, channels=3)
    samples = write_audio(tmp_path / "in/b.wav", rate=8000)[:, 0]
    write_audio(tmp_path / "in/short.wav", 0.01)
    summary = corpus.apply(HEQ, tmp_path / "in", tmp_path / "out")
    found = read_all(tmp_path / "out")
    assert found.pop("a").shape == (48, 39)
    assert_equalized(found, {"b": torchheq.MFCC(8000)(torch.tensor(samples))[0].numpy()})
    assert "less than one frame" in summary.failures["short"]
    assert "mixes sample rates, so all of it is read at 8000 Hz" in caplog.text


@pytest.mark.parametrize("output", ["{}/out", "ark:| cat > {}/out"])
def test_a_job_that_skips_everything_fails(tmp_path, output):
    (tmp_path / "utt2spk").write_text("stranger s\n")
    source = write_ark(tmp_path / "in.ark", matrices())
    with pytest.raises(CorpusError, match="all 8 utterances were skipped"):
        corpus.apply(HEQ, source, output.format(tmp_path), utt2spk=tmp_path / "utt2spk")


@pytest.mark.parametrize("count", [3, 11])
def test_shards_add_up_to_the_whole(tmp_path, count):
    source = write_ark(tmp_path / "in.ark", matrices())
    corpus.apply(HEQ, source, tmp_path / "whole.ark")
    for index in range(1, count + 1):
        corpus.apply(HEQ, source, tmp_path / f"{index}.ark", shard=(index, count))
        corpus.apply(HEQ, f"ark:cat {source} |", tmp_path / "shared", shard=(index, count))
    parts = [(tmp_path / f"{index}.ark").read_bytes() for index in range(1, count + 1)]
    assert b"".join(parts) == (tmp_path / "whole.ark").read_bytes()
    assert_same(read_all(tmp_path / "shared"), read_all(tmp_path / "whole.ark"))
    with pytest.raises(CorpusError, match="different shard"):
        corpus.apply(HEQ, source, tmp_path / f"{count}.ark", shard=(2, count))


def test_the_number_of_threads_changes_no_byte_and_is_left_as_it_was(tmp_path):
    for index in range(6):
        write_audio(tmp_path / f"in/{index}.wav", 3.0, 16000, seed=index)
    before = torch.get_num_threads()
    try:
        for count in 1, 3:
            torch.set_num_threads(count)
            # Without ranks to hide it, any change in the front end's rounding shows.
            corpus.apply(torchheq.Sequential(), tmp_path / "in", tmp_path / f"plain{count}.ark")
            corpus.apply(HEQ, tmp_path / "in", tmp_path / f"heq{count}.ark", batch_frames=600)
            with ThreadPoolExecutor() as pool:
                assert torch.get_num_threads() == pool.submit(torch.get_num_threads).result() == count
    finally:
        torch.set_num_threads(before)
    for name in "plain", "heq":
        assert (tmp_path / f"{name}1.ark").read_bytes() == (tmp_path / f"{name}3.ark").read_bytes()
