"""The report as HTML with inline SVG: no script, and nothing to fetch."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchheq.corpus.formats import printable
from torchheq.corpus.report.mismatch import CAVEAT, Mismatch, Sample, describe_change
from torchheq.corpus.report.references import CURVE_CDF_VALUES

_VIEWS = "Untreated", "After CMVN", "After the method"
_MAX_FEATURES = 256
_NUM_FIRST = 3  # These features are drawn at the top of the page, and the others at its end.
_MAX_ROWS = 200
_BINS = 40
_WIDTH, _HEIGHT = 240, 64
_STYLE = """
:root { color-scheme: light dark; --faint: #8888; --input: #e0913a; --other: #2f7fc4; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; padding: .25rem .5rem; border-bottom: 1px solid #8884; }
td { overflow-wrap: anywhere; font-variant-numeric: tabular-nums; }
pre { margin: 0; white-space: pre-wrap; }
.plots { table-layout: fixed; }
.plots th:first-child { width: 4.5rem; }
.plots thead th { position: sticky; top: 0; background: Canvas; }
svg { width: 100%; display: block; }
svg text { font-size: 10px; fill: currentColor; opacity: .75; }
.input { fill: var(--input); }
.other { fill: none; stroke: var(--other); stroke-width: 1.8; }
.verdict { font-size: 1.15em; border-left: 4px solid var(--other); padding-left: .8rem; }
.facts th { white-space: nowrap; }
.line { fill: none; stroke: currentColor; stroke-width: 1; }
.class { fill: none; stroke: var(--other); }
.axis { stroke: var(--faint); }
"""


class Outlier(NamedTuple):
    """An utterance, with its distance from the reference before and after."""

    before: float
    key: str
    frames: int
    feature: int  # the furthest one
    after: float | None


@dataclass
class Findings:
    """What the page shows. The references hold each feature's quantiles at ``CURVE_CDF_VALUES``."""

    samples: list[Sample]  # of the input, and of any that it is compared with
    layer: str
    front_end: str
    faults: list[tuple[int, str]]
    mismatch: Mismatch | None = None
    verdict: str = ""
    frozen_verdict: str = ""
    input_reference: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    input_meaning: str = ""
    output_reference: np.ndarray | None = None
    class_curves: list[np.ndarray] = field(default_factory=list)
    outliers: list[Outlier] = field(default_factory=list)


def render(findings: Findings) -> str:
    """The whole page."""
    first = findings.samples[0]
    facts = {
        title: f"{item.name}: {item.summary.utterances:,} utterances, {item.summary.frames:,} frames, "
        f"{item.views[0].shape[1]} features"
        for title, item in zip(["Input", "Against"], findings.samples, strict=False)
    } | {"Front end": findings.front_end, "Method": findings.layer}
    rows = "".join(f"<tr><th>{name}<td><pre>{_text(fact)}</pre>" for name, fact in facts.items() if fact)
    first_plots, other_plots = _plots(findings) if first.summary.utterances else ("", "")
    sections = [
        "<h1>torchheq report</h1>",
        *(
            f'<p class="verdict">{_text(text)}</p>'
            for text in (findings.verdict, findings.frozen_verdict)
            if text
        ),
        f"<p>{CAVEAT}</p>",
        first_plots,
        _beside_cmvn(findings) if first.summary.utterances else "",
        f'<h2>What was compared</h2><table class="facts">{rows}</table>',
        "<h2>Constant or broken features of the input</h2>",
        _table(["Feature", "Fault"], findings.faults) if findings.faults else "<p>None.</p>",
    ]
    if failures := [[message] for item in findings.samples for message in item.summary.failures.values()]:
        sections += "<h2>Skipped utterances</h2>", _table(["Utterance and cause"], failures)
    if first.summary.utterances:
        sections += _outliers(findings), other_plots
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>torchheq report: {_text(first.name)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(sections)
        + "\n</body></html>\n"
    )


def _text(value: object) -> str:
    return html.escape("\n".join(map(printable, str(value).split("\n"))))


def _table(headings: list[str], rows: list) -> str:
    body = "\n".join("<tr>" + "".join(f"<td>{_text(c)}" for c in row) for row in islice(rows, _MAX_ROWS))
    more = f"<p>And {len(rows) - _MAX_ROWS:,} more.</p>" if len(rows) > _MAX_ROWS else ""
    return f"<table><thead><tr><th>{'<th>'.join(headings)}<tbody>{body}</table>{more}"


def _beside_cmvn(findings: Findings) -> str:
    rows = [["Gap between the input's utterances", *(f"{gap:.2f}" for gap in findings.samples[0].gaps)]]
    text = (
        "A gap is the mean distance between the quantiles of two histograms, in standard deviations. HEQ closes "
        "it by design, so it shows how much there is to equalize, and not how much a recognizer would gain."
    )
    if mismatch := findings.mismatch:
        rows += [
            ["Gap between the two sets", *(f"{gap:.2f}" for gap in mismatch.gaps)],
            ["Frames told apart", *(f"{a:.1%} ({b:.1%} to {c:.1%})" for a, b, c in mismatch.accuracies)],
        ]
        text += (
            " The last row is the fairer test, as it sees all the features of a frame together. It is how often "
            "a classifier of two Gaussian mixtures says correctly which set a frame comes from, in utterances that it "
            "was not trained on. Chance is 50%, and the brackets hold a 95% interval over utterances. Other speakers "
            "and other words also make the sets easier to tell apart.</p><p>"
            "The verdict rests on the difference between the method and CMVN on the same utterances, which can be "
            f"clear even if their two intervals overlap. In points it is {describe_change(mismatch)}. "
            "Sets can also grow alike by losing information. As a check on that, linear regression recovers "
            f"{mismatch.kept:.0%} of the variance of CMVN's output from the method's."
        )
    return f"<h2>Beside CMVN</h2>{_table(['Lower is closer', *_VIEWS], rows)}<p>{text}</p>"


def _outliers(findings: Findings) -> str:
    rows = [
        (o.key, f"{o.frames:,}", f"{o.before:.2f}", "n/a" if o.after is None else f"{o.after:.2f}", o.feature)
        for o in findings.outliers
    ]
    return (
        "<h2>Utterances furthest from the reference</h2>"
        "<p>The distance is the mean gap between an utterance's quantiles and the reference's, in standard "
        f"deviations, over all features. The input is compared with {findings.input_meaning}. "
        "A large distance points to noise, another channel, or a very short utterance. "
        "There is no distance after a method that has no reference for its output.</p>"
    ) + _table(["Utterance", "Frames", "Distance before", "Distance after", "Furthest feature"], rows)


def _plots(findings: Findings) -> tuple[str, str]:
    """The section for a few features, which opens the page, and the section for the others."""

    def column(values: np.ndarray | None, feature: int) -> np.ndarray | None:
        return values[:, feature] if values is not None and feature < values.shape[1] else None

    samples = [item for item in findings.samples if item.summary.utterances]
    references = findings.input_reference, None, findings.output_reference
    width = max(view.shape[1] for view in samples[0].views)

    def row(feature: int) -> str:
        reference = column(findings.output_reference, feature)
        cells = (
            *(
                _histogram(
                    [column(item.views[view], feature) for item in samples], column(line, feature), title
                )
                for view, (title, line) in enumerate(zip(_VIEWS, references, strict=True))
            ),
            ""
            if reference is None
            else _curves(np.stack([reference, *(c[:, feature] for c in findings.class_curves)])),
        )
        return f"<tr><th>{feature}<td>" + "<td>".join(cells)

    def table(features: Iterable[int]) -> str:
        head = f"<th>Feature<th>{'<th>'.join(_VIEWS)}<th>{'Curve' * has_curves}"
        return f'<table class="plots"><thead><tr>{head}<tbody>' + "\n".join(map(row, features)) + "</table>"

    has_curves = findings.output_reference is not None
    order = np.argsort(-findings.mismatch.untreated_gaps) if findings.mismatch else np.arange(width)
    first = order[:_NUM_FIRST].tolist()
    others = [feature for feature in range(min(width, _MAX_FEATURES)) if feature not in first]
    opening = (
        f"<h2>{'The features that differ most' if findings.mismatch else 'The first features'}</h2>"
        f"<p>The histograms are of {len(samples[0].groups):,} frames drawn at random. The input is orange, "
        + ("the other set is blue, " if len(samples) > 1 else "")
        + "and a thin line is the reference distribution. "
        + (
            "The curve gives the output for each CDF value, from the lowest input (0) to the highest (1)."
            if has_curves
            else "This method has no single reference curve for its output."
        )
        + (" The blue curves are those of the classes." if findings.class_curves else "")
        + f"</p>{table(first)}"
    )
    limit = f"<p>The first {_MAX_FEATURES} of {width} features are shown.</p>" * (width > _MAX_FEATURES)
    return opening, f"<h2>The other features</h2>{limit}{table(others)}" if others else ""


def _points(xs: Iterable[float], ys: Iterable[float]) -> str:
    """Place points whose coordinates run from 0 to 1."""
    return " ".join(
        f"{x * _WIDTH:.1f},{2 + (1 - y) * (_HEIGHT - 2):.1f}" for x, y in zip(xs, ys, strict=True)
    )


def _figure(label: str, shapes: str, left: str, right: str) -> str:
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT + 14}" role="img" aria-label="{label}">{shapes}'
        f'<path class="axis" d="M0 {_HEIGHT}H{_WIDTH}"/><text y="{_HEIGHT + 12}">{left}</text>'
        f'<text x="{_WIDTH}" y="{_HEIGHT + 12}" text-anchor="end">{right}</text></svg>'
    )


def _histogram(columns: list[np.ndarray | None], reference: np.ndarray | None, title: str) -> str:
    """Draw one feature of the input, and over it that of any other set and the reference."""
    if columns[0] is None:
        return ""
    sets = [values[np.isfinite(values)].astype(np.float64) for values in columns if values is not None]
    if not all(map(len, sets)):
        return "No finite values"
    ends = [np.quantile(part, [0.002, 0.998]) for part in (*sets, reference) if part is not None]
    low, high = float(np.min(ends)), float(np.max(ends))
    if high - low <= 1e-6 * max(abs(low), abs(high), 1e-30):
        low, high = low - max(abs(low) / 2, 1), high + max(abs(high) / 2, 1)
    edges = np.linspace(low, high, _BINS + 1)
    shares = [np.histogram(values, edges)[0] / len(values) for values in sets]
    expected = np.zeros(_BINS)
    if reference is not None:
        expected = np.diff(np.interp(edges, np.sort(reference), CURVE_CDF_VALUES))
    top = np.max([*shares, expected])
    steps = np.linspace(0, 1, _BINS + 1)
    shapes = "".join(
        f'<polyline class="{style}" points="{_points(steps.repeat(2), [0, *heights.repeat(2) / top, 0])}"/>'
        for style, heights in zip(["input", "other"], shares, strict=False)
    )
    if reference is not None:
        shapes += f'<polyline class="line" points="{_points(steps[1:] - 0.5 / _BINS, expected / top)}"/>'
    return _figure(f"Histogram {title.lower()}", shapes, f"{low:.3g}", f"{high:.3g}")


def _curves(curves: np.ndarray) -> str:
    """Draw a feature's reference, which is the first row, over the curves of any classes."""
    shown = np.r_[0:10, 10:990:20, 990:1000]  # closer together in the tails, where they are steep
    heights = (curves[:, shown] - curves.min()) / (np.ptp(curves) or 1)
    lines = [
        f'<polyline class="{"class" if row else "line"}" points="{_points(CURVE_CDF_VALUES[shown], ys)}"/>'
        for row, ys in enumerate(heights)
    ]
    ends = f"0 \u2192 {curves[0, 0]:.3g}", f"1 \u2192 {curves[0, -1]:.3g}"
    return _figure("Reference curve", "".join(reversed(lines)), *ends)
