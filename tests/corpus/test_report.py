"""The HTML report."""

import html
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from scipy import signal, stats

import torchheq
from tests.corpus.helpers import write_ark, write_folder
from torchheq import corpus
from torchheq.cli import main
from torchheq.corpus.report.mismatch import Mismatch, Sample, verdict

HOSTILE = "<script>alert('&')<img src=x>"


def clean(count=30):
    random = np.random.default_rng(0)
    return {f"u{n}": random.normal(5, 2, (300, 6)).astype(np.float32) for n in range(count)}


def section(page, title):
    """The cells of each row of the table under a heading."""
    table = page.split(f"<h2>{title}")[1].split("<tbody>")[1].split("</table>")[0]
    return [
        [html.unescape(cell.strip()) for cell in row.split("<td>")[1:]] for row in table.split("<tr>")[1:]
    ]


@pytest.mark.parametrize("name", ["TableHEQ", "GaussianHEQ", "CMVN"])
def test_the_odd_utterance_comes_first(tmp_path, name):
    inputs = clean()
    layer = (
        torchheq.TableHEQ(6).fit(list(inputs.values())) if name == "TableHEQ" else getattr(torchheq, name)()
    )
    inputs["u7"][:, 4] += 12  # six standard deviations, in one of six features
    corpus.report(layer, write_ark(tmp_path / "in.ark", inputs), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    (key, _, before, after, feature), second, *_ = section(page, "Utterances furthest")
    assert (key, feature) == ("u7", "4")
    assert float(before) > 3 * float(second[2])
    if name == "TableHEQ":
        assert float(before) == pytest.approx(1.05, abs=0.1)
    assert after == "n/a" if name == "CMVN" else float(after) < 0.02
    assert page.count('aria-label="Histogram') == 18
    assert page.count('aria-label="Reference curve"') == (0 if name == "CMVN" else 6)


@pytest.mark.filterwarnings("error")
def test_broken_features_are_listed_and_text_stays_text(tmp_path):
    inputs = clean(4)
    inputs[HOSTILE] = inputs.pop("u3")
    for values in inputs.values():
        values[:, 0] = 7
        values[:150, 4] = -50
    inputs["u0"][:, 1] = 0
    inputs["u1"][:9, 2] = -np.inf
    inputs["u2"][5, 3] = np.nan
    source = write_folder(tmp_path / HOSTILE, inputs)
    summary = corpus.report(
        torchheq.Sequential(torchheq.GaussianHEQ(), torchheq.Deltas()), source, tmp_path / "p"
    )
    page = (tmp_path / "p").read_text()
    assert section(page, "Constant or broken") == [
        ["0", "constant: always 7"],
        ["1", "constant in 1 utterance"],
        ["1", "tied: 33% of the frames are 0"],
        ["2", "infinite in 1 utterance"],
        ["3", "NaN in 1 utterance"],
        ["4", "tied: 50% of the frames are -50"],
    ]
    assert section(page, "Skipped") == [[summary.failures["u2"]]]
    assert HOSTILE in [row[0] for row in section(page, "Utterances furthest")]
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.feed(page)
    assert {"script", "img", "link", "src", "href"}.isdisjoint(tags)
    assert not re.search(r'points="[^"]*(nan|inf)', page)


def test_a_feature_that_is_always_nan_still_gets_its_page(tmp_path):
    inputs = {key: np.c_[values, np.full(300, np.nan)] for key, values in clean(2).items()}
    assert (
        corpus.report(torchheq.CMVN(), write_folder(tmp_path / "in", inputs), tmp_path / "p").utterances == 0
    )
    assert section((tmp_path / "p").read_text(), "Constant or broken") == [["6", "NaN in 2 utterances"]]


@pytest.mark.parametrize("make", [torchheq.AttributeHEQ, torchheq.ClassHEQ])
def test_each_class_has_its_curve(tmp_path, make):
    inputs = clean(3)
    layer = make(6, num_classes=3).fit(list(inputs.values()))
    corpus.report(layer, write_ark(tmp_path / "in.ark", inputs), tmp_path / "p")
    assert len(set(re.findall('class="class" points="([^"]*)', (tmp_path / "p").read_text()))) == 3 * 6


def two_sets(tmp_path, distort, count=60):
    """Speech-like features with two modes: one set as drawn, and other utterances after ``distort``."""
    random = np.random.default_rng(1)

    def draw():
        return (random.normal(0, 1, (100, 4)) + 3 * random.integers(2, size=(100, 1))).astype(np.float32)

    first = write_ark(tmp_path / "test.ark", {f"u{n}": distort(draw()) for n in range(count)})
    return first, write_ark(tmp_path / "train.ark", {f"u{n}": draw() for n in range(count)})


def beside_cmvn(path):
    rows = section(path.read_text(), "Beside CMVN")
    return [[float(re.match(r"[\d.]+", cell)[0]) for cell in row[1:]] for row in rows]


@pytest.mark.parametrize(
    ("distort", "layer", "finding"),
    [
        (np.exp, torchheq.GaussianHEQ(), "closer than CMVN does, so"),
        (np.exp, torchheq.Sequential(torchheq.Cepstra(4, 1), torchheq.GaussianHEQ()), "1 features of 4"),
        (np.exp, torchheq.GaussianHEQ(cdf=torchheq.WindowRank(2)), "% of the variance"),
        (np.exp, torchheq.CMVN(), "does not bring"),
        (lambda x: 3 * x + 1, torchheq.GaussianHEQ(), "CMVN already"),
        (lambda x: 3 * x + 1, torchheq.CMN(), "further apart"),
        (lambda x: x, torchheq.GaussianHEQ(), "CMVN already"),
    ],
)
def test_the_verdict_follows_the_distortion(tmp_path, distort, layer, finding):
    source, against = two_sets(tmp_path, distort)
    summary = corpus.report(layer, source, tmp_path / "p", against=against)
    assert (summary.utterances, summary.frames) == (120, 12000)
    assert finding in (tmp_path / "p").read_text().split('"verdict">')[1].split("</p>")[0]


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ((-0.03, -0.035, -0.025), "a little closer"),
        ((0.02, 0.01, 0.03), "a little further apart"),
        ((-0.06, -0.13, 0.01), "not bring the two sets clearly closer"),
        ((-0.06, -0.12, -0.0004), "not bring the two sets clearly closer"),  # Its end is printed as 0.0.
        ((-0.06, -0.08, -0.04), "worth a trial"),
    ],
)
def test_the_verdict_agrees_with_the_interval_that_it_prints(change, finding):
    sample = Sample("in", corpus.Summary(60, 6000), [np.zeros((1, 4))] * 3, None, None)
    accuracies = np.array([0.9, 0.7, 0.7 + change[0]])[:, None] + [0, -0.01, 0.01]
    text = verdict([sample, sample], Mismatch([1, 0, 0], np.ones(4), accuracies, np.array(change), 1.0))
    low, high = map(float, re.search(r"interval from (\S+) to (\S+\d)", text).groups())
    assert finding in text and ("clearly" in text) == (low <= 0 <= high)


@pytest.mark.parametrize(
    ("shift", "finding"), [(0, "little to equalize"), (2, "WaveformHEQ is worth a trial")]
)
def test_a_frozen_models_deployment_is_judged_and_drawn_first(tmp_path, shift, finding):
    source, against = two_sets(tmp_path, lambda x: x + np.float32([0, 0, 0, shift]))
    field, training = ([item.values for item in corpus.read(name)] for name in (source, against))
    corpus.report(
        torchheq.DomainHEQ(4).fit(field, reference=training), source, tmp_path / "p", against=against
    )
    page = (tmp_path / "p").read_text()
    assert finding in page and page.index("<svg") < page.index("<h2>Beside CMVN") < page.index(
        "<h2>Utterances"
    )
    assert not shift or page.split("<tbody>")[1].startswith("<tr><th>3<")
    # The curve is for the deployment. On the training speech too, it would keep the two sets apart.
    untreated, _, equalized = beside_cmvn(tmp_path / "p")[1]
    assert equalized < 0.02 and untreated == pytest.approx(shift / 8, abs=0.04)


@pytest.mark.parametrize(
    ("noise", "finding"), [(0, "little to equalize"), (1, "WaveformHEQ is worth a trial")]
)
def test_audio_alone_is_judged_by_its_distance_from_clean_speech(tmp_path, data, noise, finding):
    (tmp_path / "in").mkdir()
    for n, file in enumerate(sorted((data / "an4/wav/an4test_clstk").rglob("cen*.*"))[::20]):
        samples, rate = soundfile.read(file)
        samples += noise * samples.std() * np.random.default_rng(n).normal(size=len(samples))
        soundfile.write(tmp_path / f"in/{n}.wav", samples, rate, "FLOAT")
    corpus.report(torchheq.GaussianHEQ(), tmp_path / "in", tmp_path / "p")
    assert finding in (tmp_path / "p").read_text()


def test_the_measures_of_two_sets_have_their_known_values(tmp_path):
    random = np.random.default_rng(0)
    sets = [{f"u{n}": random.normal(mean, 1, (200, 1)).astype("f") for n in range(60)} for mean in (0, 2)]
    source, against = (write_ark(tmp_path / f"{n}.ark", item) for n, item in enumerate(sets))
    corpus.report(torchheq.GaussianHEQ(), source, tmp_path / "p", against=against)
    _, gaps, accuracies = beside_cmvn(tmp_path / "p")
    assert gaps == pytest.approx([2 / np.sqrt(2), 0, 0], abs=0.03)
    assert accuracies == pytest.approx([100 * stats.norm.cdf(1), 50, 50], abs=2)  # Bayes' limit, then chance.


@pytest.mark.parametrize("options", [{}, {"utt2spk": "utt2spk"}, {"vad": "vad.ark"}])
def test_cmvn_gets_the_deltas_speakers_and_weights_of_the_model(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    inputs = {key: values.cumsum(0) + 90 * n for n, (key, values) in enumerate(clean(4).items())}
    (tmp_path / "utt2spk").write_text("u0 a\nu1 a\nu2 b\nu3 b\n")
    (tmp_path / "vad.ark").write_text("".join(f"{key} [ {'1 ' * 100}{'0 ' * 200}]\n" for key in inputs))
    layer = torchheq.Sequential(torchheq.Deltas(), torchheq.CMVN())
    corpus.report(layer, write_ark(tmp_path / "in.ark", inputs), "p", **options)
    page = (tmp_path / "p").read_text()
    ours, theirs = (
        re.findall(f'Histogram after {name}">.*?(<text.*?)</svg>', page) for name in ("the method", "cmvn")
    )
    assert len(ours) == 18 and ours == theirs


def test_sets_that_cannot_be_compared_are_explained(tmp_path):
    source, against = two_sets(tmp_path, np.exp, count=4)
    corpus.report(torchheq.CMVN(), source, tmp_path / "p", against=against)
    assert "too small to compare" in (tmp_path / "p").read_text()
    with pytest.raises(ValueError, match=r"has 4 features, but .* has 6"):
        corpus.report(torchheq.CMVN(), source, tmp_path / "q", against=write_ark(tmp_path / "6.ark", clean()))
    with pytest.raises(ValueError, match="with itself"):
        corpus.report(torchheq.CMVN(), source, tmp_path / "q", against=tmp_path / "x/../test.ark")
    with pytest.raises(ValueError, match="input"):
        corpus.report(torchheq.CMVN(), source, tmp_path / "train.ark", against=against, overwrite=True)


def test_bad_utterances_of_both_sets_are_named(tmp_path):
    inputs = clean(3)
    inputs["u1"][0, 0] = np.nan
    source, against = write_ark(tmp_path / "in.ark", inputs), write_folder(tmp_path / HOSTILE, inputs)
    summary = corpus.report(torchheq.CMVN(), source, tmp_path / "p", against=against)
    assert list(summary.failures) == ["u1", "against:u1"]
    page = (tmp_path / "p").read_text()
    assert len(section(page, "Skipped")) == 2 and HOSTILE not in page


@pytest.mark.slow
@pytest.mark.parametrize("model", [["--method", "gaussian"], ["--model", "robust"]])
def test_audio_at_two_rates_gets_one_front_end(tmp_path, model):
    waveforms, lengths, _, rate = torchheq.audio.synthetic_speech()
    for name, factor in ("wide", 2), ("narrow", 1):
        (tmp_path / name).mkdir()
        for n in range(30):
            samples = signal.resample_poly(waveforms[n, : lengths[n]], factor, 1)
            soundfile.write(tmp_path / name / f"{n}.wav", samples, factor * rate, "FLOAT")
    paths = [str(tmp_path / name) for name in ("narrow", "p", "wide")]
    result = CliRunner().invoke(main, ["report", *model, *paths[:2], "--against", paths[2]])
    assert result.exit_code == 0 and "two sets" in result.stderr, result.output
    assert beside_cmvn(tmp_path / "p")[1][0] < 0.4  # At their own rates, the cepstra lie further apart.


def test_audio_is_not_compared_with_features_of_unknown_origin(tmp_path):
    soundfile.write(audio := tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 8000)
    features = write_ark(tmp_path / "in.ark", {"a": np.random.default_rng(0).random((90, 39), np.float32)})
    for first, second in (audio, features), (features, audio):
        with pytest.raises(ValueError, match="one form"):
            corpus.report(torchheq.CMVN(), first, tmp_path / "p", against=second)


def test_the_page_says_that_it_does_not_judge_an_enhancer(tmp_path):
    soundfile.write(audio := tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 8000)
    corpus.report(torchheq.CMVN(), audio, tmp_path / "p", enhancer=torchheq.MMSELSA)
    assert "does not judge the enhancer" in (tmp_path / "p").read_text()
