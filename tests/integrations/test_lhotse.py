import pytest
import soundfile
import torch
from torch.testing import assert_close

import torchheq
from tests.integrations.snippets import run
from tests.integrations.toolkits import assert_learns, random, toolkit
from torchheq.integrations.lhotse import Normalize

lhotse = toolkit("lhotse")
LAYER = torchheq.GaussianHEQ()


@pytest.fixture(scope="module")
def cuts(tmp_path_factory):
    """A loud and a quiet cut of 100 and 60 frames, each one supervision, with stored features."""
    folder, items = tmp_path_factory.mktemp("lhotse"), []
    for name, level, seconds in [("long", 0.2, 1.0), ("short", 0.002, 0.6)]:
        soundfile.write(folder / f"{name}.wav", level * random(int(16000 * seconds)).numpy(), 16000)
        cut = lhotse.Recording.from_file(folder / f"{name}.wav").to_cut()
        cut.supervisions = [lhotse.SupervisionSegment(name, name, 0, seconds, text=name)]
        with lhotse.NumpyFilesWriter(folder) as storage:
            items.append(cut.compute_and_store_features(lhotse.Fbank(), storage))
    return lhotse.CutSet.from_cuts(items)


def load(cuts, **options):
    return lhotse.dataset.K2SpeechRecognitionDataset(input_transforms=[Normalize(LAYER)], **options)[cuts]


def assert_alone_at(row, start, cut):
    expected = LAYER(torch.from_numpy(cut.load_features()))
    assert_close(row, torch.nn.functional.pad(expected, (0, 0, start, len(row) - start - len(expected))))


def test_the_lines_for_a_dataset(cuts):
    dataset = run("toolkits.md", "lhotse")["dataset"]
    assert dataset[cuts]["inputs"].isfinite().all()
    dataset.input_transforms[1].p = 0
    for row, cut in zip(dataset[cuts]["inputs"], cuts, strict=True):
        assert_alone_at(row, 0, cut)


def test_the_line_for_a_model(cuts):
    layer, batch = torchheq.LearnableHEQ(80), lhotse.dataset.K2SpeechRecognitionDataset()[cuts]
    features = run("toolkits.md", "lhotse", 1, layer=layer, batch=batch)["features"]
    assert_close(features[1, :60], layer(torch.from_numpy(cuts[1].load_features())))
    assert_learns(layer, features)


@pytest.mark.parametrize(("direction", "start"), [("right", 0), ("left", 20), ("both", 10)])
def test_padding_on_any_side(cuts, direction, start):
    padded = lhotse.CutSet.from_cuts([cuts[0], cuts[1].pad(duration=0.8, direction=direction)])
    assert_alone_at(load(padded)["inputs"][1], start, cuts[1])


def test_paddings_that_were_mixed(cuts):
    padded = cuts[1].pad(duration=0.8)
    mixed = torch.from_numpy(padded.mix(padded).load_features())
    assert mixed[-1, 0] > lhotse.utils.LOG_EPSILON + 0.5
    assert_close(Normalize(LAYER)(mixed[None])[0], LAYER(mixed, 60))


def test_features_made_on_the_fly(cuts):
    strategy = lhotse.dataset.OnTheFlyFeatures(lhotse.Fbank())
    features, lengths = strategy(cuts)
    assert_close(load(cuts, input_strategy=strategy)["inputs"], LAYER(features, lengths))


def test_supervisions_are_not_lengths(cuts):
    parts = [lhotse.SupervisionSegment(str(start), "short", start, 0.1, text="a") for start in (0.1, 0.3)]
    batch = load(lhotse.CutSet.from_cuts([cuts[0], lhotse.utils.fastcopy(cuts[1], supervisions=parts)]))
    assert batch["supervisions"]["num_frames"].tolist() == [100, 10, 10]
    assert_alone_at(batch["inputs"][1], 0, cuts[1])


def test_digital_silence_is_not_padding():
    features = lhotse.Fbank().extract(torch.cat([torch.zeros(4000), 0.1 * random(4000)]), 16000)
    assert features[0].std() == 0
    assert_close(Normalize(LAYER)(features[None])[0], LAYER(features))


def test_a_layer_that_would_never_train_is_refused():
    with pytest.raises(ValueError, match="no gradient reaches a dataset"):
        Normalize(torchheq.LearnableHEQ(80))
    assert not Normalize(torchheq.LearnableHEQ(80).requires_grad_(False))(random(1, 9, 80)).requires_grad
