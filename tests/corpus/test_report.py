"""The HTML report."""

import html
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import torchheq
from tests.corpus.helpers import write_ark, write_folder
from torchheq import corpus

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
    assert page.count('aria-label="Histogram') == 12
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
