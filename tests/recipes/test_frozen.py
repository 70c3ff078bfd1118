import numpy as np
import pytest
from click.testing import CliRunner
from scipy import signal
from sklearn.metrics import roc_curve

from recipes.frozen import recognizers, results, speaker, speech
from recipes.frozen.__main__ import main
from recipes.frozen.baselines import BandMoments
from recipes.frozen.results import Cell
from recipes.frozen.speech import Utterance


def test_a_table_pairs_each_method_with_untreated_speech_and_leaves_its_gaps_empty(tmp_path):
    for condition, method, errors in [
        ("site", "heq", [9, 9]),
        ("site", "none", [4, 8]),
        ("site", "heq", [1, 2]),
        ("clean", "none", [1, 0]),
    ]:
        results.store(
            tmp_path, "test", Cell("whisper", condition, method), {"errors": errors, "total": [10, 30]}
        )
    output = CliRunner().invoke(main, ["table", "--results", str(tmp_path)]).output
    assert "| Clean | 2.5 |  |\n| One site | 30.0 | 7.5 / +75 (+75, +75) |" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("wav2vec2/site", "MODEL/"), ("whisper/moon/heq", "loudspeaker"), ("--every=2", "--results")],
)
def test_bad_arguments_get_a_message(tmp_path, arguments, message):
    result = CliRunner().invoke(main, ["score", "--data", str(tmp_path), arguments])
    assert result.exit_code == 2 and message in result.output


def test_a_clip_is_decoded_once_and_joined_only_with_its_speaker(tmp_path):
    said = [("a", "ONE"), ("a", "TWO"), ("a", "THREE"), ("b", "IT'S FOUR")]
    utterances = [Utterance(np.full(16000, index), *row) for index, row in enumerate(said)]
    joined, calls = list(recognizers.join_by_speaker(utterances, 2.5)), []
    assert [(len(item.samples), item.text) for item in joined] == [
        (32000, "ONE TWO"),
        (16000, "THREE"),
        (16000, "IT'S FOUR"),
    ]

    def recognizer(clips):
        calls.extend(clips)
        return ["One, two.", "", "It's for"]

    for _ in range(2):
        assert recognizers.word_errors(recognizer, joined, tmp_path) == [0, 1, 1]
    assert len(calls) == 3


def test_the_equal_error_rate_is_that_of_the_roc_curve():
    speakers = np.arange(60) % 4
    same, trials = speakers[:, None] == speakers, ~np.eye(60, dtype=bool)
    scores = np.random.default_rng(0).normal(size=same.shape) + 2 * same
    false_alarms, hits, _ = roc_curve(same[trials], scores[trials], drop_intermediate=False)
    errors, totals = speaker.equal_errors(scores, speakers)
    expected = false_alarms[np.abs(false_alarms + hits - 1).argmin()]
    assert sum(errors) / sum(totals) == pytest.approx(expected, abs=0.002)


def test_mean_and_variance_matching_undoes_a_filter():
    clean = np.random.default_rng(0).normal(0, 0.05, 32000).astype("float32")
    heard = signal.lfilter([1, -0.8], 1, clean).astype("float32")
    spreads = [
        np.log10(signal.welch(x, nperseg=64)[1][1:-1]).std()
        for x in (heard, BandMoments([clean], [heard])(heard))
    ]
    assert spreads[1] < 0.15 * spreads[0]


def test_noise_is_at_5_db_and_the_field_has_other_speakers(data):
    utterances = speech.read_corpus(data, "librispeech", "test", 15)
    for item, heard in zip(
        utterances[:4], speech.Acoustics(data, "test").apply(utterances[:4], "noise"), strict=True
    ):
        gain = heard @ item.samples / (item.samples @ item.samples)
        assert 20 * np.log10(
            gain * item.samples.std() / (heard - gain * item.samples).std()
        ) == pytest.approx(5, abs=0.3)
    field = speech.other_speakers(data, "librispeech", "test")
    assert not {item.speaker for item in field} & {item.speaker for item in utterances}
    assert 300 <= sum(len(item.samples) for item in field) / 16000 < 315
