"""``vad=``: every frame is written, by the statistics of the speech."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchheq
from tests.corpus.helpers import assert_same, gaussian_heq, matrices, read_all, write_ark
from torchheq import corpus

INPUTS = matrices()
SPEECH = {key: values[:, 0] > np.median(values[:, 0]) for key, values in INPUTS.items()}


def write_vad(path, weights):
    path.write_text("".join(f"{key} [ {' '.join(map(str, 1.0 * own))} ]\n" for key, own in weights.items()))
    return path


@pytest.fixture
def job(tmp_path):
    source, vad = write_ark(tmp_path / "in.ark", INPUTS), write_vad(tmp_path / "vad", SPEECH)
    return lambda function, layer, name="out", **options: function(
        layer, source, tmp_path / name, vad=vad, **options
    )


def ranked_among(values, speech):
    ranks = ((speech[:, None] < values).mean(0) + (speech[:, None] <= values).mean(0)) / 2
    return norm.ppf(ranks.clip(0.5 / len(speech), 1 - 0.5 / len(speech)))


@pytest.mark.parametrize(
    ("layer", "slow"),
    [
        (torchheq.GaussianHEQ(), ranked_among),
        (torchheq.CMN(), lambda values, speech: values - speech.mean(0)),
        (torchheq.CMVN(), lambda values, speech: (values - speech.mean(0)) / speech.std(0)),
    ],
)
def test_frames_are_placed_among_the_speech(tmp_path, job, layer, slow):
    job(corpus.apply, layer)
    assert_same(read_all(tmp_path / "out"), {key: slow(v, v[SPEECH[key]]) for key, v in INPUTS.items()}, 1e-4)


def test_speakers_are_pooled_after_the_deltas(tmp_path, job):
    (tmp_path / "utt2spk").write_text("".join(f"{key} one\n" for key in INPUTS))
    speech = np.concatenate(
        [torchheq.Deltas()(torch.tensor(v).double())[SPEECH[k]] for k, v in INPUTS.items()]
    )
    chain = torchheq.Sequential(torchheq.Deltas(), torchheq.GlobalMVN(15))
    job(corpus.fit, torchheq.Sequential(chain, torchheq.CMN()), "model", utt2spk=tmp_path / "utt2spk")
    np.testing.assert_allclose([chain[1].mean, chain[1].std], [speech.mean(0), speech.std(0)], atol=1e-5)

    job(
        corpus.apply,
        torchheq.Sequential(torchheq.Deltas(), torchheq.GaussianHEQ()),
        utt2spk=tmp_path / "utt2spk",
    )
    found = np.concatenate([values[SPEECH[key]] for key, values in read_all(tmp_path / "out").items()])
    np.testing.assert_allclose(found[:, :5], gaussian_heq(speech[:, :5]), atol=1e-4)


def test_the_reference_is_fitted_on_the_speech(job):
    layer, expected = (
        torchheq.SigmoidHEQ(5),
        torchheq.SigmoidHEQ(5).fit([v[SPEECH[k]] for k, v in INPUTS.items()]),
    )
    job(corpus.fit, layer)
    torch.testing.assert_close(layer.state_dict(), expected.state_dict())


def test_an_utterance_without_usable_weights_is_named(tmp_path, job):
    weights = SPEECH | {"utt01": 0 * SPEECH["utt01"], "utt02": SPEECH["utt02"][:4]}
    del weights["utt03"]
    write_vad(tmp_path / "vad", weights)
    failures = job(corpus.apply, torchheq.GaussianHEQ()).failures
    assert sorted(failures) == ["utt01", "utt02", "utt03"] and "no frame of speech" in failures["utt01"]


def test_other_weights_make_another_job(tmp_path, job):
    job(corpus.apply, torchheq.CMN())
    with pytest.raises(corpus.CorpusError, match="different voice activity"):
        corpus.apply(torchheq.CMN(), tmp_path / "in.ark", tmp_path / "out")
    write_vad(tmp_path / "vad", {key: own / 4 for key, own in SPEECH.items()})
    with pytest.raises(corpus.CorpusError, match="different voice activity"):
        job(corpus.apply, torchheq.CMN())


@pytest.mark.slow
def test_a_pipe_is_known_by_its_weights_and_a_script_may_hold_commands(tmp_path):
    source, vad = write_ark(tmp_path / "in.ark", INPUTS), write_vad(tmp_path / "vad", SPEECH)
    apply = partial(corpus.apply, torchheq.CMN(), source, tmp_path / "out", vad=f"ark:cat {vad} |")
    assert (apply().resumed, apply().resumed) == (0, 8)
    expected = read_all(tmp_path / "out")
    script = tmp_path / "vad.scp"
    script.write_text("".join(f"{key} sed -n 's/^{key} //p' {vad} |\n" for key in INPUTS))
    corpus.apply(torchheq.CMN(), source, tmp_path / "other", vad=script, allow_commands=True)
    assert_same(read_all(tmp_path / "other"), expected)
    write_vad(vad, {key: ~own for key, own in SPEECH.items()})
    with pytest.raises(corpus.CorpusError, match="different voice activity"):
        apply()


@pytest.mark.parametrize(
    ("function", "steps", "message"),
    [
        (corpus.apply, [torchheq.CMN(), torchheq.LearnableHEQ(5)], "LearnableHEQ cannot weigh"),
        (corpus.apply, [torchheq.Deltas()], "Deltas cannot weigh"),
        (corpus.fit, [torchheq.VTS(5, 2), torchheq.TableHEQ(5)], "does not suit VTS"),
    ],
)
def test_weights_are_never_ignored(job, function, steps, message):
    with pytest.raises(ValueError, match=message):
        job(function, torchheq.Sequential(*steps))
