"""A corpus of one's own, and the synthetic digits."""

import pytest
import soundfile
from scipy.signal import resample_poly

import torchheq
from recipes.joint_training.own import OwnCorpus
from recipes.joint_training.telephone import Telephone
from tests.recipes.joint_training.helpers import manifest

GREEK = dict(
    zip(
        ["zero", "oh", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"],
        ["μηδέν", "ο", "ένα", "δύο", "τρία", "τέσσερα", "πέντε", "έξι", "επτά", "οκτώ", "εννέα"],  # noqa: RUF001
        strict=True,
    )
)


@pytest.fixture(scope="package")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("own")


@pytest.fixture(scope="package")
def rows(root):
    """Lines of a NeMo manifest: synthetic digits at 11,025 Hz with Greek transcripts, and no speakers."""
    waveforms, lengths, texts, rate = torchheq.audio.synthetic_speech()
    rows = []
    for index, text in enumerate(texts):
        path = root / f"{index}.wav"
        soundfile.write(
            path, resample_poly(waveforms[index, : lengths[index]].numpy(), 11025, rate) / 2, 11025
        )
        rows.append(
            {"audio_filepath": str(path), "text": " ".join(GREEK[word] for word in text.lower().split())}
        )
    return rows


@pytest.fixture
def own(tmp_path):
    def make(train, test, sources=None, **options):
        speech = {
            name: [manifest(tmp_path / f"{name}.jsonl", part)]
            for name, part in [("train", train), ("test", test)]
        }
        return OwnCorpus(speech, sources or {}, **options)

    return make


@pytest.fixture(scope="package")
def digits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("digits")
    return Telephone("synthetic", folder, folder)
