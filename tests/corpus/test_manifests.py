"""Manifests that lhotse wrote, and lhotse reading ours."""

import json

import lhotse
import numpy as np
import pytest
from lhotse.features.io import KaldiWriter, LilcomChunkyWriter, NumpyFilesWriter
from lhotse.kaldi import load_kaldi_data_dir

import torchheq
from tests.corpus.helpers import assert_equalized, assert_same, matrices, read_all, write_ark, write_audio
from torchheq import corpus
from torchheq.corpus import CorpusError

HEQ = torchheq.GaussianHEQ()


@pytest.fixture
def cuts(tmp_path):
    recordings, supervisions = [], []
    for seed, name in enumerate("ab"):
        write_audio(tmp_path / f"{name}.wav", 1.003, 16000, seed=seed)
        recordings.append(lhotse.Recording.from_file(tmp_path / f"{name}.wav"))
        supervisions.append(lhotse.SupervisionSegment(name, name, 0.1, 0.903, text="HI", speaker=f"s{name}"))
    sets = lhotse.RecordingSet.from_recordings(recordings), lhotse.SupervisionSet.from_segments(supervisions)
    return lhotse.CutSet.from_manifests(*sets)


def with_variations(cuts):
    a, b = cuts
    varied = [a.truncate(offset=0.2, duration=0.5), a.pad(1.5), a.mix(b, offset_other_by=0.3, snr=10)]
    return lhotse.CutSet.from_cuts([a, b, *(cut.with_id(f"varied{n}") for n, cut in enumerate(varied))])


def with_features(cuts, writer):
    with writer:
        return lhotse.CutSet.from_cuts(cut.compute_and_store_features(lhotse.Fbank(), writer) for cut in cuts)


def load_checked(path):
    cuts = lhotse.CutSet.from_file(path).to_eager()
    lhotse.validate(cuts, read_data=True)
    return cuts


@pytest.mark.parametrize("writer", [NumpyFilesWriter, LilcomChunkyWriter, KaldiWriter])
def test_cuts_with_features_in_and_out(tmp_path, cuts, writer):
    cuts = with_variations(with_features(cuts, writer(str(tmp_path / "stored"))))
    cuts.to_file(tmp_path / "in.jsonl.gz")
    expected = {cut.id: cut.load_features() for cut in cuts}
    inputs = read_all(tmp_path / "in.jsonl.gz")
    assert_same(inputs, expected, 1e-5)
    corpus.apply(HEQ, tmp_path / "in.jsonl.gz", tmp_path / "out.jsonl.gz")
    written = load_checked(tmp_path / "out.jsonl.gz")
    found = {cut.id: cut.load_features() for cut in written}
    assert found["varied1"].shape == (150, 80) and not found["varied1"][100:].any()
    assert_equalized(
        found | {"varied1": found["varied1"][:100]}, inputs | {"varied1": inputs["varied1"][:100]}
    )
    for new, old in zip(written, cuts, strict=True):
        spans = [
            [(s.text, s.speaker, round(s.start, 3), s.duration) for s in c.supervisions] for c in (new, old)
        ]
        assert spans[0] == spans[1]


def test_cuts_with_audio_in_and_out(tmp_path, cuts):
    write_audio(tmp_path / "stereo.wav", 1.0, 16000, channels=2)
    stereo = lhotse.Recording.from_file(tmp_path / "stereo.wav")
    right = lhotse.MonoCut("right", 0.25, 0.5, 1, recording=stereo)
    cuts = lhotse.CutSet.from_cuts(
        [*with_variations(cuts), cuts[0].perturb_speed(1.1), stereo.to_cut(), right]
    )
    cuts.to_file(tmp_path / "in.json")
    assert_same(read_all(tmp_path / "in.json"), {cut.id: cut.load_audio().mean(0) for cut in cuts}, 1e-6)
    first = next(iter(corpus.read(tmp_path / "in.json")))
    assert (first.speaker, first.text) == ("sa", "HI")
    corpus.apply(HEQ, tmp_path / "in.json", tmp_path / "out.jsonl")
    corpus.apply(HEQ, tmp_path / "in.json", tmp_path / "out.npz")
    written = load_checked(tmp_path / "out.jsonl")
    assert_same({cut.id: cut.load_features() for cut in written}, read_all(tmp_path / "out.npz"))


def test_recordings_features_and_archives_to_manifests(tmp_path, cuts):
    lhotse.RecordingSet.from_recordings(cut.recording for cut in cuts).to_file(tmp_path / "recordings.jsonl")
    corpus.apply(HEQ, tmp_path / "recordings.jsonl", tmp_path / "one.jsonl")
    assert [cut.load_features().shape for cut in load_checked(tmp_path / "one.jsonl")] == [(98, 39)] * 2

    stored = with_features(cuts, NumpyFilesWriter(tmp_path / "stored"))
    lhotse.FeatureSet.from_features(cut.features for cut in stored).to_file(tmp_path / "features.jsonl")
    corpus.apply(HEQ, tmp_path / "features.jsonl", tmp_path / "two.jsonl")
    features = lhotse.load_manifest(tmp_path / "two.jsonl")
    lhotse.validate(features, read_data=True)
    assert_equalized(
        {str(n): f.load() for n, f in enumerate(features)},
        {str(n): c.load_features() for n, c in enumerate(stored)},
    )

    inputs = matrices()
    corpus.apply(HEQ, write_ark(tmp_path / "in.ark", inputs), tmp_path / "three.jsonl")
    assert_equalized({cut.id: cut.load_features() for cut in load_checked(tmp_path / "three.jsonl")}, inputs)


def test_lhotse_opens_our_data_directory(tmp_path):
    write_audio(tmp_path / "in/a.wav")
    (tmp_path / "in/wav.scp").write_text("a a.wav\n")
    (tmp_path / "in/text").write_text("a HI\n")
    corpus.apply(HEQ, tmp_path / "in", tmp_path / "out", format="kaldi")
    _, supervisions, features = load_kaldi_data_dir(tmp_path / "out", 8000, frame_shift=0.01)
    assert supervisions[0].text == "HI"
    np.testing.assert_array_equal(features[0].load(), read_all(tmp_path / "out")["a"])


@pytest.mark.parametrize(
    ("storage", "path", "message"),
    [
        ("memory_raw", "", "not a local file"),
        ("lilcom_url", "pipe:touch {ran}", "not a local file"),
        ("lilcom_files", "pipe:touch {ran}", "No such file"),
        ("kaldiio", "touch {ran} |", "--allow-commands"),
        ("kaldiio", "{script}", "--allow-commands"),
    ],
)
def test_manifests_run_and_unpickle_nothing(tmp_path, cuts, storage, path, message):
    ran, script = tmp_path / "ran", tmp_path / "feats.scp"
    script.write_text(f"k touch {ran} |\n")
    cut = with_features(cuts, NumpyFilesWriter(tmp_path / "stored"))[0].to_dict()
    cut["features"] |= {
        "storage_type": storage,
        "storage_path": path.format(ran=ran, script=script),
        "storage_key": "k",
    }
    for item in cut, {"id": "mixed", "type": "MixedCut", "tracks": [{"cut": cut, "type": "MonoCut"}]}:
        (tmp_path / "in.jsonl").write_text(json.dumps(item))
        with pytest.raises(CorpusError, match=message):
            read_all(tmp_path / "in.jsonl")
    assert not ran.exists()


def test_each_channel_of_a_recording_has_its_own_key(tmp_path, cuts):
    left, right = (cut.features for cut in with_features(cuts, NumpyFilesWriter(tmp_path / "stored")))
    left.recording_id, right.recording_id, right.channels = "call", "call", 1
    lhotse.FeatureSet.from_features([left, right]).to_file(tmp_path / "in.jsonl")
    assert_same(read_all(tmp_path / "in.jsonl"), {"call": left.load(), "call-channel1": right.load()})


def test_a_change_to_any_track_of_a_mixed_cut_is_noticed(tmp_path, cuts):
    lhotse.CutSet.from_cuts([cuts[0].mix(cuts[1])]).to_file(tmp_path / "in.jsonl")
    corpus.apply(HEQ, tmp_path / "in.jsonl", tmp_path / "out")
    write_audio(tmp_path / "b.wav", 1.003, 16000, seed=9)
    with pytest.raises(CorpusError, match="different input"):
        corpus.apply(HEQ, tmp_path / "in.jsonl", tmp_path / "out")


def test_lhotse_batches_our_cuts(tmp_path, cuts):
    cuts = lhotse.CutSet.from_cuts([cuts[0], cuts[1].truncate(duration=0.5)])
    cuts.to_file(tmp_path / "in.jsonl")
    corpus.apply(HEQ, tmp_path / "in.jsonl", tmp_path / "out.jsonl")
    batch = lhotse.dataset.K2SpeechRecognitionDataset()[load_checked(tmp_path / "out.jsonl")]
    assert batch["inputs"].shape == (2, 98, 39)
    np.testing.assert_array_equal(batch["inputs"][1, :48], list(read_all(tmp_path / "out.jsonl").values())[1])


def test_an_indented_manifest_whose_first_cut_is_long(tmp_path, cuts):
    cut = cuts[0]
    cut.supervisions *= 500
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "in.json")
    assert_same(read_all(tmp_path / "in.json"), {cut.id: cut.load_audio()[0]})
