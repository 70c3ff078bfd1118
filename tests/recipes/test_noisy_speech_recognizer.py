"""The noisy-speech recipe's recognizer and statistics, against exhaustive search and SciPy."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from recipes.noisy_speech import acoustic
from recipes.noisy_speech.recognizer import Recognizer, Weights, bigram, with_triphones
from recipes.noisy_speech.scores import CLEAN, Condition, Scores, gain
from recipes.noisy_speech.viterbi import build_network, search

WORDS = [[[1, 2], [3]], [[4, 2]]]


def every_path(num_frames, arcs):
    """Yield (states passed, nodes, language score) for each sentence that fits."""
    for count in range(num_frames + 1):
        for nodes in itertools.product([1, 2], repeat=count):
            score = sum(arcs[a, b] for a, b in itertools.pairwise([0, *nodes, 0]))
            options = [[[], [0]]] + [[v + s for v in WORDS[n - 1] for s in ([], [0])] for n in nodes]
            for parts in itertools.product(*options):
                if 0 < len(states := [state for part in parts for state in part]) <= num_frames:
                    yield states, list(nodes), score


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_best_of_all_paths(seed):
    generator = np.random.default_rng(seed)
    likelihoods, arcs = (
        generator.normal(0, 3, (5, 5)).astype("f4"),
        generator.normal(size=(3, 3)).astype("f4"),
    )
    stay = generator.uniform(0.2, 0.8, 5).astype("f4")
    candidates = []
    for states, nodes, score in every_path(5, arcs):
        for cuts in itertools.combinations(range(1, 5), len(states) - 1):
            durations = np.diff([0, *cuts, 5])
            path = np.repeat(states, durations)
            moves = ((durations - 1) * np.log(stay[states]) + np.log(1 - stay[states])).sum()
            candidates.append((score + moves + likelihoods[range(5), path].sum(), path.tolist(), nodes))
    path, nodes = search(build_network(WORDS, [0]), likelihoods, stay, arcs)
    assert (path.tolist(), nodes.tolist()) == max(candidates)[1:]


def test_likelihoods_and_posteriors_match_scipy():
    generator = np.random.default_rng(0)
    weights, means = generator.dirichlet(np.ones(4), 3), generator.normal(size=(3, 4, 5))
    model = acoustic.AcousticModel(weights, means, generator.uniform(0.5, 2, (3, 4, 5)), np.full(3, 0.5))
    frames, states = generator.normal(size=(7, 5)), generator.integers(3, size=7)
    joint = stats.norm.logpdf(frames[:, None, None], means, model.variances**0.5).sum(3) + np.log(weights)
    np.testing.assert_allclose(model.likelihoods([frames])[0], special.logsumexp(joint, 2), atol=1e-4)
    expected = special.softmax(joint[range(7), states], 1)
    np.testing.assert_allclose(model.posteriors(frames, states), expected, atol=1e-4)


def test_training_recovers_a_mixture_and_survives_an_unvisited_state():
    generator = np.random.default_rng(0)
    frames = np.concatenate([generator.normal(-2, 0.5, (3000, 6)), generator.normal(2, 1, (1000, 6))])
    alignment = [np.zeros(4000, int)]
    model = acoustic.train([frames], alignment, lambda _: alignment, num_states=2, schedule=[[1, 2], [2]])
    np.testing.assert_allclose(model.weights[0], [0.75, 0.25], atol=0.01)
    np.testing.assert_allclose(model.means[0].mean(1), [-2, 2], atol=0.05)
    np.testing.assert_allclose(model.variances[0].mean(1), [0.25, 1], atol=0.05)
    assert np.isfinite(model.likelihoods([frames])[0]).all()


def test_the_bigram_is_witten_bell():
    probabilities = np.exp(bigram([[1, 2], [1, 1]], 4))
    np.testing.assert_allclose(probabilities.sum(1), 1)
    assert probabilities[1, 2] == pytest.approx((1 + 3 * 2 / 10) / (3 + 3))


def test_a_flat_start_learns_words_and_their_boundaries():
    generator = np.random.default_rng(0)
    sounds = {"SIL": [-5, 0], "AA": [5, 4], "B": [5, -4], "S": [5, 0]}
    lexicon = {"BAA": [("B", "AA")], "SAAB": [("S", "AA", "B")]}
    transcripts = [
        tuple(generator.choice(list(lexicon), generator.integers(1, 4)).tolist()) for _ in range(40)
    ]
    phones = [["SIL", *(p for word in words for p in lexicon[word][0]), "SIL"] for words in transcripts]
    truth = [np.repeat(item, generator.integers(5, 9, len(item))) for item in phones]
    features = [generator.normal([sounds[phone] for phone in item], 0.5) for item in truth]
    recognizer = Recognizer(transcripts, lexicon, triphones=False, num_gaussians=2)
    alignment = recognizer.flat_start(features)
    assert np.mean(np.take(recognizer.units, np.concatenate(alignment)) == np.concatenate(truth)) > 0.85
    model = recognizer.train(features, alignment)
    decoded = recognizer.decode(model, model.likelihoods([*features, features[0][:2]]), Weights(1, 0))
    assert [words for words, _ in decoded] == [*transcripts, ()]
    assert recognizer.align(model, [features[0][:4]], [("SAAB",)])[0].tolist() == [-1] * 4


def test_only_common_triphones_get_a_model():
    lexicon = {"BAA": [("B", "AA")], "BAAS": [("B", "AA", "S")], "HUSH": [("SIL",)]}
    renamed = with_triphones(lexicon, [("BAA", "HUSH")] * 15 + [("BAAS",)])
    assert renamed == {"BAA": [("-B+AA", "B-AA+")], "BAAS": [("-B+AA", "AA", "S")], "HUSH": [("SIL",)]}


def test_a_word_missing_from_the_lexicon_is_named():
    with pytest.raises(ValueError, match="OH"):
        Recognizer([("ONE", "OH")], {"ONE": [("W", "AH", "N")]})


def test_the_average_leaves_out_clean_speech_and_minus_5_db():
    conditions = [CLEAN, Condition("A", 20), Condition("B", 0), Condition("A", -5)]
    scores = Scores(conditions, np.array([[0, 1], [1, 1], [2, 2], [5, 5]]), np.array([4, 6]))
    assert (scores.clean, scores.wer(), scores.wer("B"), scores.wer(snrs=[-5])) == (10, 30, 40, 100)


def test_the_interval_matches_scipy_and_repeated_copies_do_not_narrow_it():
    generator = np.random.default_rng(0)
    theirs = generator.poisson(3, 200)
    ours = generator.binomial(theirs, 0.8)

    def compare(copies):
        conditions = [Condition("A", 10, copy) for copy in range(copies)]
        return gain(*(Scores(conditions, np.tile(e, (copies, 1)), np.full(200, 9)) for e in (ours, theirs)))

    def statistic(a, b, axis):
        return 100 * (1 - a.sum(axis) / b.sum(axis))

    expected = stats.bootstrap((ours, theirs), statistic, paired=True, method="percentile", rng=1)
    assert compare(1) == pytest.approx([statistic(ours, theirs, 0), *expected.confidence_interval], abs=0.3)
    assert compare(8) == compare(1)


def test_a_gain_over_a_perfect_baseline_is_not_a_number():
    perfect = Scores([Condition("A", 10)], np.zeros((1, 3)), np.ones(3))
    assert str(gain(perfect, perfect)) == "n/a"
