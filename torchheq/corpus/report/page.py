"""The report as HTML with inline SVG: no script, and nothing to fetch."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchheq.corpus.formats import Summary, printable

CURVE_CDF_VALUES = (np.arange(1000) + 0.5) / 1000

_MAX_FEATURES = 256
_MAX_ROWS = 200
_BINS = 40
_WIDTH, _HEIGHT = 240, 64
_STYLE = """
:root { color-scheme: light dark; --faint: #8888; --before: #e0913a; --after: #4a90c9; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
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
.before { fill: var(--before); } .after { fill: var(--after); }
.line { fill: none; stroke: currentColor; stroke-width: 1.3; }
.class { fill: none; stroke: var(--after); }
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

    source: str
    layer: str
    front_end: str
    summary: Summary
    before: np.ndarray  # a sample of the frames
    after: np.ndarray
    faults: list[tuple[int, str]]
    input_reference: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    input_meaning: str = ""
    output_reference: np.ndarray | None = None
    class_curves: list[np.ndarray] = field(default_factory=list)
    outliers: list[Outlier] = field(default_factory=list)


def render(findings: Findings) -> str:
    """The whole page."""
    summary = findings.summary
    counts = (
        f"{summary.utterances:,} utterances, {summary.frames:,} frames, {findings.before.shape[1]} features"
    )
    facts = {
        "Input": findings.source,
        "Read": counts,
        "Front end": findings.front_end,
        "Model": findings.layer,
    }
    rows = "".join(f"<tr><th>{name}<td><pre>{_text(fact)}</pre>" for name, fact in facts.items() if fact)
    sections = [
        f"<h1>torchheq report</h1><table>{rows}</table>",
        "<h2>Constant or broken features</h2>",
        _table(["Feature", "Fault"], findings.faults) if findings.faults else "<p>None.</p>",
    ]
    if summary.failures:
        failures = [[message] for message in summary.failures.values()]
        sections += "<h2>Skipped utterances</h2>", _table(["Utterance and cause"], failures)
    if summary.utterances:
        sections += _outliers(findings), _plots(findings)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>torchheq report: {_text(findings.source)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(sections)
        + "\n</body></html>\n"
    )


def _text(value: object) -> str:
    return html.escape("\n".join(map(printable, str(value).split("\n"))))


def _table(headings: list[str], rows: list) -> str:
    body = "\n".join("<tr>" + "".join(f"<td>{_text(c)}" for c in row) for row in islice(rows, _MAX_ROWS))
    more = f"<p>And {len(rows) - _MAX_ROWS:,} more.</p>" if len(rows) > _MAX_ROWS else ""
    return f"<table><thead><tr><th>{'<th>'.join(headings)}<tbody>{body}</table>{more}"


def _outliers(findings: Findings) -> str:
    rows = [
        (o.key, f"{o.frames:,}", f"{o.before:.2f}", "n/a" if o.after is None else f"{o.after:.2f}", o.feature)
        for o in findings.outliers
    ]
    return (
        "<h2>Utterances furthest from the reference</h2>"
        "<p>The distance is the mean gap between an utterance's quantiles and the reference's, in standard "
        f"deviations, over all features. The input is compared with {findings.input_meaning}. "
        "A large distance points to noise, another channel, or a very short utterance.</p>"
    ) + _table(["Utterance", "Frames", "Distance before", "Distance after", "Furthest feature"], rows)


def _plots(findings: Findings) -> str:
    def column(values: np.ndarray | None, feature: int) -> np.ndarray | None:
        return values[:, feature] if values is not None and feature < values.shape[1] else None

    width = max(findings.before.shape[1], findings.after.shape[1])
    rows = []
    for feature in range(min(width, _MAX_FEATURES)):
        reference = column(findings.output_reference, feature)
        cells = (
            _histogram(column(findings.before, feature), column(findings.input_reference, feature), "before"),
            _histogram(column(findings.after, feature), reference, "after"),
            ""
            if reference is None
            else _curves(np.stack([reference, *(c[:, feature] for c in findings.class_curves)])),
        )
        rows.append(f"<tr><th>{feature}<td>" + "<td>".join(cells))
    has_curves = findings.output_reference is not None
    return (
        "<h2>Histograms and curves</h2>"
        f"<p>The histograms are of {len(findings.before):,} frames drawn at random, and the line over each is "
        "the reference. "
        + (
            "The curve gives the output for each CDF value, from an utterance's lowest value (0) to its highest (1)."
            if has_curves
            else "This model has no single reference curve for its output."
        )
        + (" The blue curves are those of the classes." if findings.class_curves else "")
        + (f" The first {_MAX_FEATURES} of {width} features are shown." if width > _MAX_FEATURES else "")
        + f'</p><table class="plots"><thead><tr><th>Feature<th>Before<th>After<th>{"Curve" * has_curves}<tbody>'
        + "\n".join(rows)
        + "</table>"
    )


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


def _histogram(values: np.ndarray | None, reference: np.ndarray | None, style: str) -> str:
    if values is None:
        return ""
    finite = values[np.isfinite(values)].astype(np.float64)
    if not len(finite):
        return "No finite values"
    ends = [np.quantile(part, [0.002, 0.998]) for part in (finite, reference) if part is not None]
    low, high = float(np.min(ends)), float(np.max(ends))
    if high - low <= 1e-6 * max(abs(low), abs(high), 1e-30):
        low, high = low - max(abs(low) / 2, 1), high + max(abs(high) / 2, 1)
    edges = np.linspace(low, high, _BINS + 1)
    shares = np.histogram(finite, edges)[0] / len(values)
    expected = np.zeros(_BINS)
    if reference is not None:
        expected = np.diff(np.interp(edges, np.sort(reference), CURVE_CDF_VALUES))
    top = max(shares.max(), expected.max())
    steps = np.linspace(0, 1, _BINS + 1)
    shapes = (
        f'<polygon class="{style}" points="{_points(steps.repeat(2), [0, *shares.repeat(2) / top, 0])}"/>'
    )
    if reference is not None:
        shapes += f'<polyline class="line" points="{_points(steps[1:] - 0.5 / _BINS, expected / top)}"/>'
    return _figure(f"Histogram {style}", shapes, f"{low:.3g}", f"{high:.3g}")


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
